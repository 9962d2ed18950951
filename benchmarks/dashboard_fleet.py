"""A large fleet's database. One feeder is filled through central's own code, and then copied in SQL."""

import math
import random
from datetime import datetime, timedelta, timezone

from sqlalchemy import func, insert, literal, select, update

from gridfence_central.store import schema
from gridfence_shared.polygon import Polygon
from tests.support.fleet import MINUTE, add_feeder, issue, reading, report, room
from tests.support.web import lend

SITES_PER_FEEDER = 50
READINGS_PER_SITE = 1000
BUSES = 900
QUICK_SITE = "quick"

# A day that starts half-way through a UTC hour is the hard case for hourly roll-ups.
MIDNIGHT = datetime(2026, 1, 15, tzinfo=timezone(timedelta(hours=9.5)))
NOW = MIDNIGHT + READINGS_PER_SITE * MINUTE


def feeder_name(number):
    return f"feeder{number}"


def site_name(feeder, number):
    return f"home{number}-{feeder}"


def fill(store, feeder_count):
    """Fill an empty database. Row ids start at 1, so each copy's ids can be worked out."""
    _first_feeder(store, random.Random(1))
    for number in range(2, feeder_count + 1):
        with store.write() as connection:
            _copy_feeder(connection, number)
    _quick_feeder(store)
    if not store.file:  # PostgreSQL would do this by itself within a minute. SQLite never does.
        with store.engine.connect() as connection:
            connection.execution_options(isolation_level="AUTOCOMMIT").exec_driver_sql("ANALYZE")


def count_rows(store, table):
    with store.read() as connection:
        return connection.scalar(select(func.count()).select_from(schema.metadata.tables[table]))


def _first_feeder(store, rng):
    names = [site_name(1, number) for number in range(SITES_PER_FEEDER)]
    start = MIDNIGHT - timedelta(days=1)
    columns = {"timezone": "UTC+09:30", "geometry": _geometry(names, rng), "cycle_s": 60}
    add_feeder(store, feeder_name(1), names, start, **columns)
    binding = "voltage at bus 899, phase B"
    issue(
        store,
        {name: room([_decagon(rng) for _ in range(96)], start, binding=binding) for name in names},
        start,
    )
    for number, name in enumerate(names):
        first = -60 if number == 0 else 0  # One site has been silent for an hour.
        minutes = range(first, first + READINGS_PER_SITE)
        powers = {minute: 9.0 if rng.random() < 0.01 else rng.uniform(-1, 2) for minute in minutes}
        if number == 1:
            powers[minutes[-1]] = 9.0  # And one is in breach now.
        lend(store, name, [6.0] * (READINGS_PER_SITE // 2), NOW - READINGS_PER_SITE // 2 * MINUTE)
        series = [reading(MIDNIGHT + m * MINUTE, p_kw, v_volts=240.0) for m, p_kw in powers.items()]
        report(store, {name: series}, now=NOW)
    same = {
        "feeder_id": 1,
        "reporting": len(names),
        "p_kw": 25.0,
        "v_min_pu": 0.99,
        "v_max_pu": 1.03,
        "loading": 0.4,
    }
    flow = {"v_pu": [1.01] * len(names), "loading": [round(rng.random(), 4) for _ in range(BUSES - 1)]}
    with store.write() as connection:
        connection.execute(
            insert(schema.trends), [{**same, "at": NOW - m * MINUTE} for m in range(READINGS_PER_SITE)]
        )
        connection.execute(update(schema.feeders).values(state=flow, state_at=NOW))


def _quick_feeder(store):
    """One more, whose only site has reported and been lent every five seconds since midnight."""
    cycle = timedelta(seconds=5)
    count = (NOW - MIDNIGHT) // cycle
    add_feeder(store, "quick", [QUICK_SITE], MIDNIGHT, cycle_s=5)
    issue(store, {QUICK_SITE: room([4] * 48, MIDNIGHT)}, MIDNIGHT)
    lend(store, QUICK_SITE, [6.0] * count, MIDNIGHT, cycle)
    series = [reading(MIDNIGHT + index * cycle, 5.0, minutes=5 / 60, v_volts=240.0) for index in range(count)]
    report(store, {QUICK_SITE: series}, now=NOW)


def _decagon(rng):
    radius = rng.uniform(3, 4)
    angles = (math.tau * corner / 10 for corner in range(10))
    return Polygon.hull((round(1 + radius * math.cos(a), 3), round(radius * math.sin(a), 3)) for a in angles)


def _geometry(names, rng):
    return {
        "format": 1,
        "buses": [
            {"name": str(bus), "x": rng.uniform(0, 500), "y": rng.uniform(0, 500)} for bus in range(BUSES)
        ],
        "branches": [
            {"name": f"line{bus}", "kind": "line", "from": str(rng.randrange(bus)), "to": str(bus)}
            for bus in range(1, BUSES)
        ],
        "customers": [{"name": name, "bus": str(rng.randrange(BUSES)), "site": name} for name in names],
    }


def _copy_feeder(connection, number):
    shift = (number - 1) * SITES_PER_FEEDER

    def copy(table, where, **changes):
        columns = {column.name: column for column in table.c if column.name != "id"} | changes
        rows = select(*columns.values()).where(where).order_by(*table.primary_key)
        connection.execute(insert(table).from_select(list(columns), rows))

    feeders, sites, feeder_id = schema.feeders, schema.sites, literal(number)
    renamed = func.replace(sites.c.name, "-1", f"-{number}")
    copy(feeders, feeders.c.id == 1, name=literal(feeder_name(number)))
    copy(sites, sites.c.feeder_id == 1, name=renamed, feeder_id=feeder_id)
    copy(schema.trends, schema.trends.c.feeder_id == 1, feeder_id=feeder_id)
    for table in (schema.envelopes, schema.site_leases, schema.readings, schema.hours, schema.events):
        copy(table, table.c.site_id <= SITES_PER_FEEDER, site_id=table.c.site_id + shift)
    copy(
        schema.alerts,
        schema.alerts.c.feeder_id == 1,
        feeder_id=feeder_id,
        site_id=schema.alerts.c.site_id + shift,
    )
