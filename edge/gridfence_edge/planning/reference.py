"""The day plan as the paper states it, in CVXPY: slow, plain, and a check on the matrix form.

No limit gives way here, so a site that cannot hold its envelope has an infinite cost.
"""

from typing import Any, Literal

import cvxpy as cp
import numpy as np

from gridfence_edge.planning.horizon import Horizon
from gridfence_edge.planning.model import INVERTER_SIDES
from gridfence_edge.planning.settings import System
from gridfence_edge.planning.uncertainty import sample_grid

Form = Literal["corners", "dual", "printed-dual"]
"""How a row is made robust: at the box's corners, by duality, or by (42) as printed, with its inequality."""


def reference_cost(
    horizon: Horizon,
    system: System,
    end_value: float = 0.0,
    *,
    form: Form = "corners",
    binaries: bool = False,
) -> float:
    """The least expected cost (40), less `end_value` for each kWh left in the battery.

    With `binaries` it is exact, and fit only for short horizons: they settle the battery's direction (35d),
    and whether to buy or sell wherever selling pays more. Without, it is a lower bound.
    """
    count, forecast, efficiency = len(horizon), horizon.forecast, system.efficiency
    rows = _RobustRows(horizon, form)
    # Each quantity is a matrix of (constant, per pv_per_kw, per demand_kw), as in (38).
    curtail, pv_kvar, charge, discharge, battery_kvar = (cp.Variable((count, 3)) for _ in range(5))
    ones, zeros = np.ones(count), np.zeros(count)
    pv = system.pv_kw * np.column_stack((forecast.pv_per_kw, ones, zeros)) - curtail
    p_kw = pv + discharge - charge - np.column_stack((forecast.demand_kw, zeros, ones))
    q_kvar = pv_kvar + battery_kvar - np.column_stack((forecast.demand_kvar, zeros, zeros))

    for quantity in (curtail, pv, charge, discharge):
        rows.at_most(-quantity, 0.0)
    rows.inside_circle(pv, pv_kvar, system.pv_kva, system.pv_reactive)
    rows.inside_circle(charge + discharge, battery_kvar, system.battery_kw, system.battery_reactive)
    for side in np.moveaxis(horizon.planes, 1, 0):
        rows.at_most(cp.multiply(side[:, :1], p_kw) + cp.multiply(side[:, 1:2], q_kvar), side[:, 2])
    if binaries:
        charging = cp.Variable(count, boolean=True)
        rows.at_most(charge, system.battery_kw * charging)
        rows.at_most(discharge, system.battery_kw * (1 - charging))

    gain = cp.multiply(horizon.hours[:, None], efficiency * charge - discharge / efficiency)
    least, most = cp.Variable(count), cp.Variable(count)
    rows.at_most(gain, most)
    rows.at_most(-gain, -least)
    rows.constraints += [
        system.starting_kwh + cp.cumsum(least) >= system.floor_kwh,
        system.starting_kwh + cp.cumsum(most) <= system.battery_kwh,
        system.starting_kwh + cp.sum(least) >= (system.end_kwh or 0.0),
    ]
    largest_kw = system.pv_kva + system.battery_kw + float(np.abs(forecast.demand_bounds_kw).max())
    bill = _expected_bill(horizon, p_kw, rows.constraints, largest_kw if binaries else None)
    wear = system.wear_per_kwh * horizon.hours @ discharge[:, 0]
    left = end_value * (system.starting_kwh + cp.sum(gain[:, 0])) * system.has_battery
    problem = cp.Problem(cp.Minimize(bill + wear - left), rows.constraints)
    options = {"solver": cp.HIGHS, "mip_rel_gap": 1e-6} if binaries else {"solver": cp.CLARABEL}
    return float(problem.solve(canon_backend=cp.SCIPY_CANON_BACKEND, **options))


def _expected_bill(horizon: Horizon, p_kw: Any, constraints: list[Any], largest_kw: float | None) -> Any:
    inverted = np.flatnonzero(horizon.sell > horizon.buy)
    if len(inverted) and largest_kw is None:
        raise ValueError("selling above the buying price is not convex, and needs binaries=True")
    bill = 0.0
    for pv, demand_kw, weights in zip(*(values.T for values in sample_grid(horizon.forecast)), strict=True):
        bought, sold = cp.Variable(len(horizon), nonneg=True), cp.Variable(len(horizon), nonneg=True)
        constraints.append(sold - bought == _at(p_kw, pv, demand_kw))
        if len(inverted):
            selling = cp.Variable(len(inverted), boolean=True)
            constraints += [
                sold[inverted] <= selling * largest_kw,
                bought[inverted] <= (1 - selling) * largest_kw,
            ]
        bill += (weights * horizon.hours) @ (
            cp.multiply(horizon.buy, bought) - cp.multiply(horizon.sell, sold)
        )
    return bill


def _at(quantity: Any, pv: Any, demand_kw: Any) -> Any:
    return quantity[:, 0] + cp.multiply(pv, quantity[:, 1]) + cp.multiply(demand_kw, quantity[:, 2])


class _RobustRows:
    """Constraints that hold for every deviation in the box (41)."""

    def __init__(self, horizon: Horizon, form: Form) -> None:
        self._pv_box, self._demand_box = horizon.forecast.pv_box, horizon.forecast.demand_box
        self._form = form
        self.constraints: list[Any] = []

    def at_most(self, quantity: Any, bound: Any) -> None:
        if self._form == "corners":
            self.constraints += [
                _at(quantity, pv, kw) <= bound for pv in self._pv_box.T for kw in self._demand_box.T
            ]
            return
        # The box is M x <= m, with M = [I; -I] and m = [upper; -lower].
        lower, upper = (np.column_stack((self._pv_box[:, end], self._demand_box[:, end])) for end in (0, 1))
        up, down = cp.Variable(lower.shape, nonneg=True), cp.Variable(lower.shape, nonneg=True)
        worst = cp.sum(cp.multiply(upper, up) - cp.multiply(lower, down), axis=1)
        slopes = quantity[:, 1:]
        self.constraints += [
            quantity[:, 0] + worst <= bound,
            up - down == slopes if self._form == "dual" else up - down >= slopes,
        ]

    def inside_circle(self, p_kw: Any, q_kvar: Any, rating_kva: float, reactive: bool) -> None:
        for angle in np.pi * np.arange(1, 2 * INVERTER_SIDES, 2) / INVERTER_SIDES:
            self.at_most(
                np.cos(angle) * p_kw + np.sin(angle) * q_kvar, rating_kva * np.cos(np.pi / INVERTER_SIDES)
            )
        if not reactive:
            self.constraints.append(q_kvar == 0)
