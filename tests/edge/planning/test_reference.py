"""The matrix form against the paper's own, stated separately term by term."""

import numpy as np
import pytest

from gridfence_edge.planning import Forecast, Horizon, System, plan_day
from gridfence_edge.planning.day import prepared, solve_day, stored_energy_value
from gridfence_edge.planning.reference import reference_cost
from gridfence_shared.polygon import Polygon
from tests.support.planning import SLANTED

SYSTEM = System(pv_kw=6.6, battery_kw=3, battery_kwh=6, initial_kwh=3, reserve_kwh=1, wear_per_kwh=0.01)
PRICES = {
    "ordinary": ((0.2, 0.5), (0.0, 0.1)),
    "negative": ((-0.3, 0.3), (-0.6, -0.3)),
    "selling above buying": ((0.1, 0.3), (0.0, 0.5)),
}


def random_horizon(seed, prices="ordinary", count=6):
    random = np.random.default_rng(seed)
    sun, demand = np.maximum(random.uniform(-0.3, 0.8, count), 0), random.uniform(0.3, 2.5, count)
    boxes = [mean[:, None] * random.uniform(0.1, 0.5, (count, 2)) * (-1, 1) for mean in (sun, demand)]
    buy, sell = (random.uniform(*limits, count) for limits in PRICES[prices])
    return Horizon.of(1.0, Forecast(sun, demand, 0.3 * demand, *boxes), buy, sell, [SLANTED] * count)


def cost_of(operation, end_value):
    return operation.expected_cost.sum() - end_value * operation.stored_kwh[-1]


@pytest.mark.parametrize("seed", range(4))
def test_the_matrix_form_the_corner_form_and_the_dual_form_agree(seed):
    horizon = random_horizon(seed, "negative" if seed % 2 else "ordinary")
    system = SYSTEM.model_copy(update={"pv_reactive": seed != 2, "inverter_kva": 4.0 + seed})
    corners = reference_cost(horizon, system, 0.1)
    assert reference_cost(horizon, system, 0.1, form="dual") == pytest.approx(corners, abs=1e-5)
    assert cost_of(solve_day(horizon, system, 0.1), 0.1) == pytest.approx(corners, abs=2e-3)


def test_the_dual_as_printed_promises_a_cost_that_no_safe_policy_reaches():
    horizon = random_horizon(0)
    assert reference_cost(horizon, SYSTEM, form="printed-dual") < reference_cost(horizon, SYSTEM) - 0.01


@pytest.mark.parametrize("prices", PRICES)
@pytest.mark.parametrize("seed", range(3))
def test_a_plan_costs_little_more_than_the_exact_binaries_and_never_less(seed, prices):
    horizon = random_horizon(seed, prices, count=5)
    end_value = stored_energy_value(horizon, SYSTEM)
    exact = reference_cost(prepared(horizon, "cost"), SYSTEM, end_value, binaries=True)
    operation = plan_day(horizon, SYSTEM)
    assert not operation.both_ways.any()
    turnover = np.abs(horizon.buy) @ horizon.forecast.demand_kw
    assert exact - 1e-4 < cost_of(operation, end_value) < exact + 0.05 * turnover


def test_at_negative_prices_the_relaxation_alone_would_burn_energy():
    forecast = Forecast.around(np.zeros(3), np.ones(3))
    horizon = Horizon.of(1.0, forecast, -1.0, -1.0, [Polygon.box(-9, 0, -1, 1)] * 3)
    full = System(battery_kw=5, battery_kwh=1, initial_kwh=1, efficiency=0.8)
    exact = reference_cost(horizon, full, binaries=True)
    assert reference_cost(horizon, full) < exact - 1
    assert plan_day(horizon, full).expected_cost.sum() > exact - 1e-4
