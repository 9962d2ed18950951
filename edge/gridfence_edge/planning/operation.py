"""Solving the site problem in spite of its two non-convex parts, and the operation that results.

A battery has one net power (35d), and selling may pay more than buying costs. Each is a choice between two
linear cases in every interval. A relaxed solution makes the choices, and the next solve is exact for them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gridfence_edge.planning.horizon import Horizon
from gridfence_edge.planning.model import Directions, SiteBlock
from gridfence_edge.planning.program import Flags, Floats, Solution
from gridfence_edge.planning.settings import System
from gridfence_edge.planning.uncertainty import sample_grid

RULES = ("curtail_kw", "pv_kvar", "charge_kw", "discharge_kw", "battery_kvar")
NEGLIGIBLE_KW = 1e-4
_MAX_PRICE_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Operation:
    """A solved policy. Each rule has a row of (constant, per pv_per_kw, per demand_kw) for each interval."""

    horizon: Horizon
    system: System
    curtail_kw: Floats
    pv_kvar: Floats
    charge_kw: Floats
    discharge_kw: Floats
    battery_kvar: Floats
    p_kw: Floats
    q_kvar: Floats
    stored_kwh: Floats
    """At the end of each interval, if the forecast comes true."""
    objective: float
    """What the solver minimised, penalties and tie-breaks included."""

    @classmethod
    def of(cls, block: SiteBlock, solution: Solution, horizon: Horizon) -> "Operation":
        equipment = block.equipment
        sizes = {
            "pv_kw": equipment.pv_kw,
            "inverter_kva": equipment.pv_kva,
            "battery_kw": equipment.battery_kw,
            "battery_kwh": equipment.battery_kwh,
        }
        system = equipment.largest.model_copy(
            update={name: max(float(solution.of(size)[0]), 0.0) for name, size in sizes.items()}
        )
        coefficients = {
            name: getattr(block, name).coefficients(solution) for name in (*RULES, "p_kw", "q_kvar")
        }
        return cls(
            horizon, system, **coefficients, stored_kwh=solution.of(block.stored_kwh), objective=solution.cost
        )

    def evaluate(self, rule: Floats, pv_per_kw: Floats, demand_kw: Floats) -> Floats:
        """One of the rules, at the sun and demand that came in each interval."""
        forecast = self.horizon.forecast
        return (
            rule[:, 0]
            + rule[:, 1] * (pv_per_kw - forecast.pv_per_kw)
            + rule[:, 2] * (demand_kw - forecast.demand_kw)
        )

    def at_corners(self, rule: Floats) -> Floats:
        """One of the rules at the four corners of each box."""
        sun, demand = self.horizon.forecast.pv_bounds.T, self.horizon.forecast.demand_bounds_kw.T
        return np.column_stack([self.evaluate(rule, pv, kw) for pv in sun for kw in demand])

    @property
    def shortfall_kva(self) -> Floats:
        """How far the worst corner of each box lies outside the envelope."""
        points = zip(self.at_corners(self.p_kw).T, self.at_corners(self.q_kvar).T, strict=True)
        excess: Floats = np.max([self.horizon.excess_kva(p, q) for p, q in points], axis=0)
        return np.where(excess > NEGLIGIBLE_KW, excess, 0.0)

    @property
    def stored_range_kwh(self) -> tuple[Floats, Floats]:
        """The least and most energy that paths through the corners leave, from the initial charge."""
        net_kw, efficiency = self.at_corners(self.charge_kw - self.discharge_kw), self.system.efficiency
        gain_kwh = np.minimum(net_kw * efficiency, net_kw / efficiency) * self.horizon.hours[:, None]
        start_kwh = self.system.starting_kwh
        return start_kwh + gain_kwh.min(axis=1).cumsum(), start_kwh + gain_kwh.max(axis=1).cumsum()

    @property
    def expected_cost(self) -> Floats:
        """The bill and the battery's wear in each interval, averaged over the samples (40)."""
        forecast = self.horizon.forecast
        cost: Floats = self.system.wear_per_kwh * self.discharge_kw[:, 0] * self.horizon.hours
        for pv, kw, weights in zip(*(values.T for values in sample_grid(forecast)), strict=True):
            p_kw = self.evaluate(self.p_kw, forecast.pv_per_kw + pv, forecast.demand_kw + kw)
            cost += weights * self.horizon.bill(p_kw)
        return cost

    @property
    def both_ways(self) -> Flags:
        """Where the battery charges and discharges in the same interval."""
        most_kw = [self.at_corners(rule).max(axis=1) for rule in (self.charge_kw, self.discharge_kw)]
        return np.asarray(np.minimum(*most_kw) > NEGLIGIBLE_KW)


def directions_from(guide: Operation, horizon: Horizon) -> Directions:
    """The battery's direction in each interval: as in `guide`, or where that idles, as the surplus goes."""
    forecast = horizon.forecast
    net_kw = guide.charge_kw[:, 0] - guide.discharge_kw[:, 0]
    surplus_kw = forecast.pv_per_kw * guide.system.pv_kw - forecast.demand_kw
    charging = np.where(np.abs(net_kw) > 10 * NEGLIGIBLE_KW, net_kw, surplus_kw) > 0
    return Directions(charging, two_way=guide.both_ways & needs_battery(horizon, guide.system))


def needs_battery(horizon: Horizon, system: System) -> Flags:
    """Where the envelope may not be met without the battery's help."""
    forecast = horizon.forecast
    sun_kw = np.minimum(forecast.pv_bounds[:, 0] * system.pv_kw, system.pv_kva)
    least_kw, _ = horizon.p_range_kw(-forecast.demand_kvar)
    return sun_kw - forecast.demand_bounds_kw[:, 1] < least_kw - NEGLIGIBLE_KW


def settle_prices(horizon: Horizon, solve: Callable[[Horizon], Operation]) -> Operation:
    """Solve, giving each interval in which selling pays more than buying the price of the side it ends up on.

    The bill there is the lesser of two linear ones, so no round can cost more than the one before.
    The result's horizon holds the prices that were settled on.
    """
    inverted = horizon.sell > horizon.buy
    operation = solve(horizon)
    for _ in range(_MAX_PRICE_ROUNDS):
        price = np.where(operation.p_kw[:, 0] > NEGLIGIBLE_KW, horizon.sell, horizon.buy)
        buy, sell = np.where(inverted, price, horizon.buy), np.where(inverted, price, horizon.sell)
        if np.array_equal(buy, operation.horizon.buy) and np.array_equal(sell, operation.horizon.sell):
            break
        operation = solve(replace(horizon, buy=buy, sell=sell))
    return operation
