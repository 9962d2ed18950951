from datetime import timedelta

import pytest

from gridfence_central.compliance.figures import site_figures
from gridfence_central.service.inbox import store_letters
from gridfence_central.settings import RetentionSettings
from gridfence_central.store.backup import count_rows
from gridfence_central.store.retention import prune_some
from gridfence_shared.messages import Telemetry
from tests.support.fleet import (
    MINUTE,
    NOON,
    add_feeder,
    issue,
    lease,
    reading,
    report,
    room,
    rows,
    settings_for,
)

DAY = timedelta(days=1)
KEEP = RetentionSettings(readings_days=1, envelopes_days=2, history_days=3)


def prune(store, now):
    more = True
    while more:
        with store.write() as connection:
            more = prune_some(connection, KEEP, now)


def live_a_day(store, start):
    issue(store, {"a": room([5, 5], start)}, now=start)
    lease(store, {"a": 6}, start)
    report(
        store,
        {"a": [reading(start + 10 * step * MINUTE, 8 if step == 1 else 2, minutes=10) for step in range(6)]},
        start + 60 * MINUTE,
    )


def test_figures_outlive_the_readings_they_came_from(store, database_url):
    add_feeder(store, "high-street", ["a"])
    live_a_day(store, NOON)
    now = NOON + 1.5 * DAY

    def figures(minutes):
        with store.read() as connection:
            return site_figures(connection, NOON, NOON + minutes * MINUTE, now)[0]

    before = figures(60)
    prune(store, now)
    assert rows(store, "readings") == []
    assert figures(60) == before
    assert figures(30).export_kwh == pytest.approx(before.export_kwh / 2)

    # With its first copy gone, a repeat could not be recognised, even under a longer retention.
    with store.write() as connection:
        repeat = Telemetry(site="a", readings=[reading(0, 2, minutes=10)])
        outcome = store_letters(connection, [("a", repeat)], settings_for(database_url), now)
    assert (outcome.counts["readings_too_old"], figures(60)) == (1, before)


def test_the_database_stops_growing(store):
    add_feeder(store, "high-street", ["a", *(f"idle{number}" for number in range(60))])
    sizes = []
    for day in range(7):
        live_a_day(store, NOON + day * DAY)
        prune(store, NOON + day * DAY + 90 * MINUTE)
        with store.read() as connection:
            sizes.append(count_rows(connection))

    assert sizes[-1] == sizes[-2] == sizes[-3]
    assert [sizes[-1][table] for table in ("readings", "hours", "events", "site_leases")] == [6, 3, 3, 1]
    assert all(site.pruned_until == NOON + 5 * DAY + 60 * MINUTE for site in rows(store, "sites"))


def test_a_silent_sites_last_lease_outlives_retention(store):
    add_feeder(store, "high-street", ["a"])
    lease(store, {"a": 5}, NOON - 5 * MINUTE)
    report(store, {"a": [reading(-1, 1)]})
    lease(store, {"a": 6})

    prune(store, NOON + 9 * DAY)

    assert [row.export_kw for row in rows(store, "site_leases")] == [6]


def test_leases_cannot_go_before_the_readings_that_are_judged_by_them():
    with pytest.raises(ValueError, match="leases_days is less than readings_days"):
        RetentionSettings(leases_days=7)
