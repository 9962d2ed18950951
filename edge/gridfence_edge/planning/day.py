"""The robust plan for fixed equipment, from arrays."""

from dataclasses import replace
from functools import partial

import numpy as np

from gridfence_edge.planning.horizon import Horizon
from gridfence_edge.planning.model import Calendar, Directions, Equipment, SiteBlock, add_site
from gridfence_edge.planning.operation import Operation, directions_from, needs_battery, settle_prices
from gridfence_edge.planning.program import Floats, Program
from gridfence_edge.planning.settings import Objective, System

# What a limit costs when it gives way, in multiples of the dearest price. The envelope gives way last.
SHORTFALL_PENALTY = 200.0
RESERVE_PENALTY = 10.0
END_PENALTY = 5.0

_REQUEST_HEADROOM = 0.05
"""As a share of the inverters' ratings: room for a control loop that lags, and for sun beyond the box."""


def plan_day(
    horizon: Horizon, system: System, objective: Objective = "cost", *, direct: bool = True
) -> Operation:
    """The cheapest affine policy found that holds every limit throughout the box. There always is one.

    `direct` skips CVXPY, which saves time over thousands of plans.
    """
    aim = prepared(horizon, objective)
    solve = partial(solve_day, system=system, end_value=stored_energy_value(aim, system), direct=direct)
    if system.has_battery or (aim.sell > aim.buy).any():
        # The forecast alone is a good guide to the battery's direction, unless a corner depends on it.
        guide = settle_prices(aim if needs_battery(aim, system).any() else aim.certain(), solve)
        settled = replace(aim, buy=guide.horizon.buy, sell=guide.horizon.sell)
        return replace(solve(settled, directions=directions_from(guide, aim)), horizon=horizon)
    return replace(solve(aim), horizon=horizon)


def prepared(horizon: Horizon, objective: Objective) -> Horizon:
    """The horizon at the objective's prices, with no export at a loss unless the envelope demands it."""
    aim = horizon.under(objective)
    at_a_loss = (aim.sell < 0) & (aim.planes[:, :, 2] >= 0).all(axis=1)
    return aim.with_export_limit(0.0, at_a_loss) if at_a_loss.any() else aim


def stored_energy_value(horizon: Horizon, system: System) -> float:
    """What a kWh left at the end is worth: too much to sell off, too little to hoard against demand."""
    if system.end_kwh is not None:
        return 0.0
    used = (np.quantile(horizon.buy, 0.25) - system.wear_per_kwh) * system.efficiency
    stored = np.median(horizon.sell) / system.efficiency
    return max(float(min((used + stored) / 2, 0.99 * used)), 0.0)


def solve_day(
    horizon: Horizon,
    system: System,
    end_value: float,
    directions: Directions | None = None,
    *,
    direct: bool = True,
) -> Operation:
    """One linear programme. With no `directions` it is a relaxation, and bounds the true cost from below."""
    program = Program()
    block = add_site(
        program,
        horizon,
        Equipment.fixed(system),
        Calendar.once(len(horizon)),
        shortfall_price=SHORTFALL_PENALTY * horizon.price_scale,
        directions=directions,
    )
    if system.has_battery:
        _bound_energy(program, block, horizon, system)
        program.add_cost(block.stored_kwh[-1:] * -end_value)
    return Operation.of(block, program.solve(direct=direct), horizon)


def _bound_energy(program: Program, block: SiteBlock, horizon: Horizon, system: System) -> None:
    """Bounds (35c). A charge that starts outside them is brought back, and may never stray further."""
    penalty = horizon.price_scale * horizon.hours * RESERVE_PENALTY
    start_kwh, floor_kwh, top_kwh = system.starting_kwh, system.floor_kwh, system.battery_kwh
    for beyond_kwh, at_start_kwh in (
        (-block.lowest_kwh + floor_kwh, floor_kwh - start_kwh),
        (block.highest_kwh - top_kwh, start_kwh - top_kwh),
    ):
        slack_kwh = program.positive_variables(np.full(len(horizon), at_start_kwh > 0))
        program.at_most(slack_kwh, at_start_kwh)
        program.at_most(beyond_kwh, slack_kwh)
        program.add_cost(slack_kwh * penalty)
    if system.end_kwh is not None:
        missed_kwh = program.positive_variables(1)
        program.at_most(-block.lowest_kwh[-1:] + system.end_kwh, missed_kwh)
        program.add_cost(missed_kwh * (END_PENALTY * horizon.price_scale))


def wanted_range_kw(operation: Operation, objective: Objective = "cost") -> tuple[Floats, Floats]:
    """The site's request (28): the least and most real power that it would use with no envelope.

    It comes from a plan made without them, so a tight envelope cannot lead to a smaller request.
    The battery is not relied on to soak up sun or cover demand, since it may be full or empty.
    """
    aim, system = operation.horizon.unlimited().under(objective), operation.system
    solve = partial(solve_day, system=system, end_value=stored_energy_value(aim, system))
    free = settle_prices(aim.certain(), solve)
    sun_kw = np.minimum(aim.forecast.pv_bounds[:, 1] * system.pv_kw, system.pv_kva)
    least_demand_kw, most_demand_kw = aim.forecast.demand_bounds_kw.T
    sold_kw = np.maximum(np.minimum(free.p_kw[:, 0], free.discharge_kw[:, 0]), 0.0)
    bought_kw = np.maximum(np.minimum(-free.p_kw[:, 0], free.charge_kw[:, 0]), 0.0)
    export_kw = np.where(aim.sell < 0, 0.0, np.maximum(sun_kw - least_demand_kw, 0.0) + sold_kw)
    import_kw = np.maximum(most_demand_kw, 0.0) + bought_kw
    planned_kw = operation.at_corners(operation.p_kw)
    headroom_kw = _REQUEST_HEADROOM * (system.pv_kva + system.battery_kw)
    return (
        np.minimum(-import_kw, planned_kw.min(axis=1)) - headroom_kw,
        np.maximum(export_kw, planned_kw.max(axis=1)) + headroom_kw,
    )
