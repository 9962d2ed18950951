"""Removing what has outlived its retention, a little at a time so that ingest is never held up."""

from datetime import datetime, timedelta

from sqlalchemy import Connection, delete, select

from gridfence_central.compliance.totals import floor_hour
from gridfence_central.settings import RetentionSettings
from gridfence_central.store import schema
from gridfence_central.store.fleet import lock_sites, update_sites
from gridfence_central.store.schema import sites

_SITES_PER_STEP = 50


def prune_some(connection: Connection, keep: RetentionSettings, now: datetime) -> bool:
    """One short step. False means that there is nothing more to do until the next hour."""

    def before(days: float) -> datetime:
        return floor_hour(now - timedelta(days=days))

    cutoff, history = before(keep.readings_days), before(keep.history_days)
    behind = sites.c.pruned_until.is_(None) | (sites.c.pruned_until < cutoff)
    site_ids = connection.scalars(select(sites.c.id).where(behind).limit(_SITES_PER_STEP)).all()
    if not site_ids:
        _prune_records(connection, cutoff, before(keep.runs_days), history, now)
        return False
    lock_sites(connection, sites.c.id.in_(site_ids))
    readings, envelopes, hours, events = schema.readings, schema.envelopes, schema.hours, schema.events
    # The oldest reading that is still accepted may need an envelope that ended within its grace period.
    envelopes_cutoff = min(before(keep.envelopes_days), cutoff - timedelta(hours=1))
    for table, expired in (
        (readings, (readings.c.start < cutoff) & (readings.c.end <= cutoff)),
        (envelopes, envelopes.c.end <= envelopes_cutoff),
        (hours, hours.c.start < history),
        (events, events.c.end <= history),
    ):
        connection.execute(delete(table).where(table.c.site_id.in_(site_ids), expired))
    update_sites(connection, {site_id: {"pruned_until": cutoff} for site_id in site_ids})
    return True


def _prune_records(
    connection: Connection, readings_cutoff: datetime, runs_cutoff: datetime, history: datetime, now: datetime
) -> None:
    every_feeder = select(schema.feeders.c.id)  # Lets the database use keys that start with the feeder.
    for table, expired in (
        (schema.trends, schema.trends.c.at < readings_cutoff),
        (schema.runs, schema.runs.c.at < runs_cutoff),
        (schema.forecasts, schema.forecasts.c.end < now),
        (schema.curtailments, schema.curtailments.c.expires_at < history),
        (schema.alerts, schema.alerts.c.cleared_at < history),
    ):
        connection.execute(delete(table).where(table.c.feeder_id.in_(every_feeder), expired))
