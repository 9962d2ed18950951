"""What a plan asks of the devices, cycle by cycle."""

import math
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pytest

from gridfence_edge.planning import System, plan_day
from gridfence_edge.policy import Plan, PlanInterval
from gridfence_shared.polygon import Polygon
from tests.support.planning import HALF_HOUR, HOME, MIDNIGHT, day, hours_of, plan_of


def interval(**changes):
    return PlanInterval.model_validate(
        {
            "start": MIDNIGHT,
            "end": MIDNIGHT + HALF_HOUR,
            "forecast": {"pv_per_kw": 0.5, "demand_kw": 1.0},
            "box": {"pv_per_kw": (-0.2, 0.2), "demand_kw": (-0.5, 1.0)},
            "policy": {"charge_kw": (1.0, 2.0, -0.5)},
        }
        | changes
    )


def ask(planned, sun, demand_kw, stored_kwh=5.0, reach_kw=(-5.0, 5.0)):
    return planned.setpoints(
        pv_per_kw=sun,
        available_kw=6.6 * sun,
        demand_kw=demand_kw,
        stored_kwh=stored_kwh,
        battery_range_kw=reach_kw,
    )


def test_the_policy_is_affine_in_its_box_and_held_at_the_edge_outside():
    assert interval().action(0.6, 1.4).charge_kw == pytest.approx(1.0 + 0.2 - 0.2)
    assert interval().action(1.0, 9.0) == interval().action(0.7, 2.0)


def test_the_battery_covers_an_unforeseen_load_only_with_energy_that_is_not_wanted_later():
    planned = interval(keep_kwh=4.0)
    assert ask(planned, 0.0, 3.0, stored_kwh=4.5).battery_kw == 3.0
    assert ask(planned, 0.0, 3.0, stored_kwh=3.5).battery_kw == pytest.approx(-0.1)


def test_the_battery_takes_a_surplus_only_into_room_that_is_not_wanted_later():
    planned = interval(fill_kwh=4.0)
    assert ask(planned, 0.5, 1.0, stored_kwh=3.5).battery_kw == pytest.approx(-2.3)
    assert ask(planned, 0.5, 1.0, stored_kwh=4.5).battery_kw == -1.0


def test_the_battery_settles_at_a_level_rather_than_chattering_across_it():
    planned, stored_kwh, powers_kw = interval(keep_kwh=4.0), 4.2, []
    for _ in range(1200):
        powers_kw.append(ask(planned, 0.3, 3.0, stored_kwh).battery_kw)
        stored_kwh -= powers_kw[-1] / 3600
    assert np.abs(np.diff(powers_kw)).max() < 0.05
    assert (powers_kw[-1], stored_kwh) == pytest.approx((0, 4), abs=0.02)


def test_solar_is_held_back_only_for_a_negative_price():
    assert ask(interval(), 0.5, 1.0).pv_limit_kw == math.inf
    assert ask(interval(sell=-0.1), 0.5, 1.0).pv_limit_kw == 2.0
    assert ask(interval(sell=-0.1), 0.5, 1.0, reach_kw=(0.0, 5.0)).pv_limit_kw == 1.0
    assert ask(interval(buy=-0.1, sell=-0.2), 0.5, 1.0).pv_limit_kw == 0.0


def test_a_plan_finds_its_interval_and_its_stored_energy_in_time():
    plan = Plan(
        site="home", made_at=MIDNIGHT, pv_kw=6.6, initial_kwh=2.0, intervals=(interval(stored_kwh=3.0),)
    )
    assert plan.stored_kwh_at(MIDNIGHT + timedelta(minutes=15)) == 2.5
    assert plan.interval_at(MIDNIGHT) is plan.intervals[0]
    assert plan.interval_at(MIDNIGHT + HALF_HOUR) is None
    assert plan.stored_kwh_at(MIDNIGHT - HALF_HOUR) is None


def test_on_a_flat_tariff_with_room_to_export_the_plan_is_plain_self_consumption():
    plan, random = plan_of(plan_day(day(), HOME)), np.random.default_rng(0)
    for planned in plan.intervals:
        sun, demand_kw, stored_kwh = random.uniform((0, 0, 0.3), (0.7, 4, 9.7))
        assert ask(planned, sun, demand_kw, stored_kwh).battery_kw == pytest.approx(demand_kw - 6.6 * sun)


def test_energy_is_kept_for_the_evening_peak_and_no_more_than_that_needs():
    hours = hours_of(24)
    horizon = day(buy=np.select([(hours > 17) & (hours < 21), hours > 21], [0.6, 0.1], 0.3), uncertainty=0.0)
    plan = plan_of(plan_day(horizon, System(battery_kw=5, battery_kwh=10, efficiency=1)))
    assert plan.intervals[16].keep_kwh == pytest.approx(horizon.forecast.demand_kw[17:21].sum())
    assert plan.intervals[18].keep_kwh == 0


def test_energy_is_kept_for_what_an_import_cap_is_likely_to_need_and_not_hoarded_for_the_worst():
    horizon = day(polygon=Polygon.box(-1.2, 5, -5, 5), uncertainty=1.0)
    plan = plan_of(plan_day(horizon, System(battery_kw=5, battery_kwh=20)))
    likely_kwh, worst_kwh = (np.maximum(n * horizon.forecast.demand_kw[16:] - 1.2, 0).sum() for n in (1, 2))
    assert likely_kwh < plan.intervals[15].keep_kwh < worst_kwh / 2


def test_room_is_kept_for_the_sun_that_the_envelope_would_spill():
    horizon = day(polygon=Polygon.box(-10, 3.5, -5, 5), uncertainty=0.0)
    plan = plan_of(plan_day(horizon, HOME.model_copy(update={"efficiency": 1})))
    spill_kwh = np.maximum(6.6 * horizon.forecast.pv_per_kw - horizon.forecast.demand_kw - 3.5, 0).sum()
    assert plan.intervals[8].fill_kwh == pytest.approx(10 - spill_kwh)
    assert plan.intervals[16].fill_kwh == 10


def test_the_control_loop_can_hold_plans_and_jobs_without_loading_a_solver():
    script = "import sys, gridfence_edge.policy, gridfence_edge.planning.job; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"numpy", "scipy", "clarabel", "cvxpy"} & set(loaded.split())
