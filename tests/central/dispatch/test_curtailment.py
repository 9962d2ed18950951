import math

import pytest

from gridfence_central.dispatch.issuing import load_holdings
from gridfence_central.service.operations import Operations
from gridfence_central.store import NotFoundError
from gridfence_shared.clock import ManualClock
from gridfence_shared.errors import InputError
from tests.support.fleet import (
    MINUTE,
    NOON,
    add_feeder,
    issue,
    reading,
    report,
    room,
    rows,
    schedule_of,
    settings_for,
    site_row,
)

ORDER = {"export_kw": 0.5, "reason": "line work", "expires_at": NOON + 40 * MINUTE, "actor": "ops"}


@pytest.fixture
def operations(store, database_url):
    add_feeder(store, "high-street", ["a", "b"])
    add_feeder(store, "mill-road", ["c"])
    issue(store, dict.fromkeys("abc", room([5, 6])))
    return Operations(store, settings_for(database_url), ManualClock(NOON + 10 * MINUTE))


def limits(store, site):
    """The minute at which each envelope ends, with its export limit."""
    return [((e.end - NOON) / MINUTE, e.polygon.p_range_kw[1]) for e in schedule_of(store, site).envelopes]


def test_a_curtailed_feeder_is_capped_at_once_and_until_the_expiry_with_an_audit_record(operations, store):
    number = operations.curtail(feeder="high-street", **ORDER)

    assert limits(store, "a") == limits(store, "b") == [(30, 0.5), (40, 0.5), (60, 6)]
    assert limits(store, "c") == [(30, 5), (60, 6)]
    assert schedule_of(store, "a").fallback_export_kw == 0.5
    assert "line work" not in schedule_of(store, "a").encode()
    (entry,) = rows(store, "audit")
    assert (entry.actor, entry.action, entry.subject) == ("ops", "curtail", "feeder high-street")
    assert (entry.detail["id"], entry.detail["reason"]) == (number, "line work")

    report(store, {"a": [reading(minute, 4) for minute in (9, 11, 39, 40)]})
    assert [row.verdict for row in rows(store, "readings")] == ["compliant", "breach", "breach", "compliant"]


def test_the_tightest_cap_applies_and_outlives_a_new_run(operations, store):
    operations.curtail(site="a", **ORDER)
    operations.curtail(feeder="high-street", **ORDER | {"export_kw": 2, "expires_at": NOON + 600 * MINUTE})
    issue(store, {"a": room([7, 8, 1])}, now=NOON + 15 * MINUTE)

    assert limits(store, "a") == [(30, 0.5), (40, 0.5), (60, 2), (90, 1)]


def test_curtailed_room_stays_reserved_so_lifting_returns_it_at_once(operations, store):
    number = operations.curtail(site="a", **ORDER)
    curtailed_at = schedule_of(store, "a").issued_at
    with store.read() as connection:
        (holding,) = load_holdings(connection, [site_row(store, "a").id]).values()
    operations.lift(number, actor="night shift")
    operations.lift(number, actor="again")

    assert holding.in_use(acknowledged=True) == room([5, 6])
    assert limits(store, "a") == [(30, 5), (60, 6)]
    assert schedule_of(store, "a").issued_at > curtailed_at  # Though the clock has not moved.
    assert [(entry.actor, entry.action) for entry in rows(store, "audit")] == [
        ("ops", "curtail"),
        ("night shift", "lift"),
    ]


def test_a_site_that_has_never_had_an_envelope_can_be_curtailed(operations, store):
    add_feeder(store, "new-estate", ["d"])
    operations.curtail(site="d", **ORDER)

    assert (schedule_of(store, "d").envelopes, schedule_of(store, "d").fallback_export_kw) == ((), 0)


def test_an_unchanged_schedule_is_not_issued_again(operations, store):
    issue(store, {"a": room([5, 6]), "b": room([5, 7])}, now=NOON + 5 * MINUTE)

    assert [schedule_of(store, site).issued_at for site in "ab"] == [NOON, NOON + 5 * MINUTE]


def test_a_bad_order_changes_nothing(operations, store):
    for fault in (
        {"export_kw": -1},
        {"export_kw": math.nan},
        {"reason": " "},
        {"reason": "a\0b"},
        {"expires_at": NOON},
        {"expires_at": NOON.replace(year=2062)},
        {"expires_at": ORDER["expires_at"].replace(tzinfo=None)},
        {"feeder": "high-street"},
        {"site": None},
    ):
        with pytest.raises(InputError):
            operations.curtail(**{"site": "a", **ORDER, **fault})
    with pytest.raises(NotFoundError):
        operations.curtail(site="z", **ORDER)
    with pytest.raises(NotFoundError):
        operations.lift(2**70, actor="ops")

    assert rows(store, "curtailments") == rows(store, "audit") == []
    assert schedule_of(store, "a").issued_at == NOON
