from dataclasses import replace
from datetime import timedelta

import pytest

from gridfence_central.audit import FileRecords, StoredRecords, run_audit
from gridfence_central.audit.comparison import Disagreement, Kind
from gridfence_central.compliance import Verdict
from gridfence_central.compliance.figures import feeder_figures, site_figures
from gridfence_central.compliance.history import load_events
from gridfence_central.settings import RetentionSettings
from gridfence_central.store.retention import prune_some
from gridfence_shared.errors import InputError
from gridfence_shared.messages import Envelope, Schedule
from gridfence_shared.meters import read_meter
from tests.support import fleet
from tests.support.fleet import MINUTE, NOON, RULES
from tests.support.meter_files import HALF_HOUR, instants, table_text

LATER = NOON + timedelta(days=60)
TRAPEZIUM = [(-3, -2), (6, -2), (2, 2), (-3, 2)]


@pytest.fixture
def meter(tmp_path):
    """A site's meter, from columns of values that start at noon."""

    def make(name="a", start=NOON, step=HALF_HOUR, **columns):
        times = instants(len(next(iter(columns.values()))), start, step)
        (tmp_path / "meter.csv").write_text(
            table_text(",".join(["time", *columns]), times, *columns.values())
        )
        return replace(read_meter(tmp_path / "meter.csv"), name=name)

    return make


def on_file(*polygons, sites=("a",)):
    """Issued long after their period, as a study's are."""
    envelopes = [
        Envelope(
            start=start, end=start + HALF_HOUR, vertices=p if isinstance(p, list) else fleet.box(p).vertices
        )
        for start, p in zip(instants(len(polygons), NOON), polygons, strict=True)
    ]
    return FileRecords(
        [Schedule(site=site, issued_at=LATER, envelopes=envelopes) for site in sites], "street"
    )


def test_each_interval_gets_its_verdict_and_neighbouring_breaches_make_one_event(meter):
    audit = run_audit([meter(p_kw=[3, 5, 6, 4.1, -5, "", 0])], on_file(*[4] * 7), RULES)
    figures = audit.sites[0].figures
    hours = [
        s / 3600 for s in (figures.compliant_s, figures.breach_s, figures.unavoidable_s, figures.no_data_s)
    ]
    assert (hours, audit.passed) == ([1.5, 1, 0.5, 0.5], False)
    breach = audit.sites[0].events[0]
    assert (breach.start, breach.end) == (NOON + HALF_HOUR, NOON + 3 * HALF_HOUR)
    assert (breach.peak_excess_kw, breach.excess_kwh, figures.breaches) == pytest.approx((2, 1.5, 1))


def test_a_files_envelopes_bind_whenever_they_were_issued_and_only_their_period_is_audited(meter):
    audit = run_audit([meter(start=NOON - HALF_HOUR, p_kw=[9, 1, 1, 9])], on_file(0, 0), RULES)
    assert (audit.sites[0].start, audit.sites[0].totals.breach_s) == (NOON, 3600)


def test_an_hourly_mean_is_held_to_the_mean_of_its_half_hours_limits(meter):
    audit = run_audit([meter(step=60 * MINUTE, p_kw=[4, 4.5])], on_file(2, 6, 2, 6), RULES)
    assert (audit.sites[0].totals.compliant_s, audit.sites[0].totals.breach_s) == (3600, 3600)


@pytest.mark.parametrize(
    ("reactive", "passed"),
    [({}, True), ({"q_kvar": [-2, -2]}, True), ({"q_kvar": [1, 1]}, False), ({"import_kvar": [0, 0]}, True)],
    ids=["unmeasured", "absorbed", "injected", "measured one way"],
)
def test_reactive_power_counts_only_where_the_meter_measured_it(meter, reactive, passed):
    assert (
        run_audit([meter(p_kw=[5.5, 5.5], **reactive)], on_file(TRAPEZIUM, TRAPEZIUM), RULES).passed == passed
    )


def test_an_estimated_reading_is_no_evidence(meter):
    figures = run_audit([meter(p_kw=[1, 9], quality=["A", "S14"])], on_file(4, 4), RULES).sites[0].figures
    assert (figures.breach_s, figures.no_data_s, figures.compliance) == (0, 1800, 0.5)


@pytest.mark.parametrize("heading", ["import_kw", "kw", "solar_kw"])
def test_a_meter_that_cannot_see_export_proves_no_compliance(meter, heading):
    audit = run_audit([meter(**{heading: [1, 2]})], on_file(4, 4), RULES)
    assert (audit.passed, audit.sites[0].figures.no_data_s) == (False, 3600)
    assert "no export channel" in audit.notes[-1]


def test_a_later_file_revises_an_earlier_one(meter):
    files = [meter(p_kw=[1, 9]), meter(start=NOON + HALF_HOUR, step=5 * MINUTE, p_kw=[2] * 12)]
    audit = run_audit(files, on_file(4, 4, 4), RULES)
    assert (audit.passed, audit.sites[0].totals.export_kwh) == (True, pytest.approx(2.5))


def test_a_period_that_cuts_an_interval_counts_its_share(meter):
    audit = run_audit(
        [meter(p_kw=[6, 1])], on_file(4, 4), RULES, start=NOON + 15 * MINUTE, end=NOON + 40 * MINUTE
    )
    totals = audit.sites[0].totals
    assert (totals.breach_s, totals.compliant_s, totals.excess_kwh) == (900, 600, pytest.approx(0.5))


def test_meters_find_their_sites_by_nmi_or_name_and_the_rest_are_listed(meter):
    meters = [meter(name, p_kw=[1, 1]) for name in ("20019857328", "B", "stranger")]
    audit = run_audit(meters, on_file(4, 4, sites="abc"), RULES, {"a": "2001985732"})
    assert ([s.site for s in audit.sites], audit.unmatched_meters, audit.unmetered_sites) == (
        ["a", "b"],
        ["stranger"],
        ["c"],
    )


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"name": "z"}, "--nmis"),
        ({"start": LATER}, "the same period"),
        ({"step": 120 * MINUTE}, "can hide any breach"),
    ],
)
def test_an_audit_that_could_judge_nothing_is_refused_and_not_passed(meter, keywords, words):
    with pytest.raises(InputError, match=words):
        run_audit([meter(p_kw=[1, 1], **keywords)], on_file(4, 4), RULES)


def serve(store, reported_kw, minutes=1):
    """Gives each site 4 kW for two hours. `reported_kw` holds its gateway's word for each half-hour."""
    fleet.add_feeder(store, "street", list(reported_kw))
    fleet.issue(store, {site: fleet.room([4] * 4) for site in reported_kw})
    readings = {
        site: [
            fleet.reading(m, kw[m // 30], minutes=minutes)
            for m in range(0, 30 * len(kw), minutes)
            if kw[m // 30] is not None
        ]
        for site, kw in reported_kw.items()
    }
    fleet.report(store, readings, NOON + 240 * MINUTE)


def audit_of(store, meters):
    with store.read() as connection:
        return run_audit(meters, StoredRecords(connection, LATER), RULES)


def test_the_same_readings_give_centrals_own_figures_and_events(store, meter):
    kw = {"a": [3, 5, 6, -5, 0.5, 3], "b": [4.5, None, 1, 1, 0.5, 0.5]}
    serve(store, kw, minutes=30)
    audit = audit_of(store, [meter(site, p_kw=kw[site], q_kvar=[0] * 6) for site in kw])
    with store.read() as connection:
        period = NOON, NOON + 180 * MINUTE, LATER
        assert [site.figures for site in audit.sites] == site_figures(connection, *period)
        assert audit.feeders == feeder_figures(connection, *period)
        stored = load_events(connection, Verdict.BREACH)
    assert sorted(stored) == [
        (s.site, e) for s in audit.sites for e in s.events if e.verdict is Verdict.BREACH
    ]
    assert len(stored) == 3
    assert not any(site.disagreements for site in audit.sites)


def test_each_way_in_which_a_gateway_can_differ_from_its_meter_is_named(store, meter):
    reported = {
        "honest": [2.05, 3, 3, 2],
        "low": [2, 3.9, 3.9, 2],
        "high": [3, 3, 3, 2],
        "reversed": [-2, -3, -3, -2],
        "silent": [None, None, 3, 2],
    }
    serve(store, reported)
    truth = {"low": [2, 6, 5, 2], "silent": [2, 6, 3, 2]}
    audit = audit_of(store, [meter(site, p_kw=truth.get(site, [2, 3, 3, 2])) for site in reported])
    at = instants(5, NOON)
    assert {site.site: site.disagreements for site in audit.sites} == {
        "honest": [],
        "low": [Disagreement(Kind.UNDER, at[1], at[3], 5.5, pytest.approx(3.9), pytest.approx(2.1), True)],
        "high": [Disagreement(Kind.OVER, at[0], at[1], 1, pytest.approx(1.5), pytest.approx(1), False)],
        "reversed": [
            Disagreement(Kind.REVERSED, at[0], at[4], 5, pytest.approx(-5), pytest.approx(6), False)
        ],
        "silent": [Disagreement(Kind.SILENT, at[1], at[2], 3, 0, 0, True)],
    }
    assert [site.compared_s for site in audit.sites] == [7200] * 4 + [3600]


def test_a_meter_file_that_comes_after_the_readings_have_gone_is_compared_hour_by_hour(store, meter):
    serve(store, {"a": [2, 3, 3, 3]})
    with store.write() as connection:
        prune_some(connection, RetentionSettings(), LATER)
    assert fleet.rows(store, "readings") == []
    (found,) = audit_of(store, [meter(p_kw=[2, 3, 3, 6])]).sites[0].disagreements
    assert found[:3] == (Kind.UNDER, NOON + 60 * MINUTE, NOON + 120 * MINUTE)
    assert (found.meter_kwh, found.gateway_kwh, found.hides_breach) == (4.5, pytest.approx(3), True)


def test_a_meter_is_judged_against_leases_and_not_at_all_where_they_have_been_pruned(store, meter):
    serve(store, {"a": [7, 7, 4, 4]})
    for minute in range(28):
        fleet.lease(store, {"a": 7}, NOON + minute * MINUTE)
    meters = [meter(p_kw=[7, 7, 4, 4])]
    totals = audit_of(store, meters).sites[0].totals
    assert (totals.compliant_s, totals.breach_s, totals.leased_kwh) == (5400, 1800, pytest.approx(1.5))

    with store.write() as connection:
        prune_some(connection, RetentionSettings(), LATER)
    audit = audit_of(store, meters)
    assert (audit.sites[0].start, audit.sites[0].totals.breach_s) == (NOON + HALF_HOUR, 1800)
    assert "retention.leases_days" in audit.notes[0]
