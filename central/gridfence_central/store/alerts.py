"""Alerts. Each is raised once, and stays open until its cause has gone."""

import logging
from collections.abc import Container, Mapping
from datetime import datetime
from enum import StrEnum

from sqlalchemy import Connection, insert, select, update

from gridfence_central.store.schema import alerts

log = logging.getLogger(__name__)

Causes = Mapping[int, str] | Mapping[None, str]
"""A message for each site id, or under None for the feeder as a whole."""


class Kind(StrEnum):
    BREACH = "breach"
    OFFLINE = "offline"
    REFUSED = "schedule_refused"
    VOLTAGE_MODEL = "voltage_model"
    RUN_FAILED = "run_failed"
    BROKER_LOST = "broker_lost"
    CONSTRAINED = "feeder_constrained"
    LEASES_SUSPENDED = "leases_suspended"
    LEASES_UNDELIVERED = "leases_undelivered"
    SHORT_TERM_LIMITS = "short_term_limits"
    TEN_MINUTE_MEANS = "ten_minute_means"
    VOLTAGE_DOUBTED = "voltage_doubted"


def raise_alerts(connection: Connection, kind: Kind, feeder_id: int, causes: Causes, now: datetime) -> None:
    """Raise those that are not open already."""
    if not causes:
        return
    already = _open(connection, kind, feeder_id)
    rows = [{"site_id": site, "message": message} for site, message in causes.items() if site not in already]
    if rows:
        connection.execute(insert(alerts).values(kind=kind, feeder_id=feeder_id, raised_at=now), rows)
        more = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
        log.warning("%s%s", rows[0]["message"], more)


def clear_alerts(
    connection: Connection, kind: Kind, feeder_id: int, lasting: Container[object], now: datetime
) -> None:
    """Clear all but those of the sites that are `lasting`."""
    if gone := [alert for site, alert in _open(connection, kind, feeder_id).items() if site not in lasting]:
        connection.execute(update(alerts).where(alerts.c.id.in_(gone)).values(cleared_at=now))


def set_alerts(connection: Connection, kind: Kind, feeder_id: int, causes: Causes, now: datetime) -> None:
    """Make a feeder's open alerts of one kind exactly `causes`."""
    clear_alerts(connection, kind, feeder_id, causes, now)
    raise_alerts(connection, kind, feeder_id, causes, now)


def _open(connection: Connection, kind: Kind, feeder_id: int) -> dict[int | None, int]:
    query = select(alerts.c.site_id, alerts.c.id).where(
        alerts.c.cleared_at.is_(None), alerts.c.feeder_id == feeder_id, alerts.c.kind == kind
    )
    return {row.site_id: row.id for row in connection.execute(query)}
