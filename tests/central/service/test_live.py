"""Live cycles in the whole service, on a real broker and a clock that the test moves."""

import signal
import threading
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

from gridfence_central.dispatch.forecast import Forecast
from gridfence_central.dispatch.models import load_models
from gridfence_central.live import LiveAllocator, Promise
from gridfence_central.service.central import Central
from gridfence_central.settings import Settings
from gridfence_central.store import schema
from gridfence_shared.messages import ReactiveRange, Status
from gridfence_shared.topics import Channel
from tests.support.fleet import MINUTE, NOON, SLOW_ON_POSTGRESQL, reading, rows, settings_for, site_row
from tests.support.processes import wait_until
from tests.support.service import HOMES, Gateways, write_lane
from tests.support.trust import Trust
from tests.support.trust import central as central_holder

pytestmark = SLOW_ON_POSTGRESQL

LIVE = "[live]\nenabled = true"


class Lane:
    """The far home has sun to spare, and the others have none. Meters show what the feeder would."""

    def __init__(self, central, gateways, clock):
        self.central, self.gateways, self.clock = central, gateways, clock
        self.store = central.operations.store
        self._model = load_models(central.operations.settings.feeder)[0]

    def take_up_schedules(self, sites=HOMES):
        for site in sites:
            self.gateways.acknowledge(self.gateways.schedule(site))
        wait_until(lambda: all(site_row(self.store, site).acked_issued_at for site in sites))

    @property
    def firm_kw(self):
        return self.gateways.schedule("far").envelope_at(self.clock.now()).polygon.p_range_at(0)[1]

    def report(self, sites=HOMES, asking=True, far_state=None):
        """Let a minute pass, and deliver its readings."""
        case, start = self._model.case, self.clock.now().replace(second=0)
        self.clock.advance((start + MINUTE - self.clock.now()).total_seconds())
        p_kw = {"near": -0.6, "middle": -0.6, "far": self.firm_kw}
        forecast = case.forecast(self._model.present(start), repeat=True)
        kva = case.sites.inject(
            np.array([p_kw[name] for name in case.sites.names], complex), forecast.demand_kva[0]
        )
        pu = case.feeder.solve(kva).voltage_pu
        for site in sites:
            volts = (
                pu[self._model.terminals[case.sites.index(site)][0]]
                * site_row(self.store, site).nominal_volts
            )
            available_kw = (12 if site == "far" else -0.6) if asking else None
            sent = reading(start, p_kw[site], v_volts=volts, available_kw=available_kw)
            self.gateways.report(
                site, sent.model_copy(update={"state": far_state if site == "far" else None})
            )
        wait_until(lambda: all(site_row(self.store, site).last_start == start for site in sites))

    def cycle(self, sites=HOMES, asking=True, far_state=None):
        self.report(sites, asking, far_state)
        self.clock.advance(self.central.operations.settings.dispatch.readings_wait_s)
        self.central.tick()

    def delivered(self):
        """The far home's latest lease, once it has arrived."""
        lease = self.central.issued()["far"].lease
        wait_until(lambda: lease.encode() in [each.encode() for each in self.gateways.leases["far"]])
        return lease

    def alerts(self, kind):
        still_open = schema.alerts.c.kind == kind, schema.alerts.c.cleared_at.is_(None)
        return [alert.message for alert in rows(self.store, "alerts", *still_open)]

    def count(self, name):
        return self.central.operations.counters()[name]


@pytest.fixture
def lane(launch, gateways, clock, tmp_path):
    write_lane(tmp_path, extra=LIVE)
    lane = Lane(launch(), gateways, clock)
    lane.take_up_schedules()
    return lane


@pytest.fixture
def intercept(monkeypatch):
    """Passes each cycle's site states and real outcome through a function, which may give another outcome."""
    cycle = LiveAllocator.cycle

    def install(function):
        def wrapped(self, forecast, sites):
            outcome = cycle(self, forecast, sites)
            return function(dict(zip(self.case.sites.names, sites, strict=True)), outcome) or outcome

        monkeypatch.setattr(LiveAllocator, "cycle", wrapped)

    return install


def test_a_site_with_sun_to_spare_is_lent_what_its_neighbours_leave(lane):
    lane.report()
    lane.central.tick()

    lease, firm = lane.delivered(), lane.gateways.schedule("far").envelope_at(NOON).polygon
    assert (lease.issued_at, lease.expires_at) == (NOON + MINUTE, NOON + 4 * MINUTE)
    assert lease.polygon.p_range_kw[1] > firm.p_range_kw[1] + 1
    assert all(lease.polygon.contains(vertex, 1e-3) for vertex in firm.vertices)
    lane.central.tick()
    assert (lane.count("cycles_run"), len(rows(lane.store, "site_leases"))) == (
        1,
        lane.count("leases_published"),
    )
    with Gateways(lane.central.operations.settings.mqtt, "latecomer") as latecomer:
        latecomer.schedule("far")
        assert not latecomer.leases


def test_a_cycle_waits_briefly_for_a_straggler_and_not_for_a_site_that_has_gone(lane):
    lane.cycle()
    lane.report(["middle", "far"])
    lane.central.tick()
    assert lane.count("cycles_run") == 1

    lane.clock.advance(10)
    lane.central.tick()
    assert lane.count("cycles_run") == 2

    lane.report(["middle", "far"])
    lane.central.tick()
    assert lane.count("cycles_run") == 3


def test_a_site_that_has_taken_up_no_schedule_is_offered_nothing(launch, gateways, clock, tmp_path):
    write_lane(tmp_path, extra=LIVE)
    lane = Lane(launch(), gateways, clock)
    lane.cycle()
    assert lane.central.issued()["far"].lease is None

    lane.take_up_schedules(["far"])
    lane.cycle()
    assert lane.delivered()


def test_an_allocator_leases_on_readings_that_another_instance_has_stored(launch, gateways, clock, tmp_path):
    write_lane(tmp_path, extra=LIVE)
    lane = Lane(launch(roles=["allocate"]), gateways, clock)
    launch(instance="ingest", roles=["ingest"])
    lane.take_up_schedules()
    lane.cycle()

    assert (lane.delivered().site, lane.count("readings_stored")) == ("far", 0)


def test_a_study_that_does_not_turn_leases_on_has_no_cycles(launch, gateways, clock):
    lane = Lane(launch(), gateways, clock)
    lane.take_up_schedules()
    lane.cycle()

    assert (lane.count("cycles_run"), rows(lane.store, "site_leases")) == (0, [])


@pytest.mark.parametrize("cap_above_firm_kw", [-1, 0.5])
def test_a_curtailment_from_another_instance_cuts_a_lease_at_once(lane, launch, cap_above_firm_kw):
    lane.cycle()
    before, schedule = lane.delivered(), lane.gateways.schedule("far")
    cap_kw = schedule.envelope_at(NOON).polygon.p_range_kw[1] + cap_above_firm_kw
    other = launch(instance="web", roles=["web"], http={"port": 0})

    other.operations.curtail(
        site="far", export_kw=cap_kw, reason="test", expires_at=NOON + 60 * MINUTE, actor="a"
    )
    lane.central.tick()

    cut = lane.delivered()
    assert before.polygon.p_range_kw[1] > cut.polygon.p_range_kw[1] == cap_kw
    assert cut.issued_at > before.issued_at
    assert (cut.expires_at, cut.v_max_volts) == (before.expires_at, before.v_max_volts)
    assert (site_row(lane.store, "far").issued_at == schedule.issued_at) == (cap_above_firm_kw > 0)
    lane.cycle()
    assert lane.delivered().polygon.p_range_kw[1] <= cap_kw


@pytest.mark.parametrize("event", ["curtailment", "takeover"])
def test_offers_are_discarded_if_their_basis_changes_while_they_are_computed(lane, launch, intercept, event):
    def meanwhile(_states, outcome):
        assert outcome.offers
        intercept(lambda *_: None)
        if event == "curtailment":
            until = NOON + 60 * MINUTE
            lane.central.operations.curtail(
                site="near", export_kw=14, reason="x", expires_at=until, actor="a"
            )
        else:
            with lane.store.write() as connection:
                connection.execute(schema.leases.update().values(token="another's"))

    intercept(meanwhile)
    lane.cycle()

    assert (lane.count("cycles_discarded"), rows(lane.store, "site_leases")) == (1, [])


def test_a_silent_site_holds_its_last_lease_across_a_restart_until_it_is_heard_from(lane, launch, intercept):
    seen = []
    intercept(lambda states, _: seen.append(states["far"]))
    lane.cycle()
    last = lane.delivered().polygon
    lane.central.stop()
    lane = Lane(launch(), lane.gateways, lane.clock)
    for _ in range(5):
        lane.cycle(["near", "middle"])
    assert (seen[-1].measured, seen[-1].leases, last in seen[-1].held) == (None, (), True)

    lane.cycle()
    assert last not in (*seen[-1].held, *seen[-1].leases)


@pytest.mark.parametrize(("reason", "is_held"), [("stopped", False), ("connection lost", True)])
def test_only_a_clean_stop_gives_up_a_lease(lane, intercept, reason, is_held):
    seen = []
    intercept(lambda states, _: seen.append(states["far"]))
    lane.cycle()
    last, own = lane.delivered().polygon, ReactiveRange(min_kvar=-0.5, max_kvar=0.5, steered=True)
    lane.gateways.send(
        "far", Channel.STATUS, Status(site="far", state="offline", reason=reason, reactive=own)
    )
    wait_until(lambda: site_row(lane.store, "far").status)
    for _ in range(4):
        lane.cycle(["near", "middle"])

    assert (last in seen[-1].held, seen[-1].reactive) == (is_held, own)


@pytest.mark.parametrize(
    ("state", "asking", "is_held"),
    [
        ("dry-run", False, True),
        ("planner-failed", False, True),  # It outranks `dry-run`.
        ("device-lost", True, True),
        ("device-disobedient", True, True),
        ("unavoidable", True, True),
        ("planner-failed", True, False),
        ("normal", False, False),
    ],
)
def test_only_a_gateway_in_control_of_its_devices_gives_up_a_lease(lane, intercept, state, asking, is_held):
    seen = []
    intercept(lambda states, _: seen.append(states["far"]))
    lane.cycle()
    last = lane.delivered()
    for _ in range(6):
        lane.cycle(asking=asking, far_state=state)
    assert seen[-1].measured is not None
    assert (last.polygon in seen[-1].held) == is_held
    assert (site_row(lane.store, "far").lease_expires_at < lane.clock.now() + MINUTE) == (
        is_held or not asking
    )

    lane.cycle(far_state="normal")
    assert last.polygon not in seen[-1].held


def test_a_renewed_lease_is_later_than_the_schedule_that_it_goes_with(lane):
    lane.cycle()
    lane.clock.advance(1)
    for export_kw in (1, 0.5):
        until = NOON + 60 * MINUTE
        lane.central.operations.curtail(
            site="far", export_kw=export_kw, reason="x", expires_at=until, actor="a"
        )
        far = site_row(lane.store, "far")
        assert far.lease_issued_at > far.issued_at


def test_without_data_there_are_no_leases_and_an_alert_until_it_returns(lane):
    lane.cycle()
    issued = lane.count("leases_issued")
    for expected in (0, 0, 1):
        lane.cycle([])
        assert len(lane.alerts("leases_suspended")) == expected
    assert lane.count("leases_issued") == issued

    lane.cycle()
    assert (lane.alerts("leases_suspended"), lane.count("leases_issued") > issued) == ([], True)


def test_no_alert_misses_leases_where_no_gateway_asks_for_them(lane):
    lane.cycle(asking=False)
    for _ in range(4):
        lane.cycle([])

    assert (lane.count("cycles_suspended") >= 4, lane.alerts("leases_suspended")) == (True, [])


def test_a_broken_promise_and_a_doubted_voltage_are_named_until_they_have_stayed_away(lane, intercept):
    findings = {"broken": {Promise.TEN_MINUTE_MEANS: "1.06 pu at far"}, "doubted": {0: "it is frozen"}}
    intercept(lambda _, outcome: replace(outcome, **findings))
    lane.cycle()
    intercept(lambda _, outcome: replace(outcome, broken={}, doubted={}))
    lane.cycle()
    assert lane.alerts("ten_minute_means") == [
        "high-street: promise 3 (the limits as 10-minute means) is broken or at risk: 1.06 pu at far"
    ]
    assert lane.alerts("voltage_doubted") == ["near's reading is not believed: it is frozen"]
    assert lane.alerts("short_term_limits") == []

    lane.cycle()
    lane.cycle()
    assert lane.alerts("ten_minute_means") == lane.alerts("voltage_doubted") == []


def test_cycles_that_fail_say_why(lane, intercept):
    intercept(lambda *_: 1 / 0)
    for _ in range(3):
        lane.cycle()

    assert (lane.count("cycles_failed"), "ZeroDivisionError" in lane.alerts("leases_suspended")[0]) == (
        3,
        True,
    )


def test_a_broker_that_hangs_is_not_sent_a_backlog_of_leases(lane, broker):
    lane.cycle()
    first = lane.delivered()
    wait_until(lambda: lane.central.tick() or site_row(lane.store, "far").published_issued_at)
    broker.send_signal(signal.SIGSTOP)
    for cap_kw in (9, 8, 7, 6):
        until = NOON + 60 * MINUTE
        lane.central.operations.curtail(site="far", export_kw=cap_kw, reason="x", expires_at=until, actor="a")
        lane.central.tick()
    broker.send_signal(signal.SIGCONT)

    last = lane.central.issued()["far"].lease.issued_at
    wait_until(lambda: lane.central.tick() or lane.gateways.leases["far"][-1].issued_at == last)
    assert len([lease for lease in lane.gateways.leases["far"] if lease.issued_at > first.issued_at]) <= 2


def test_no_lease_is_issued_while_the_broker_is_away(lane, broker):
    lane.report()
    broker.kill()
    wait_until(lambda: not lane.central.operations.readiness()["broker"])
    lane.central.tick()

    assert (lane.count("cycles_discarded"), rows(lane.store, "site_leases")) == (1, [])


def test_a_feeder_whose_cycle_hangs_holds_up_no_other(database_url, broker, clock, tmp_path, monkeypatch):
    study, released, cycle = write_lane(tmp_path, extra=LIVE), threading.Event(), LiveAllocator.cycle

    hung = []

    def hanging(self, forecast, sites):
        if self.case.study.live.short_term_pu == 0.03:
            hung.append(True)
            released.wait()
        return cycle(self, forecast, sites)

    monkeypatch.setattr(LiveAllocator, "cycle", hanging)
    slow = {"name": "slow", "study": study, "site_prefix": "s-", "overrides": ["live.short_term_pu=0.03"]}
    feeders = [slow, {"name": "quick", "study": study}]
    settings = Settings(database=database_url, feeder=feeders, roles=["allocate"], mqtt=broker.settings)
    with Central(settings, clock) as central, ExitStack() as stack:
        stack.callback(released.set)
        wait_until(lambda: clock.advance(0.5) or central.operations.counters()["cycles_run"] >= 2)
        assert hung == [True]


def test_a_broker_whose_rules_predate_leases_raises_an_alert_until_they_are_rewritten(
    database_url, clock, tmp_path, need_program
):
    need_program("mosquitto")
    trust = Trust(tmp_path, central_holder("gateways"))
    acl = trust.folder / "broker" / "acl"

    def let_one_client_speak_for_every_site(rules):
        user = f"user {central_holder('gateways').common_name}\n"
        acl.write_text(rules.replace(user, user + "topic readwrite #\n"))

    lines = acl.read_text().splitlines(keepends=True)
    let_one_client_speak_for_every_site("".join(line for line in lines if not line.endswith("/lease\n")))
    study, mqtt = write_lane(tmp_path, extra=LIVE), trust.mqtt(central_holder())
    central = Central(settings_for(database_url, study=study, roles=["allocate", "ingest"], mqtt=mqtt), clock)
    with trust.broker, Gateways(trust.mqtt(central_holder("gateways"))) as gateways, ExitStack() as stack:
        central.start(background=False)
        stack.callback(central.stop)
        wait_until(lambda: central.tick() or gateways.schedules["far"])
        lane = Lane(central, gateways, clock)
        lane.take_up_schedules()
        for _ in range(3):
            lane.cycle()
        assert "gridfence enrol broker" in lane.alerts("leases_undelivered")[0]
        assert not gateways.leases

        with trust.authority() as authority:
            authority.move_broker(30, (), None, None)
        let_one_client_speak_for_every_site(acl.read_text())
        trust.broker.send_signal(signal.SIGHUP)
        wait_until(lambda: "Reloading config" in trust.broker.log.read_text())
        lane.cycle()
        lane.delivered()
        lane.cycle()
        assert lane.alerts("leases_undelivered") == []


def test_leases_are_issued_afresh_with_new_firm_envelopes_so_that_gateways_keep_them(lane):
    lane.cycle()
    before = lane.delivered()
    lane.clock.advance(10)
    less_demand = {"start": NOON, "interval_minutes": 60, "demand_kw": {site: [0.1] for site in HOMES}}
    operations = lane.central.operations
    operations.set_forecast(operations.settings.feeder[0].name, Forecast(**less_demand), actor="a")
    lane.central.tick()

    after = lane.delivered()
    assert after.issued_at >= site_row(lane.store, "far").issued_at > before.issued_at
    assert (after.polygon, after.expires_at) == (before.polygon, before.expires_at)


def test_readings_that_always_come_too_late_are_named_as_the_reason_for_no_leases(lane):
    lane.cycle()
    for _ in range(4):
        lane.clock.advance(60)
        lane.central.tick()
        lane.clock.advance(-60)
        lane.report()
        lane.clock.advance(lane.central.operations.settings.dispatch.readings_wait_s)

    (message,) = lane.alerts("leases_suspended")
    assert message.endswith("The readings of 3 come later than dispatch.readings_wait_s")
