from concurrent.futures import Future, ThreadPoolExecutor

import psutil
import pytest

from gridfence_edge.daemon import InlinePlanner, PoolPlanner, ProcessPlanner
from gridfence_edge.daemon.planners import PlannerError
from gridfence_edge.planning.job import PlanJob
from gridfence_edge.planning.settings import PlanningSettings, System
from gridfence_edge.policy import Plan
from tests.support.gateway import NOON, SITE, Gateway, at, schedule

HOME = {"sun": 0, "load_kw": 1, "battery": [{"capacity_kwh": 2, "soc": 0.5}], "meter": {"noise_kw": 0.002}}


class ByHand:
    """A planner whose answers the test gives."""

    def __init__(self):
        self.jobs, self.futures, self.abandoned = [], [], 0

    def submit(self, job):
        self.jobs.append(job)
        self.futures.append(Future())
        return self.futures[-1]

    def abandon(self):
        self.abandoned += 1

    def answer(self, stored_kwh=1.0, request_kw=None, sell=0.0, **policy):
        interval = {
            "start": NOON,
            "end": at(86400),
            "forecast": {"pv_per_kw": 0, "demand_kw": 1},
            "sell": sell,
        }
        interval |= {"policy": policy, "stored_kwh": stored_kwh, "request_kw": request_kw}
        made_at = self.jobs[-1].now
        self.futures[-1].set_result(
            Plan(site=SITE, made_at=made_at, pv_kw=5, initial_kwh=stored_kwh, intervals=[interval])
        )


@pytest.fixture
def planner():
    return ByHand()


@pytest.fixture
def gateway(tmp_path, planner):
    gateway = Gateway(tmp_path, HOME, planner=planner)
    gateway.central.issue(schedule(3, 3))
    return gateway.boot()


def test_the_loop_never_waits_for_a_plan_and_follows_it_once_it_comes(gateway, planner):
    gateway.run(10)
    assert gateway.home.battery_kw == pytest.approx(1, abs=0.02)
    planner.answer(charge_kw=(0.5, 0, -0.2))
    gateway.run(5)
    assert gateway.home.battery_kw == pytest.approx(-0.5, abs=0.02)


def test_the_planner_is_given_the_equipment_and_charge_that_the_devices_report(gateway, planner):
    system = planner.jobs[0].system
    assert (system.pv_kw, system.battery_kw, system.battery_kwh, system.initial_kwh) == (5, 5, 2, 1)


def test_the_clamp_overrules_a_plan_that_would_leave_the_envelope(gateway, planner):
    planner.answer(discharge_kw=(5, 0, 0))
    assert 2.85 < gateway.run(10)[-1] <= 3


def test_nothing_is_exported_at_a_negative_price(gateway, planner):
    gateway.home.sun = 1
    planner.answer(sell=-0.05)
    assert gateway.run(20)[-1] == pytest.approx(0, abs=0.03)


def test_a_new_schedule_and_the_timer_each_bring_a_new_plan(gateway, planner):
    planner.answer()
    gateway.run(100)
    assert len(planner.jobs) == 1
    gateway.central.issue(schedule(2, 2, issued_at=at(100)))
    gateway.run(1)
    assert planner.jobs[1].schedule.issued_at == at(100)
    planner.answer()
    gateway.run(901)
    assert [job.now for job in planner.jobs] == [NOON, at(101), at(1001)]


def test_a_charge_that_has_drifted_from_the_plan_brings_a_new_one(gateway, planner):
    planner.answer(stored_kwh=0.2)
    gateway.run(61)
    assert len(planner.jobs) == 2


def test_a_planner_that_hangs_is_abandoned_reported_and_tried_again(gateway, planner):
    gateway.run(302)
    assert (gateway.edge.state, planner.abandoned, len(planner.jobs)) == ("planner-failed", 1, 2)
    planner.answer()
    gateway.run(1)
    assert "planner-failed" not in [fault.state for fault in gateway.edge.faults]


def test_central_is_told_what_the_site_wants_only_when_that_changes(gateway, planner):
    for number, p_max_kw in enumerate((4.0, 4.1, 2.0), 1):
        planner.answer(request_kw=(-1, p_max_kw))
        gateway.run(310)
        gateway.central.issue(schedule(3, 3, issued_at=at(311 * number)))
        gateway.run(1)
    assert [request.intervals[0].p_max_kw for request in gateway.central.heard["request"]] == [4, 2]
    assert "gridfence/v1/sites/home1/request" in gateway.broker.retained


@pytest.mark.parametrize("pooled", [False, True])
def test_the_real_planner_buys_cheap_power_for_the_battery(tmp_path, pooled):
    hours = [f"{at(3600 * hour).isoformat()},0,2" for hour in range(-1, 30)]
    (tmp_path / "forecast.csv").write_text("\n".join(["timestamp,pv_per_kw,demand_kw", *hours]))
    prices = [f"{at(1800 * half).isoformat()},{0.05 if half < 1 else 0.6}" for half in range(-2, 60)]
    (tmp_path / "prices.csv").write_text("\n".join(["timestamp,price", *prices]))
    tables = {"forecast": {"file": "forecast.csv"}, "tariff": {"buy": "prices.csv", "sell": 0.0}}
    with ThreadPoolExecutor(1) as pool:
        gateway = Gateway(tmp_path, HOME, planner=PoolPlanner(pool) if pooled else InlinePlanner(), **tables)
        assert gateway.boot().edge.wait_for_plan(60)
        gateway.run(5)
    assert gateway.home.battery_kw < -1
    assert len(gateway.central.heard["request"]) == 1


def test_a_planner_process_that_is_killed_fails_its_plan_and_is_replaced():
    planner, job = ProcessPlanner(), PlanJob(PlanningSettings(site=SITE), System(), NOON)
    others = set(psutil.Process().children())
    try:
        doomed = planner.submit(job)
        (child,) = set(psutil.Process().children()) - others
        child.kill()
        with pytest.raises(PlannerError, match="ended with status -9"):
            doomed.result(60)
        assert planner.submit(job).result(120).made_at == NOON
    finally:
        planner.abandon()
    assert set(psutil.Process().children()) == others
