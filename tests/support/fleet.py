"""Filling central's database through its own code, with no feeder model and no broker."""

from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import select

from gridfence_central.compliance.ledger import record_readings
from gridfence_central.dispatch import issuing, leasing
from gridfence_central.dispatch.holdings import Grant, Room
from gridfence_central.live import Offer
from gridfence_central.settings import ComplianceSettings, Settings
from gridfence_central.store import schema
from gridfence_central.store.fleet import Connected, lock_sites, register_feeder
from gridfence_shared.messages import Reading, Schedule
from gridfence_shared.polygon import Polygon

NOON = datetime(2026, 1, 15, 12, tzinfo=UTC)
MINUTE = timedelta(minutes=1)
RULES = ComplianceSettings()
SLOW_ON_POSTGRESQL = pytest.mark.parametrize(
    "database_url", ["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)], indirect=True
)
"""For tests whose time goes on allocation or on processes, and so need not run twice by default."""


def settings_for(database_url, feeder="high-street", study="study.toml", forecast=None, **keys):
    return Settings(
        database=database_url, feeder=[{"name": feeder, "study": study, "forecast": forecast}], **keys
    )


def box(export_kw, import_kw=3.0, kvar=2.0):
    return Polygon.box(-import_kw, export_kw, -kvar, kvar)


def room(polygons, start=NOON, fallback_kw=1.0, binding=None):
    """Half-hours from `start`. A number stands for `box` of it."""
    polygons = [p if isinstance(p, Polygon) else box(p) for p in polygons]
    starts = [start + 30 * MINUTE * index for index in range(len(polygons))]
    return Room(
        tuple(Grant(s, s + 30 * MINUTE, p, binding) for s, p in zip(starts, polygons, strict=True)),
        fallback_kw,
    )


def reading(start, p_kw, q_kvar=0.0, minutes=1, **fields):
    """`start` is an instant, or minutes after NOON."""
    start = start if isinstance(start, datetime) else NOON + start * MINUTE
    return Reading(start=start, end=start + minutes * MINUTE, p_kw=p_kw, q_kvar=q_kvar, **fields)


def add_feeder(store, name, sites, now=NOON, **columns):
    """`columns` are those of the feeders table. Each site is on a bus of its own name."""
    columns = {"v_min_pu": 0.95, "v_max_pu": 1.05, "customers": list(sites), **columns}
    with store.write() as connection:
        return register_feeder(
            connection, name, [Connected(site, site, 230.0) for site in sites], now, **columns
        )


def issue(store, rooms, now=NOON, rules=RULES):
    """`rooms` holds a `room` for each site name."""
    with store.write() as connection:
        sites = lock_sites(connection, schema.sites.c.name.in_(rooms))
        issuing.issue(connection, sites, {site.id: rooms[site.name] for site in sites}, rules, now)


def lease(store, regions, now=NOON, minutes=3, rules=RULES):
    """`regions` holds a polygon for each site name, or a number for `box` of it."""
    with store.write() as connection:
        sites = lock_sites(connection, schema.sites.c.name.in_(regions))
        polygons = {name: p if isinstance(p, Polygon) else box(p) for name, p in regions.items()}
        offers = {
            site.id: (Offer(polygons[site.name], 253.0, None), now + minutes * MINUTE) for site in sites
        }
        leasing.issue_leases(connection, sites, offers, rules, now)


def report(store, readings, now=NOON, rules=RULES):
    """`readings` holds a list for each site name. Returns how many were new."""
    with store.write() as connection:
        sites = lock_sites(connection, schema.sites.c.name.in_(readings))
        return record_readings(
            connection, sites, {site.id: readings[site.name] for site in sites}, rules, now
        )


def rows(store, table, *where):
    """Every row of a table, named as in the schema, in the order of its key."""
    table = schema.metadata.tables[table]
    with store.read() as connection:
        return connection.execute(select(table).where(*where).order_by(*table.primary_key)).all()


def site_row(store, name):
    return rows(store, "sites", schema.sites.c.name == name)[0]


def schedule_of(store, name):
    return Schedule.decode(
        rows(store, "schedules", schema.schedules.c.site_id == site_row(store, name).id)[0].payload
    )
