"""The consumer problem with the sizes of PV and battery as variables, from arrays."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gridfence_edge.planning.horizon import Horizon
from gridfence_edge.planning.model import Calendar, Directions, Equipment, SiteBlock, add_site
from gridfence_edge.planning.operation import Operation, directions_from, settle_prices
from gridfence_edge.planning.program import Flags, Linear, Program
from gridfence_edge.planning.settings import Costs, Objective, Sizing, System
from gridfence_edge.planning.typical import typical_days
from gridfence_shared.errors import InputError

_SIZE_TIE_BREAK = 0.5
"""In kWh a year at the dearest price: the least that a unit of size costs, so that none is bought idly."""
_TOLERATED_OVERLAP = 0.01
"""The share of a battery's charging that may coincide with discharge before its directions are fixed."""


class Sizes(NamedTuple):
    pv_kw: float
    battery_kw: float
    battery_kwh: float

    @classmethod
    def of(cls, system: System) -> "Sizes":
        return cls(system.pv_kw, system.battery_kw, system.battery_kwh)


@dataclass(frozen=True)
class Brief:
    """What may be bought, at what price, and to what end. The sizes in `system` play no part."""

    costs: Costs
    sizing: Sizing = field(default_factory=Sizing)
    system: System = field(default_factory=System)
    objective: Objective = "cost"

    @property
    def existing(self) -> Sizes:
        sizing = self.sizing
        return Sizes(sizing.existing_pv_kw, sizing.existing_battery_kw, sizing.existing_battery_kwh)

    @property
    def prices(self) -> Sizes:
        return Sizes(self.costs.pv_per_kw, self.costs.battery_per_kw, self.costs.battery_per_kwh)

    @property
    def annual_prices(self) -> Sizes:
        costs = self.costs
        lives = (costs.years, *[costs.battery_years or costs.years] * 2)
        return Sizes(
            *(price * costs.annual_share(years) for price, years in zip(self.prices, lives, strict=True))
        )

    def investment(self, sizes: Sizes) -> float:
        return float(np.subtract(sizes, self.existing) @ self.prices)

    def annual_investment(self, sizes: Sizes) -> float:
        return float(np.subtract(sizes, self.existing) @ self.annual_prices)

    def limits(self, mean_demand_kw: float) -> Sizes:
        """The largest sizes. Where none is stated, a generous cap keeps a paying export finite."""
        scale = max(mean_demand_kw, 1.0)
        stated = (self.sizing.max_pv_kw, self.sizing.max_battery_kw, self.sizing.max_battery_kwh)
        unstated = np.maximum(np.ceil(np.multiply(scale, (30, 30, 100))), self.existing).tolist()
        return Sizes(
            *(default if limit is None else limit for limit, default in zip(stated, unstated, strict=True))
        )

    def system_of(self, sizes: Sizes) -> System:
        return self.system.model_copy(
            update={**sizes._asdict(), "inverter_kva": None, "initial_kwh": None, "end_kwh": None}
        )


def best_sizes(year: Horizon, brief: Brief) -> Sizes:
    """The best sizes for whole days of data, from the robust problem on the typical ones among them."""
    return Sizes.of(size_over(*typical_days(year, brief.sizing.typical_days), brief).system)


def size_over(horizon: Horizon, calendar: Calendar, brief: Brief, sizes: Sizes | None = None) -> Operation:
    """The best sizes and their operation over weighted intervals, or the best operation of given `sizes`."""
    unit_kw = max(float(np.abs(horizon.forecast.demand_kw).max()), 1.0)

    def solve(priced: Horizon, directions: Directions | None = None) -> Operation:
        program = Program()
        block = add_sized_site(program, priced, calendar, brief, sizes=sizes, directions=directions)
        return Operation.of(block, program.solve(unit=unit_kw), priced)

    operation = settle_prices(horizon.under(brief.objective), solve)
    if directions := directions_against_overlap(operation):
        operation = solve(operation.horizon, directions)
    return replace(operation, horizon=horizon)


def directions_against_overlap(relaxed: Operation) -> Directions | None:
    """The relaxation can gain by burning energy in the battery's losses, chiefly at negative prices."""
    charge_kw, discharge_kw = relaxed.charge_kw[:, 0], relaxed.discharge_kw[:, 0]
    if np.minimum(charge_kw, discharge_kw).mean() <= _TOLERATED_OVERLAP * charge_kw.mean() + 1e-6:
        return None
    return directions_from(relaxed, relaxed.horizon)


def add_sized_site(
    program: Program,
    horizon: Horizon,
    calendar: Calendar,
    brief: Brief,
    *,
    sizes: Sizes | None = None,
    directions: Directions | None = None,
    coupled: Flags | bool = False,
) -> SiteBlock:
    """Add one site's sizing problem. Its cost is yearly if the calendar's weights make up a year."""
    horizon = horizon.under(brief.objective)
    if sizes is None:
        equipment = _purchase(program, horizon, calendar, brief)
    else:
        equipment = Equipment.fixed(brief.system_of(sizes))
    price = brief.sizing.shortfall_per_kwh
    block = add_site(
        program, horizon, equipment, calendar, shortfall_price=price, directions=directions, coupled=coupled
    )
    if equipment.largest.has_battery:
        program.at_most(-block.lowest_kwh, -equipment.largest.floor_kwh)
        program.at_most(block.highest_kwh, equipment.battery_kwh.repeat(len(horizon)))
    return block


def _purchase(program: Program, horizon: Horizon, calendar: Calendar, brief: Brief) -> Equipment:
    """Variables for what is added to the existing equipment, with their limits and cost, (34) and (35f)."""
    mean_kw = float(np.average(horizon.forecast.demand_kw, weights=calendar.weights))
    limits, sizing = brief.limits(mean_kw), brief.sizing
    room = np.subtract(limits, brief.existing)
    added = program.variables(room > 0)
    program.at_most(added, room)
    program.at_most(-added, -np.array(_least_addition(brief, Sizes(*room), mean_kw)))
    if sizing.battery_hours is not None:
        program.equal(added[2:], added[1:2] * sizing.battery_hours)
    if sizing.budget is not None:
        spent = added * np.array(brief.prices)
        program.at_most(spent[:1] + spent[1:2] + spent[2:], sizing.budget)
    prices = np.array(brief.annual_prices) * (brief.objective == "cost")
    program.add_cost(added * np.maximum(prices, _SIZE_TIE_BREAK * horizon.price_scale))
    total: Linear = added + np.array(brief.existing)
    return Equipment(total[:1], total[:1], total[1:2], total[2:], brief.system_of(limits))


def _least_addition(brief: Brief, room: Sizes, mean_demand_kw: float) -> Sizes:
    """A backup reserve needs a battery that holds it, and that can carry the mean demand."""
    reserve_kwh, existing, hours = brief.system.reserve_kwh, brief.existing, brief.sizing.battery_hours
    if reserve_kwh <= existing.battery_kwh:
        return Sizes(0.0, 0.0, 0.0)
    kwh = reserve_kwh - existing.battery_kwh
    kw = kwh / hours if hours else min(max(mean_demand_kw - existing.battery_kw, 0.0), room.battery_kw)
    price, budget = kw * brief.prices.battery_kw + kwh * brief.prices.battery_kwh, brief.sizing.budget
    if kwh > room.battery_kwh or kw > room.battery_kw or (budget is not None and price > budget):
        cause = (
            f"a reserve of {reserve_kwh:g} kWh needs a battery beyond the limits or the budget of [sizing]"
        )
        raise InputError("system.reserve_kwh", cause, "Lower the reserve, or raise those.")
    return Sizes(0.0, kw, kwh)
