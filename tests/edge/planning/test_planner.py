"""Plans as a gateway asks for them."""

import pickle
from datetime import datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from gridfence_edge.planning import plan_envelopes
from gridfence_edge.planning.job import PlanJob, Sample
from gridfence_edge.planning.planner import make_plan
from gridfence_edge.policy import Plan
from gridfence_shared.messages import Request
from tests.support.planning import (
    HOME,
    MIDNIGHT,
    SLANTED,
    assert_holds,
    demand_at,
    schedule,
    sun_at,
    write_history,
)


def recorded(days, scale=1.0):
    steps = range(-96 * days, 0)
    return tuple(
        Sample(
            MIDNIGHT + timedelta(minutes=15 * n), scale * float(demand_at(n / 4)), 0.2, float(sun_at(n / 4))
        )
        for n in steps
    )


def test_a_gateway_with_no_tariff_history_or_schedule_gets_a_plan_but_makes_no_request(site):
    job = PlanJob(site(timezone=None), HOME, MIDNIGHT + timedelta(minutes=7), fallback_export_kw=1.5)
    plan = make_plan(pickle.loads(pickle.dumps(job)))
    assert (plan.intervals[0].start, plan.intervals[-1].end) == (job.now, job.now + timedelta(hours=24))
    assert max(interval.p_kw for interval in plan.intervals) <= 1.5
    assert plan.request() is None
    assert Plan.model_validate_json(plan.model_dump_json()) == plan


def test_the_fallback_limit_fills_the_horizon_around_the_schedule(site):
    envelopes = schedule(start=MIDNIGHT + timedelta(hours=11), count=2).model_copy(
        update={"fallback_export_kw": 0.5}
    )
    plan = make_plan(
        PlanJob(site(), HOME.model_copy(update={"battery_kw": 0}), MIDNIGHT, envelopes, 9.0, recorded(3))
    )
    assert all(earlier.end == later.start for earlier, later in pairwise(plan.intervals))
    exports = [interval.p_kw for interval in plan.intervals]
    assert min(exports[22:24]) > 4
    assert max(exports[:22] + exports[24:]) <= 0.5 + 1e-5


def test_a_gateway_learns_from_its_own_record_and_asks_for_more_than_it_is_allowed(site):
    plan = make_plan(PlanJob(site(), HOME, MIDNIGHT, schedule(SLANTED), history=recorded(12)))
    assert plan.intervals[38].forecast.demand_kw == pytest.approx(demand_at(19.25), abs=0.02)
    assert plan.intervals[38].forecast.demand_kvar == pytest.approx(0.2)
    assert_holds(plan, HOME, [SLANTED] * 48)
    assert Request.decode(plan.request().encode()).intervals[24].p_max_kw > SLANTED.p_range_kw[1] + 1


def test_history_files_serve_until_the_gateway_has_a_week_of_its_own(site, tmp_path):
    settings = site(write_history(tmp_path))
    young, seasoned = (
        make_plan(PlanJob(settings, HOME, MIDNIGHT, history=recorded(days, 10))) for days in (2, 8)
    )
    assert young.intervals[0].forecast.demand_kw < 1 < seasoned.intervals[0].forecast.demand_kw


@pytest.mark.parametrize(("date", "count"), [((2026, 10, 4), 46), ((2026, 4, 5), 50)])
def test_days_on_which_the_clocks_change_are_planned_like_any_other(site, tmp_path, date, count):
    start = datetime(*date, tzinfo=ZoneInfo("Australia/Sydney")).astimezone(MIDNIGHT.tzinfo)
    tariff = '[tariff]\nbuy = [{ price = 0.5, hours = "17-21" }, { price = 0.2 }]\n'
    settings = site(write_history(tmp_path, end=start) + tariff, "Australia/Sydney")
    plan = plan_envelopes(settings, schedule(SLANTED, start=start, count=count).envelopes, HOME)
    assert [interval.buy for interval in plan.intervals[-15:]] == [0.2] + [0.5] * 8 + [0.2] * 6
    assert_holds(plan, HOME, [SLANTED] * count)


def test_one_long_envelope_is_planned_in_half_hours(site, tmp_path):
    plan = plan_envelopes(
        site(write_history(tmp_path)), schedule(count=1, step=timedelta(days=1)).envelopes, HOME
    )
    assert [interval.hours for interval in plan.intervals] == [0.5] * 48
