import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import pytest

from gridfence_central.compliance import tally
from gridfence_central.compliance.figures import feeder_figures, site_figures
from gridfence_central.compliance.history import load_readings
from gridfence_central.store import NotFoundError
from gridfence_central.store.schema import EPOCH, FOREVER, metadata
from tests.support.fleet import MINUTE, NOON, add_feeder, issue, reading, report, room, rows, site_row

LATER = NOON + 600 * MINUTE


@pytest.fixture
def street(store):
    add_feeder(store, "high-street", ["a", "b"])
    issue(store, {"a": room([5, 2, 5, 5]), "b": room([5, 2, 5, 5])})
    return store


def figures(store, start_min, end_min, of=site_figures, **filters):
    with store.read() as connection:
        return of(connection, NOON + start_min * MINUTE, NOON + end_min * MINUTE, LATER, **filters)


def account(store, name):
    """All that is stored about a site's readings, without its ids."""
    site = site_row(store, name)
    found = {"site": [(site.last_start, site.p_kw, site.verdict, site.added_at, site.reported_until)]}
    for table in ("readings", "hours", "events"):
        mine = rows(store, table, metadata.tables[table].c.site_id == site.id)
        plain = [{k: v for k, v in row._asdict().items() if k not in ("id", "site_id")} for row in mine]
        plain.sort(key=lambda row: (row["start"], row.get("verdict")))
        found[table] = [
            {k: round(v, 6) if isinstance(v, float) else v for k, v in row.items()} for row in plain
        ]
    return found


def untidy_readings(seed):
    """Three hours of every verdict, with gaps, overlaps, and windows that cross envelopes and hours."""
    chance = random.Random(seed)
    starts = [minute for minute in range(-10, 170, 3) if chance.random() < 0.85]
    return [
        reading(s, chance.choice([0.5, 4, 7, 9, -6]), minutes=chance.choice([3, 3, 3, 2, 11])) for s in starts
    ]


def test_readings_join_into_events_with_a_peak_and_an_energy(street):
    report(street, {"a": [reading(minute, p_kw) for minute, p_kw in enumerate([4, 6, 8, 7, 4, 6, -9], 1)]})

    events = [(e.verdict, e.start, e.end, e.peak_excess_kw, e.excess_kwh) for e in rows(street, "events")]
    assert events == [
        ("breach", NOON + 2 * MINUTE, NOON + 5 * MINUTE, 3, pytest.approx(6 / 60)),
        ("breach", NOON + 6 * MINUTE, NOON + 7 * MINUTE, 1, pytest.approx(1 / 60)),
        ("unavoidable", NOON + 7 * MINUTE, NOON + 8 * MINUTE, 6, pytest.approx(6 / 60)),
    ]
    assert [(alert.kind, alert.site_id) for alert in rows(street, "alerts")] == [
        ("breach", site_row(street, "a").id)
    ]


def test_a_late_reading_bridges_two_events_under_the_id_of_the_first(street):
    report(street, {"a": [reading(1, 6), reading(3, 6)]})
    first, _ = rows(street, "events")
    report(street, {"a": [reading(2, 9)]})

    (event,) = rows(street, "events")
    assert (event.id, event.end, event.readings, event.peak_excess_kw) == (first.id, NOON + 4 * MINUTE, 3, 4)
    assert site_row(street, "a").last_start == NOON + 3 * MINUTE


def test_a_repeat_changes_nothing_even_if_it_tells_another_story(street):
    assert report(street, {"a": [reading(1, 9, state="compliant"), reading(1, 0)]}) == 1
    before = account(street, "a")

    assert report(street, {"a": [reading(1, 0)]}) == 0
    assert account(street, "a") == before
    assert before["readings"][0]["verdict"] == "breach"


def test_late_repeated_and_shuffled_readings_give_the_same_account_as_orderly_ones(street):
    orderly = untidy_readings(seed=1)
    report(street, {"a": orderly})
    shuffled = random.Random(2).sample(orderly + orderly[::3], k=len(orderly) + len(orderly[::3]))
    for first in range(0, len(shuffled), 2):
        report(street, {"b": shuffled[first : first + 2]})

    assert account(street, "b") == account(street, "a")
    assert {r["verdict"] for r in account(street, "a")["readings"]} == {
        "compliant",
        "breach",
        "unavoidable",
        "fallback",
    }


def test_workers_that_race_over_one_site_give_the_same_account_as_one(street):
    orderly = untidy_readings(seed=3)[:30]
    report(street, {"a": orderly})
    with ThreadPoolExecutor(4) as workers:
        stored = sum(
            workers.map(lambda one: report(street, {"b": [one]}), sorted(orderly * 2, key=lambda r: r.start))
        )

    assert stored == len(orderly)
    assert account(street, "b") == account(street, "a")


def test_readings_that_outran_a_reissue_are_judged_again(street):
    sent, tighter = untidy_readings(seed=4), room([5, 2, 8, 1, 3], fallback_kw=0)
    report(street, {"a": sent})
    before = account(street, "a")
    issue(street, {"a": tighter, "b": tighter}, now=NOON + 70 * MINUTE)
    report(street, {"b": sent})

    assert account(street, "a") == account(street, "b") != before


def test_a_reissue_leaves_the_past_as_it_was(street):
    issue(street, {"a": room([1, 1])}, now=NOON + 10 * MINUTE)
    report(street, {"a": [reading(5, 4), reading(15, 4), reading(65, 0.9), reading(66, 4)]})

    assert [row.verdict for row in rows(street, "readings")] == ["compliant", "breach", "fallback", "breach"]


def test_silence_is_no_data_and_lowers_compliance(street):
    report(street, {"a": [reading(1, 4, minutes=15), reading(20, 7, minutes=6)]})

    a, b = figures(street, 0, 60)
    assert (a.compliant_s, a.breach_s, a.no_data_s, a.compliance) == (900, 360, 2340, 0.25)
    assert (a.export_kwh, a.excess_kwh, a.breaches, a.peak_excess_kw) == (1.7, 0.2, 1, 2)
    assert (b.site, b.no_data_s, b.compliance) == ("b", 3600, 0)
    (whole,) = figures(street, 0, 60, of=feeder_figures)
    assert (whole.feeder, whole.sites, whole.no_data_s, whole.compliance) == ("high-street", 2, 5940, 0.125)


def test_overlapping_windows_cannot_make_up_for_silence(street):
    report(street, {"a": [reading(minute, 1, minutes=10) for minute in range(5)]})

    assert figures(street, 0, 60, site="a")[0].compliant_s == 14 * 60


def test_figures_for_any_period_equal_a_tally_of_the_readings(street):
    report(street, {"a": untidy_readings(seed=5)})
    with street.read() as connection:
        stored = load_readings(connection, site_row(street, "a").id, EPOCH, FOREVER)

    for start, end in [
        (0, 180),
        (7.5, 8),
        (0, 31.2),
        (13.3, 140.7),
        (59, 61),
        (120, 179.5),
        (-60, 700),
        (5, 5),
    ]:
        found = asdict(figures(street, start, end, site="a")[0])
        expected = tally(stored, NOON + start * MINUTE, NOON + end * MINUTE)._asdict()
        assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-5), (start, end)


def test_figures_are_paged_and_leave_out_time_before_enrolment_and_after_now(street):
    (b,) = figures(street, -600, 6000, limit=1, offset=1)

    assert (b.site, b.no_data_s) == ("b", 600 * 60)
    assert figures(street, -120, -60)[0].compliance is None
    with pytest.raises(NotFoundError):
        figures(street, 0, 60, site="a\0")
