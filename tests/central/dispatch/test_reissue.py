"""The safe reissue, checked by OpenDSS itself at every mix of the vertices that sites may be using."""

import itertools
import random

import opendssdirect
import pytest

from gridfence_central.dispatch import batch
from gridfence_shared.messages import Ack, ReactiveRange, Status
from gridfence_shared.polygon import Polygon
from tests.support.fleet import MINUTE, SLOW_ON_POSTGRESQL, lease, reading, report, rows, schedule_of
from tests.support.service import HOMES, write_lane

pytestmark = SLOW_ON_POSTGRESQL

V_MAX_PU = 1.05 + 1e-4
SHORT_TERM_PU = V_MAX_PU + 0.04
LENT = Polygon.box(-1, 12, -0.5, 0.5)


@pytest.fixture
def highest_pu(tmp_path):
    """The highest voltage at any customer, when each site may follow any of the schedules given for it.

    A site in `leased` may also be anywhere in that polygon.
    """
    dss = opendssdirect.NewContext()

    def solve(corner):
        for site, (p_kw, q_kvar) in corner.items():
            dss(f"Edit Load.{site} kw={-p_kw} kvar={-q_kvar}")
        dss.Solution.Solve()
        volts = []
        for _ in dss.Loads:
            volts.append(dss.CktElement.VoltagesMagAng()[0])
        return max(volts) / (400 / 3**0.5)

    def search(held, now, leased=None):
        dss(f'Clear\nRedirect "{tmp_path / "lane.dss"}"')
        dss("BatchEdit Load..* vmaxpu=2 vminpu=0.5\nSet tolerance=1e-8")
        corners = []
        for site, schedules in held.items():
            envelopes = [schedule.envelope_at(now) for schedule in schedules]
            points = {vertex for envelope in envelopes if envelope for vertex in envelope.vertices}
            points |= set(leased[site].vertices) if site in (leased or {}) else set()
            corners.append(points | {(schedule.fallback_export_kw, 0.0) for schedule in schedules})
        return max(solve(dict(zip(held, corner, strict=True))) for corner in itertools.product(*corners))

    return search


def latest(store):
    return {site: [schedule_of(store, site)] for site in HOMES}


def mixed(*held):
    return {site: [schedule for one in held for schedule in one[site]] for site in HOMES}


@pytest.fixture
def desk(open_desk):
    """The far home has had nearly all of the room, and now the near one wants it."""
    desk = open_desk()
    for site, export_kw in {"near": 0.5, "middle": 0.5, "far": 15}.items():
        desk.request(site, export_kw)
    desk.roll()
    desk.acknowledge(*HOMES)
    desk.request("far", 0.5)
    desk.request("near", 15)
    return desk


def test_room_shrinks_first_and_changes_hands_only_after_its_holder_has_acknowledged(desk, store, highest_pu):
    now, before = desk.clock.now(), latest(store)
    desk.run_now()
    desk.roll()
    shrunk, near_kw = latest(store), desk.export_kw("near")
    assert desk.export_kw("far") < 0.6
    assert len(rows(store, "runs")) == 2

    desk.acknowledge(*HOMES)
    desk.roll()
    after = latest(store)
    assert desk.export_kw("near") > near_kw + 2

    assert highest_pu(mixed(before, shrunk), now) <= V_MAX_PU
    assert 1.048 < highest_pu(mixed(shrunk, after), now) <= V_MAX_PU
    assert highest_pu(mixed(before, after), now) > 1.06  # What a reissue in one step would have allowed.
    desk.acknowledge(*HOMES)
    desk.roll()
    assert [run.cause for run in rows(store, "runs")] == ["start", "request", "handover"]


def test_a_silent_site_keeps_its_share_through_rolls_and_a_restart(desk, open_desk, store, highest_pu):
    before = latest(store)
    desk.run_now()
    stale = Ack(site="far", issued_at=before["far"][0].issued_at, accepted=True)
    refusal = Ack(
        site="far", issued_at=schedule_of(store, "far").issued_at, accepted=False, reason="disk full"
    )
    for message in (stale, refusal):
        desk.hear(message)
        desk.acknowledge("near", "middle")
        desk.clock.advance(1000)
        desk = open_desk()
        desk.roll()
        assert highest_pu(mixed(before, latest(store)), desk.clock.now()) <= V_MAX_PU
    held_back_kw = desk.export_kw("near")

    desk.acknowledge(*HOMES)
    desk.roll()
    assert desk.export_kw("near") > held_back_kw + 2


def test_one_silent_site_delays_a_handover_between_others_only_until_the_timeout(desk, store):
    desk.request("middle", 0.6)
    desk.run_now()
    held_back_kw = desk.export_kw("near")
    desk.acknowledge("near", "far")
    desk.roll()
    assert desk.export_kw("near") == held_back_kw

    for _ in range(3):
        desk.clock.advance(60)
        desk.roll()
        desk.acknowledge("near", "far")
    assert desk.export_kw("near") > held_back_kw + 2
    assert [run.cause for run in rows(store, "runs")] == ["start", "request", "handover"]


def test_a_site_that_leaves_the_study_is_withdrawn_before_its_room_is_given_away(
    desk, open_desk, store, highest_pu, tmp_path
):
    before = latest(store)
    write_lane(tmp_path, sites=["near", "middle"], extra="[demand]\nbackground_uncertainty = 1.0")
    desk = open_desk()
    desk.roll()
    held_back_kw = desk.export_kw("near")

    assert (schedule_of(store, "far").envelopes, schedule_of(store, "far").fallback_export_kw) == ((), 0)
    assert highest_pu(mixed(before, latest(store)), desk.clock.now()) <= V_MAX_PU
    desk.acknowledge(*HOMES)
    desk.roll()
    assert desk.export_kw("near") > held_back_kw + 2


def test_a_site_that_left_the_study_without_hearing_so_keeps_its_fallback_after_its_envelopes_end(
    desk, open_desk, store, highest_pu, tmp_path
):
    unheard = {"far": [schedule_of(store, "far")]}
    write_lane(tmp_path, sites=["near", "middle"], extra="[demand]\nbackground_uncertainty = 1.0")
    desk.clock.advance(7200)
    desk = open_desk()
    for _ in range(2):
        desk.run_now()
        desk.acknowledge("near", "middle")

    assert unheard["far"][0].envelope_at(desk.clock.now()) is None
    assert 1.048 < highest_pu(latest(store) | unheard, desk.clock.now()) <= V_MAX_PU


@pytest.mark.parametrize("answers", [0.0, 0.6], ids=["gateways that never acknowledge", "patchy gateways"])
def test_every_mix_stays_within_limits_while_requests_and_acknowledgements_come_at_random(
    open_desk, store, highest_pu, answers
):
    desk, chance = open_desk(), random.Random(7)
    held, found_pu = {site: [] for site in HOMES}, []
    for _ in range(10):
        desk.request(chance.choice(HOMES), chance.choice([0.5, 2, 15]))
        desk.run_now()
        held = mixed(held, latest(store))
        found_pu.append(highest_pu(held, desk.clock.now()))
        for site in HOMES:
            if chance.random() < answers:
                desk.acknowledge(site)
                held[site] = held[site][-1:]
        desk.clock.advance(chance.choice([5, 600]))

    assert desk.counts == {"runs_certified": 10}
    assert 1.048 < max(found_pu) <= V_MAX_PU


def test_gateways_that_never_acknowledge_lose_no_room_as_the_horizon_rolls(open_desk):
    desk, exports_kw = open_desk(), []
    for _ in range(4):
        desk.roll()
        exports_kw.append([desk.export_kw(site) for site in HOMES])
        desk.clock.advance(1800)

    assert exports_kw[1:] == exports_kw[:-1]


def lend_to_far(desk):
    now = desk.clock.now()
    report(desk.store, {"far": [reading(now - MINUTE, 1)]}, now)
    lease(desk.store, {"far": LENT}, now)


def hand_over(desk):
    desk.run_now()
    for _ in range(2):
        desk.acknowledge(*HOMES)
        desk.roll()


def pass_minutes(desk, minutes, far_reports=True):
    for _ in range(minutes):
        desk.clock.advance(61)
        if far_reports:
            report(desk.store, {"far": [reading(desk.clock.now() - MINUTE, 0)]}, desk.clock.now())
        desk.acknowledge(*HOMES)
        desk.roll()


@pytest.mark.parametrize("moment", ["before the run", "during allocation", "just before it is stored"])
def test_firm_capacity_waits_for_a_lease_that_it_would_not_be_safe_beside(
    desk, store, highest_pu, monkeypatch, moment
):
    def then_lend(function):
        def wrapped(*arguments):
            result = function(*arguments)
            monkeypatch.undo()
            lend_to_far(desk)
            return result

        return wrapped

    now = desk.clock.now()
    desk.run_now()
    desk.acknowledge(*HOMES)
    if moment == "before the run":
        lend_to_far(desk)
    elif moment == "during allocation":
        monkeypatch.setattr(batch, "allocate_feeder", then_lend(batch.allocate_feeder))
    else:
        monkeypatch.setattr(batch.LeaseFit, "beside", then_lend(batch.LeaseFit.beside))
    desk.roll()
    assert highest_pu(latest(store), now, {"far": LENT}) <= SHORT_TERM_PU
    assert schedule_of(store, "near").envelopes[1].polygon.p_range_kw[1] > desk.export_kw("near") + 1

    pass_minutes(desk, 6)
    assert highest_pu(latest(store), now, {"far": LENT}) > SHORT_TERM_PU + 0.001
    assert [run.cause for run in rows(store, "runs")].count("leases ended") == 1


def test_a_site_that_fell_silent_under_a_lease_holds_it_in_every_interval_until_it_is_heard_from(
    desk, store, highest_pu
):
    lend_to_far(desk)
    pass_minutes(desk, 5, far_reports=False)
    hand_over(desk)
    pass_minutes(desk, 5, far_reports=False)
    later = desk.clock.now() + 30 * MINUTE
    assert highest_pu(latest(store), later, {"far": LENT}) <= SHORT_TERM_PU

    pass_minutes(desk, 1)
    assert highest_pu(latest(store), later, {"far": LENT}) > SHORT_TERM_PU + 0.001


def test_leases_that_are_renewed_for_ever_do_not_cause_runs_for_ever(desk, store):
    lend_to_far(desk)
    hand_over(desk)
    for _ in range(15):
        pass_minutes(desk, 1)
        lend_to_far(desk)
    held_back_kw = desk.export_kw("near")
    assert [run.cause for run in rows(store, "runs")].count("leases ended") == 1

    pass_minutes(desk, 4)
    assert desk.export_kw("near") > held_back_kw + 1


def test_a_reported_reactive_range_reshapes_the_envelope_and_chatter_is_rationed(open_desk, store):
    desk = open_desk()
    desk.roll()

    def tell(min_kvar):
        own = min_kvar and ReactiveRange(min_kvar=min_kvar, max_kvar=0.1, steered=True)
        desk.hear(Status(site="far", state="normal", reactive=own))
        desk.roll()

    def tip_kvar():
        return max(schedule_of(store, "far").envelopes[0].vertices)[1]

    assert tip_kvar() < -0.3
    for min_kvar in (-0.1, None, -0.1):
        desk.clock.advance(60)
        tell(min_kvar)
    assert (tip_kvar() > -0.3, [run.cause for run in rows(store, "runs")]) == (
        True,
        ["start", "reactive range"],
    )

    for step in range(100):
        desk.clock.advance(10)
        tell(-0.2 - step / 1000)
    assert len(rows(store, "runs")) == 6
