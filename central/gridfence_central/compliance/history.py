"""Stored readings and events, as the values that judging works with."""

from datetime import datetime

from sqlalchemy import Connection, select

from gridfence_central.compliance.events import Event
from gridfence_central.compliance.verdicts import Judged, Verdict
from gridfence_central.store.database import AnyRow
from gridfence_central.store.schema import events, readings, sites


def load_readings(connection: Connection, site_id: int, start: datetime, end: datetime) -> list[Judged]:
    """The readings that start within a period, in order."""
    c = readings.c
    query = select(*(c[name] for name in Judged._fields))
    rows = connection.execute(
        query.where(c.site_id == site_id, c.start >= start, c.start < end).order_by(c.start)
    )
    return [Judged(*row)._replace(verdict=Verdict(row.verdict)) for row in rows]


def load_events(connection: Connection, verdict: Verdict) -> list[tuple[str, Event]]:
    """Every event of one kind with its site's name, in order of start."""
    query = select(sites.c.name, events).join_from(events, sites).where(events.c.verdict == verdict)
    return [(row.name, event_of(row)) for row in connection.execute(query.order_by(events.c.start, "name"))]


def event_of(row: AnyRow) -> Event:
    return Event(*(getattr(row, name) for name in Event._fields))._replace(verdict=Verdict(row.verdict))
