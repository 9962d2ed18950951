"""Taking, timing and giving up leases. The firm envelope allows 2 kW, and the sun gives 5."""

import json
import random
from datetime import UTC, datetime
from pathlib import Path

import pytest

from gridfence_edge.daemon import Edge, InlinePlanner
from gridfence_shared.polygon import Polygon
from gridfence_shared.topics import Channel, topic
from tests.support.gateway import NOON, SITE, Gateway, Listener, at, box, lease, schedule
from tests.support.mosquitto import Mosquitto
from tests.support.processes import wait_until

NOISY = {"meter": {"noise_kw": 0.002}}
WEDGE = Polygon.hull([(-2, -0.6), (1.5, -0.9), (0.5, 0), (-2, 0)])


def following(folder, firm=None, home=None, **tables):
    """Ten seconds after noon."""
    gateway = Gateway(folder, NOISY | (home or {}), **tables)
    gateway.central.issue(firm or schedule(2, 2))
    gateway.boot().run(10)
    return gateway


@pytest.fixture
def gateway(tmp_path):
    return following(tmp_path)


def about(export_kw):
    return pytest.approx(export_kw - 0.04, abs=0.045)


def last_above_firm_s(gateway, cycles):
    """By the true clock."""
    start_s = gateway.clock.monotonic_s()
    return start_s + max(n for n, kw in enumerate([3, *gateway.run(cycles)]) if kw > 2.01)


def test_a_lease_is_used_until_just_before_it_expires_and_the_status_says_so(gateway):
    assert gateway.edge.status.no_lease_reason.startswith("central has lent nothing")
    gateway.central.lend(lease(4, 10, 30))
    assert gateway.run(10)[-1] == about(4)
    status = gateway.edge.status
    assert (status.lease.export_kw, status.lease.left_s, status.state) == (4, 20, "normal")
    assert 36 <= last_above_firm_s(gateway, 30) < 40
    assert (gateway.edge.status.lease, gateway.home.p_kw) == (None, about(2))
    assert gateway.edge.status.no_lease_reason == "the last one ended: it expired"


def test_the_site_may_be_anywhere_between_a_lease_and_its_envelope(tmp_path):
    gateway = following(tmp_path, schedule(WEDGE), {"inverter": [{"rated_kva": 6}]})
    gateway.central.lend(lease(Polygon.hull([(4.5, -2.4)]), 10))
    assert gateway.run(15)[-1] == about(4.5)
    gateway.home.sun = 0.6
    assert gateway.run(15)[-1] == pytest.approx(3, abs=0.01)
    assert Polygon.hull([*WEDGE.vertices, (4.5, -2.4)]).contains((3, gateway.home.q_kvar))


def spoilt(**changes):
    return json.dumps(json.loads(lease(5, 15).encode()) | changes)


@pytest.mark.parametrize(
    ("offer", "reason"),
    [
        ("{", "Invalid JSON"),
        (spoilt(format=2), "format"),
        (spoilt(padding="x" * 1_000_000), "too large"),
        (spoilt(vertices=[[-4, -4], [4, -4], [0, 0], [4, 4], [-4, 4]]), "not convex"),
        (spoilt(expires_at=at(15).isoformat()), "expires_at must be later"),
        (spoilt(v_max_volts=230, v_min_volts=240), "v_min_volts must be below"),
        (lease(5, 9), "older than the lease in force"),
        (lease(5, 10), "not issued later"),
        (lease(5, 86400), "issued in the future"),
        (lease(5, 15, 86400), "more than an hour"),
        (lease(5, 15, site="home2"), "another site"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_bad_lease_is_refused_in_the_status_and_blocks_no_good_one(gateway, offer, reason):
    gateway.central.lend(lease(3, 10))
    gateway.run(5)
    gateway.central.lend(offer)
    assert gateway.run(5)[-1] == about(3)
    status = gateway.central.heard[Channel.STATUS][-1]
    assert (status.state, reason in status.reason) == ("lease-refused", True)
    gateway.central.lend(lease(4, 20))
    assert (gateway.run(5)[-1], gateway.edge.state) == (about(4), "normal")
    assert [ack.accepted for ack in gateway.central.acks] == [True]


def test_a_refusal_is_let_go_if_no_other_lease_comes(gateway):
    gateway.central.lend("{")
    gateway.run(602)
    assert gateway.central.states[-2:] == ["lease-refused", "normal"]


def test_a_lease_that_comes_twice_is_no_fault_and_lasts_no_longer(gateway):
    gateway.clock.jump_to(at(-100))
    gateway.central.lend(lease(4, 10, 30))
    gateway.run(20)
    gateway.central.lend(lease(4, 10, 30))
    assert last_above_firm_s(gateway, 40) < 40
    assert "lease-refused" not in [fault.state for fault in gateway.edge.faults]


def test_a_lease_that_has_expired_on_the_way_lends_nothing_and_ends_the_one_before(gateway):
    gateway.central.lend(lease(4, 10))
    gateway.run(30)
    gateway.central.lend(lease(5, 15, 15))
    assert gateway.run(5)[-1] == about(2)
    assert "had expired when it came" in gateway.edge.status.reason


def test_a_clock_that_is_behind_from_boot_does_not_stretch_a_lease_nor_hide_a_delay(tmp_path):
    gateway = Gateway(tmp_path, NOISY)
    gateway.clock.jump_to(at(-120))
    gateway.central.issue(schedule(2, 2, start=at(-1800)))
    gateway.boot().run(10)
    gateway.central.lend(lease(4, 10, 30))
    assert 36 <= last_above_firm_s(gateway, 50) < 40
    gateway.central.lend(lease(4, 35, 45))
    assert 76 <= last_above_firm_s(gateway, 60) < 80


@pytest.mark.parametrize("seed", range(8))
def test_no_step_or_creep_of_the_clock_makes_a_lease_outlast_its_expiry(gateway, seed):
    rng = random.Random(seed)
    gateway.central.lend(lease(4, 10, 40))
    assert gateway.run(4)[-1] == about(4)
    for t_s in range(15, 90):
        step_s = rng.choice([-1.5, -1.5, 0, -rng.uniform(0, 4000), rng.uniform(0, 5)])
        gateway.clock.jump_to(datetime.fromtimestamp(gateway.clock.now().timestamp() + step_s, UTC))
        assert gateway.run(1)[0] <= 2 or t_s < 50


def test_a_lease_is_timed_from_its_arrival_and_not_from_the_next_cycle(tmp_path):
    gateway = Gateway(tmp_path, NOISY, control={"cycle_s": 5})
    gateway.clock.jump_to(at(-120))
    gateway.central.issue(schedule(2, 2, start=at(-1800)))
    gateway.boot().central.lend(lease(4, 0, 60))
    gateway.run(1)
    assert gateway.edge.status.lease.left_s == 55


def test_no_lease_is_taken_while_the_clock_is_unset(tmp_path):
    gateway = following(tmp_path)
    gateway.clock.jump_to(datetime.fromtimestamp(0, UTC))
    gateway.boot().central.lend(lease(4, 10))
    assert gateway.run(10)[-1] == about(1.5)
    gateway.clock.jump_to(at(20))
    assert gateway.run(10)[-1] == about(2)


def test_a_lease_is_never_stored(gateway):
    gateway.central.lend(lease(4.321, 10))
    gateway.run(70)
    gateway.edge.stop()
    assert not any("4.321" in path.read_text() for path in gateway.site.state_dir.rglob("*.json*"))
    assert max(gateway.boot().run(20)[1:]) <= 2


def test_a_lease_is_given_up_before_the_schedule_runs_out(tmp_path):
    gateway = following(tmp_path, schedule(2, each_s=30))
    gateway.central.lend(lease(4, 10))
    exports_kw = gateway.run(30)
    assert (exports_kw[10], max(exports_kw[20:])) == (about(4), about(1.5))
    assert gateway.edge.status.no_lease_reason == "the site is on its fallback limit"


@pytest.mark.parametrize(
    ("reissued", "export_kw"),
    [
        (box(2), 4),
        (box(2.5), 4),
        (Polygon.box(-5, 2, -3, 3), 4),
        (box(1.9), 1.9),
        (Polygon.hull([(-10, -3), (2.5, -3), (1, 3), (-10, 3)]), 2.5),
    ],
    ids=["the same", "more", "less import", "less export", "less at some reactive power"],
)
def test_only_a_reissue_that_takes_export_away_ends_a_lease_and_either_is_acknowledged(
    tmp_path, reissued, export_kw
):
    gateway = following(tmp_path, home={"inverter": [{"rated_kva": 6}]})
    gateway.central.lend(lease(4, 10))
    gateway.run(10)
    at_ack_kw = []
    gateway.central.link.subscribe(topic(SITE, Channel.ACK), lambda _: at_ack_kw.append(gateway.home.p_kw))
    gateway.central.issue(schedule(reissued, issued_at=at(20)))
    assert gateway.run(20)[-1] == about(export_kw)
    assert len(at_ack_kw) == 1
    assert at_ack_kw[0] <= export_kw + 0.1


def test_a_curtailment_that_starts_later_ends_the_lease_by_then(gateway):
    gateway.central.lend(lease(4, 10))
    gateway.central.issue(schedule(2, 1, issued_at=at(11), each_s=40))
    exports_kw = gateway.run(40)
    assert (exports_kw[24], max(exports_kw[29:]) <= 1.01) == (about(4), True)


@pytest.mark.parametrize("lease_first", [True, False])
@pytest.mark.parametrize("cycles_apart", [0, 2])
@pytest.mark.parametrize("issued_s", [8, 9, 9.001])
def test_a_curtailment_and_a_lease_go_by_their_issue_and_on_a_tie_by_their_arrival(
    gateway, lease_first, cycles_apart, issued_s
):
    sends = [
        lambda: gateway.central.lend(lease(3, issued_s)),
        lambda: gateway.central.issue(schedule(1, issued_at=at(9))),
    ]
    for send in sends if lease_first else sends[::-1]:
        send()
        gateway.run(cycles_apart)
    is_ended = issued_s < 9 or (issued_s == 9 and lease_first)
    assert gateway.run(7)[-1] == about(1 if is_ended else 3)


@pytest.mark.parametrize("withdrawn", [True, False], ids=["withdrawn", "run out"])
def test_a_lease_does_not_come_back_with_a_schedule_that_follows_the_fallback(tmp_path, withdrawn):
    gateway = following(tmp_path, schedule(2, each_s=1800 if withdrawn else 25))
    gateway.central.lend(lease(4, 10))
    assert gateway.run(10)[-1] == about(4)
    if withdrawn:
        gateway.central.issue(schedule(issued_at=at(20)))
    assert gateway.run(10)[-1] == about(1.5)
    gateway.central.issue(schedule(0.5, issued_at=at(30)))
    assert gateway.run(10)[-1] == about(0.5)


@pytest.mark.parametrize("lease_first", [True, False])
@pytest.mark.parametrize(("issued_s", "export_kw"), [(-1, 1), (0, 3), (1, 3)])
def test_a_first_schedule_ends_only_leases_of_an_earlier_second(tmp_path, lease_first, issued_s, export_kw):
    gateway = Gateway(tmp_path, NOISY).boot()
    sends = [
        lambda: gateway.central.lend(lease(3, issued_s)),
        lambda: gateway.central.issue(schedule(1, issued_at=at(0.5))),
    ]
    for send in sends if lease_first else sends[::-1]:
        send()
        gateway.run(2)
    assert gateway.run(8)[-1] == about(export_kw)


def test_a_lease_is_not_begun_while_the_voltage_is_past_its_bound(gateway):
    gateway.central.lend(lease(4, 10, v_max_volts=229))
    assert max(gateway.run(10)) <= 2
    assert "230.0 V, above its bound of 229.0 V" in gateway.edge.status.no_lease_reason


@pytest.mark.parametrize(("bounds", "export_kw"), [({}, 4), ({"v_max_volts": 250}, 2)])
def test_only_a_bounded_lease_needs_a_voltage(tmp_path, bounds, export_kw):
    gateway = following(tmp_path, home={"volts": 0})
    gateway.central.lend(lease(4, 10, **bounds))
    assert max(gateway.run(10)) == about(export_kw)


def test_one_missed_reading_does_not_end_a_bounded_lease(gateway):
    meter = gateway.home.devices["meter"]
    gateway.central.lend(lease(4, 10, v_max_volts=250))
    gateway.run(5)
    sound, meter.faults = meter.faults, meter.faults.model_copy(update={"busy": 1.0})
    gateway.run(1)
    meter.faults = sound
    assert min(gateway.run(10)) == about(4)


def test_renewals_leave_windows_whole_and_cost_no_stored_write(gateway):
    def renew(times):
        for _ in range(times):
            t_s = gateway.clock.monotonic_s()
            gateway.central.lend(lease(3 + t_s % 7 / 4, t_s, 15))
            assert min(gateway.run(5)) > 1.9

    renew(4)
    record = gateway.site.state_dir / "devices/inverter1.json"
    before = record.read_text()
    renew(40)
    assert [(each.end - each.start).seconds for each in gateway.central.readings] == [60] * 3
    assert record.read_text() == before


def test_leases_never_spend_the_writes_that_the_firm_envelope_needs(tmp_path):
    gateway = Gateway(tmp_path, NOISY)
    inverter = gateway.site.inverter[0].model_copy(update={"stored_setpoints": True})
    gateway.site = gateway.site.model_copy(update={"inverter": (inverter,)})
    gateway.central.issue(schedule(2, 2))
    gateway.boot().run(10)
    for t_s in range(10, 610, 5):
        gateway.central.lend(lease(3 + t_s % 2, t_s, 15))
        gateway.run(5)
    assert gateway.edge.status.no_lease_reason == "inverter1 has no writes to spare"
    assert gateway.central.readings[-1].available_kw is None
    gateway.central.issue(schedule(3, issued_at=at(610)))
    assert gateway.run(10)[-1] > 2.7


def test_a_slow_gateway_does_not_repay_what_a_lease_allowed(tmp_path):
    gateway = Gateway(tmp_path, NOISY, control={"cycle_s": 15}, telemetry={"window_s": 300})
    gateway.central.issue(schedule(2, 2))
    gateway.boot().run(20)
    gateway.central.lend(lease(4.5, 300))
    exports_kw = gateway.run(20)
    assert max(exports_kw) > 4
    assert min(exports_kw) > 1.9


def test_the_plan_stays_on_the_firm_envelope_and_does_not_hold_the_site_to_it(tmp_path):
    jobs = []

    class Noting(InlinePlanner):
        def submit(self, job):
            jobs.append(job)
            return super().submit(job)

    gateway = following(tmp_path, home={"battery": [{"soc": 1}]}, planner=Noting(), control={"replan_s": 30})
    gateway.central.lend(lease(4, 10))
    assert gateway.run(65)[-1] == about(4)
    assert [job.schedule for job in jobs] == [schedule(2, 2)] * 3
    assert gateway.edge.status.plan_made_at == at(60)


@pytest.mark.parametrize("control", [{"leases": False}, {"dry_run": True}])
def test_a_gateway_that_declines_neither_asks_nor_listens(tmp_path, control):
    gateway = following(tmp_path, control=control)
    gateway.central.lend(lease(4, 10))
    gateway.run(60)
    assert (gateway.edge.status.lease, gateway.edge.status.export_limit_kw) == (None, 2)
    assert [each.available_kw for each in gateway.central.readings] == [None]


def test_a_broker_that_refuses_the_lease_topic_leaves_all_else_working(tmp_path):
    plugin = next(Path("/usr/lib").glob("**/mosquitto_dynamic_security.so"), None)
    if plugin is None:
        pytest.skip("mosquitto's dynamic security plugin is missing")
    deny = {"acltype": "subscribeLiteral", "topic": topic(SITE, Channel.LEASE), "allow": False}
    rules = {
        "defaultACLAccess": dict.fromkeys(("publishClientSend", "publishClientReceive", "subscribe"), True),
        "roles": [{"rolename": "site", "acls": [deny]}],
        "groups": [{"groupname": "all", "roles": [{"rolename": "site"}]}],
        "anonymousGroup": "all",
    }
    (tmp_path / "rules.json").write_text(json.dumps(rules))
    with Mosquitto(
        tmp_path, extra=f"plugin {plugin}\nplugin_opt_config_file {tmp_path}/rules.json"
    ) as broker:
        gateway, central = Gateway(tmp_path, NOISY, mqtt={"port": broker.port}), Listener(broker.settings)
        edge = gateway.edge = Edge(gateway.site, gateway.clock, connect=gateway.home.connect)
        try:
            edge.start()
            assert central.link.wait_connected(30)
            central.issue(schedule(2))
            assert edge.wait_connected(30)
            assert edge.wait_for_schedule(NOON, 30)
            assert gateway.run(61)[-1] == about(2)
            assert wait_until(lambda: central.readings)[0].available_kw is None
            assert (edge.state, central.acks[0].accepted) == ("normal", True)
            assert "access rules" in edge.status.no_lease_reason
        finally:
            edge.stop()
            central.link.stop()
