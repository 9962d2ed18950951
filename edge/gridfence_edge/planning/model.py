"""The consumer problem (29)-(41) for one site, as a block of rows and costs in a `Program`."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridfence_edge.planning.horizon import Forecast, Horizon
from gridfence_edge.planning.program import Flags, Floats, Indices, Linear, Program
from gridfence_edge.planning.settings import System
from gridfence_edge.planning.uncertainty import Points, Rule, corners, samples

INVERTER_SIDES = 12
"""Of the polygon inscribed in an inverter's circle. It is exact on the axes, and at worst 3.4% short."""

TIE_BREAK = 1e-4
"""As a share of the dearest price: the cost that keeps a plan from needless cycling and curtailment."""


@dataclass(frozen=True, eq=False)
class Equipment:
    """Sizes, each a single expression: fixed for a plan, and variable for sizing."""

    pv_kw: Linear
    pv_kva: Linear
    battery_kw: Linear
    battery_kwh: Linear
    largest: System
    """The most that the sizes can be, with the equipment's other properties."""

    @classmethod
    def fixed(cls, system: System) -> Self:
        sizes = (system.pv_kw, system.pv_kva, system.battery_kw, system.battery_kwh)
        pv_kw, pv_kva, battery_kw, battery_kwh = map(Linear.fixed, sizes)
        return cls(pv_kw, pv_kva, battery_kw, battery_kwh, system)


@dataclass(frozen=True, eq=False)
class Calendar:
    """How intervals follow one another, and how many times each one counts."""

    previous: Indices
    """The interval whose stored energy each one starts from, or -1 for the initial charge."""
    anchored: Flags
    """Where the charge is taken to be measured again, so that its band of uncertainty closes."""
    weights: Floats

    @classmethod
    def once(cls, count: int) -> Self:
        """A single run from the initial charge."""
        return cls(np.arange(count) - 1, np.arange(count) == 0, np.ones(count))

    @classmethod
    def loop(cls, count: int, per_day: int, weight: float = 1.0) -> Self:
        """Consecutive days, which end with the charge that they began with."""
        steps = np.arange(count)
        return cls((steps - 1) % count, steps % per_day == 0, np.full(count, weight))

    @classmethod
    def separate_days(cls, weights: Floats, per_day: int) -> Self:
        """Typical days, each of which ends with the charge that it began with."""
        steps = np.arange(len(weights) * per_day)
        first = steps % per_day == 0
        return cls(steps - 1 + first * per_day, first, np.repeat(weights, per_day))


@dataclass(frozen=True, eq=False)
class Directions:
    """The binaries (35d), settled: whether each interval is one of charging or of discharging."""

    charging: Flags
    two_way: Flags
    """Where the battery may go against that direction too. Its band is then bounded from net power."""


@dataclass(frozen=True, eq=False)
class SiteBlock:
    """One site's quantities in a `Program`. Network rows can couple sites through `p_kw` and `q_kvar`."""

    equipment: Equipment
    curtail_kw: Rule
    pv_kvar: Rule
    charge_kw: Rule
    discharge_kw: Rule
    battery_kvar: Rule
    p_kw: Rule
    q_kvar: Rule
    stored_kwh: Linear
    """At the end of each interval, if the forecast comes true."""
    lowest_kwh: Linear
    """The same, along the path through the boxes that leaves least."""
    highest_kwh: Linear


def add_site(
    program: Program,
    horizon: Horizon,
    equipment: Equipment,
    calendar: Calendar,
    *,
    shortfall_price: float,
    directions: Directions | None = None,
    coupled: Flags | bool = False,
) -> SiteBlock:
    """Add a site's policy, its device and envelope rows, and its expected running cost.

    The caller bounds the stored energy. With no `directions` the binaries (35d) are relaxed. `coupled`
    says in which intervals the caller adds rows of its own. The site offers a steady reactive power there.
    """
    system, forecast, count = equipment.largest, horizon.forecast, len(horizon)
    helps = _reactive_helps(horizon, system)
    reactive, steady = helps | coupled, ~helps & coupled
    hours, tie_break = horizon.hours * calendar.weights, TIE_BREAK * horizon.price_scale
    curtail, pv, pv_kvar = _panels(program, forecast, equipment, reactive, steady)
    charge, discharge, battery_kvar = _battery(program, forecast, equipment, reactive, steady, directions)
    zero = Linear.fixed(np.zeros(count))
    p_kw = pv + discharge - charge - Rule(zero + forecast.demand_kw, zero, zero + 1.0)
    q_kvar = pv_kvar + battery_kvar - Rule(zero + forecast.demand_kvar, zero, zero)
    _fence(program, horizon, system, p_kw, q_kvar, reactive, hours * shortfall_price)
    _trade(program, horizon, p_kw, hours)
    program.add_cost(discharge.constant * (hours * (system.wear_per_kwh + 2 * tie_break)))
    program.add_cost(curtail.constant * (hours * tie_break))
    for rule, rating_kva in ((pv_kvar, system.pv_kva), (battery_kvar, system.battery_kw)):
        _prefer_small(program, rule, hours * tie_break * 10 / max(rating_kva, 1e-3))
    energy = _store(program, horizon, system, calendar, charge, discharge, directions)
    return SiteBlock(equipment, curtail, pv_kvar, charge, discharge, battery_kvar, p_kw, q_kvar, *energy)


def _panels(
    program: Program, forecast: Forecast, equipment: Equipment, reactive: Flags, steady: Flags
) -> tuple[Rule, Rule, Rule]:
    """Curtailment, output and reactive power, (31)-(33)."""
    system, box, count = equipment.largest, corners(forecast), len(reactive)
    brightest_kw = forecast.pv_bounds[:, 1] * system.pv_kw
    sunlit, reactive = brightest_kw > 0, reactive & (system.pv_reactive_kva > 0)
    curtail, kvar = Rule.free(program, forecast, sunlit), Rule.free(program, forecast, reactive, steady)
    size_kw = equipment.pv_kw.repeat(count)
    output = Rule(size_kw * forecast.pv_per_kw, size_kw, Linear.fixed(np.zeros(count))) - curtail
    for rule in (curtail, output):
        program.at_most(-rule.at(box.during(sunlit)), 0.0)
    _rate(program, output, equipment.pv_kva, box.during(~reactive & (brightest_kw > system.pv_kva)))
    _inscribe(program, output, kvar, equipment.pv_kva, box.during(reactive), steady)
    return curtail, output, kvar


def _battery(
    program: Program,
    forecast: Forecast,
    equipment: Equipment,
    reactive: Flags,
    steady: Flags,
    directions: Directions | None,
) -> tuple[Rule, Rule, Rule]:
    """Charge, discharge and reactive power, (35c)-(35e)."""
    system, box = equipment.largest, corners(forecast)
    reactive = reactive & (system.battery_reactive_kva > 0)
    may_charge = may_discharge = np.full(len(reactive), system.has_battery)
    if directions is not None:
        may_charge = may_charge & (directions.charging | directions.two_way)
        may_discharge = may_discharge & (~directions.charging | directions.two_way)
    charge, discharge = (Rule.free(program, forecast, where) for where in (may_charge, may_discharge))
    kvar = Rule.free(program, forecast, reactive, steady)
    for rule, where in ((charge, may_charge), (discharge, may_discharge)):
        program.at_most(-rule.at(box.during(where)), 0.0)
    # Their sum is at least the size of their difference, and equal to it whenever only one is in use.
    _rate(program, charge + discharge, equipment.battery_kw, box.during(~reactive))
    _inscribe(program, charge + discharge, kvar, equipment.battery_kw, box.during(reactive), steady)
    return charge, discharge, kvar


def _rate(program: Program, p_kw: Rule, rating: Linear, points: Points) -> None:
    program.at_most(p_kw.at(points), rating.repeat(len(points.interval)))


def _inscribe(
    program: Program, p_kw: Rule, q_kvar: Rule, rating: Linear, points: Points, steady: Flags
) -> None:
    """Keep a non-negative real power and a reactive power inside an inverter's circle, (33) and (35e)."""
    # With a steady reactive power only the largest real power matters, which takes far fewer rows.
    peaked = steady & (np.bincount(points.interval, minlength=len(steady)) > 1)
    peak_kw, below, others = program.variables(peaked), points.during(peaked), points.during(~peaked)
    program.at_most(p_kw.at(below), peak_kw[below.interval])
    _within_polygon(program, peak_kw[peaked], q_kvar.constant[peaked], rating)
    _within_polygon(program, p_kw.at(others), q_kvar.at(others), rating)


def _within_polygon(program: Program, p: Linear, q: Linear, rating: Linear) -> None:
    if not len(p):
        return
    apothem = rating.repeat(len(p)) * float(np.cos(np.pi / INVERTER_SIDES))
    for angle in np.pi * (np.arange(1, INVERTER_SIDES, 2) / INVERTER_SIDES - 0.5):
        program.at_most(p * np.cos(angle) + q * np.sin(angle), apothem)


def _prefer_small(program: Program, rule: Rule, weights: Floats) -> None:
    for part in (rule.constant, rule.per_pv, rule.per_demand):
        program.prefer_small(Linear(part.columns, (part.weights != 0) * weights[:, None], part.constant))


def _within_reach(horizon: Horizon, system: System, reactive_kva: Floats) -> Flags:
    """Which sides of each envelope the site could cross at all."""
    forecast = horizon.forecast
    battery_kw = system.battery_kw * system.has_battery
    least_kw = -forecast.demand_bounds_kw[:, 1:] - battery_kw
    most_kw = forecast.pv_bounds[:, 1:] * system.pv_kw + battery_kw - forecast.demand_bounds_kw[:, :1]
    p, q, bound = np.moveaxis(horizon.planes, 2, 0)
    from_q = np.abs(q) * reactive_kva[:, None] - q * forecast.demand_kvar[:, None]
    reached: Flags = np.maximum(p * least_kw, p * most_kw) + from_q > bound
    return reached


def _reactive_helps(horizon: Horizon, system: System) -> Flags:
    in_the_way = _within_reach(horizon, system, np.zeros(len(horizon)))
    return np.asarray((in_the_way & (np.abs(horizon.planes[:, :, 1]) > 1e-9)).any(axis=1))


def _fence(
    program: Program,
    horizon: Horizon,
    system: System,
    p_kw: Rule,
    q_kvar: Rule,
    reactive: Flags,
    price: Floats,
) -> None:
    """Hold the envelope (29f) at every corner.

    A side gives way, at `price`, only as far as the site would cross it with its devices idle. So there is
    always a solution, and no price can ever buy a breach.
    """
    forecast, box = horizon.forecast, corners(horizon.forecast)
    reactive_kva = np.where(reactive, system.pv_reactive_kva + system.battery_reactive_kva, 0.0)
    corner, side = np.nonzero(_within_reach(horizon, system, reactive_kva)[box.interval])
    points = box[corner]
    rows = points.interval
    p, q, bound = horizon.planes[rows, side].T
    idle_kva = -p * (forecast.demand_kw[rows] + points.demand_kw) - q * forecast.demand_kvar[rows] - bound
    excess_kva = program.positive_variables(idle_kva > 0)
    program.at_most(excess_kva, idle_kva)
    program.at_most(p_kw.at(points) * p + q_kvar.at(points) * q, excess_kva + bound)
    program.add_cost(excess_kva * (price / np.bincount(box.interval))[rows])


def _trade(program: Program, horizon: Horizon, p_kw: Rule, hours: Floats) -> None:
    """The bill (29c), averaged over samples (40). Selling above the buying price gets their mean."""
    sell = np.minimum(horizon.sell, (horizon.buy + horizon.sell) / 2)
    premium = horizon.buy - horizon.sell
    points, weights = samples(horizon.forecast)
    dearer = premium[points.interval] > 0
    points, weights = points[dearer], weights[dearer]
    import_kw = program.positive_variables(len(weights))
    program.at_most(-p_kw.at(points), import_kw)
    program.add_cost(import_kw * (weights * (premium * hours)[points.interval]))
    program.add_cost(p_kw.constant * (-sell * hours))


def _store(
    program: Program,
    horizon: Horizon,
    system: System,
    calendar: Calendar,
    charge: Rule,
    discharge: Rule,
    directions: Directions | None,
) -> tuple[Linear, Linear, Linear]:
    """Stored energy (35b) as forecast, and the least and most that any path through the boxes leaves."""
    count, efficiency = len(horizon), system.efficiency
    if not system.has_battery:
        return (Linear.fixed(np.full(count, system.starting_kwh)),) * 3
    gain = (charge * efficiency - discharge * (1 / efficiency)) * horizon.hours
    stored = program.variables(count)
    follows = calendar.previous >= 0
    program.equal(
        stored,
        stored[calendar.previous] * follows + np.where(follows, 0.0, system.starting_kwh) + gain.constant,
    )
    box = corners(horizon.forecast)
    if len(box.interval) == count and (directions is None or not directions.two_way.any()):
        return stored, stored, stored
    most_gain = gain
    if directions is not None:
        # The true gain is concave in net power, so either of its two slopes bounds it from above.
        most_gain = (charge - discharge) * (
            np.where(directions.charging, efficiency, 1 / efficiency) * horizon.hours
        )
    below, above = program.variables(count), program.variables(count)
    for band, drift in (
        (below, gain.constant[box.interval] - gain.at(box)),
        (above, most_gain.at(box) - gain.constant[box.interval]),
    ):
        carried = band[calendar.previous] * ~calendar.anchored
        program.at_most(carried[box.interval] + drift, band[box.interval])
    return stored, stored - below, stored + above
