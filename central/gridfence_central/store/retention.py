"""Removing what has outlived its retention, a little at a time so that ingest is never held up."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from sqlalchemy import Connection, delete, func, select

from gridfence_central.compliance.totals import floor_hour
from gridfence_central.settings import RetentionSettings
from gridfence_central.store import schema
from gridfence_central.store.fleet import SiteRow, lock_sites, update_sites
from gridfence_central.store.schema import EPOCH, sites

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
    locked = lock_sites(connection, sites.c.id.in_(site_ids))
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
    _prune_leases(connection, locked, before(keep.leases_days or keep.readings_days))
    return True


def _prune_leases(connection: Connection, locked: Sequence[SiteRow], cutoff: datetime) -> None:
    """A site may be using its last leases until it is seen to be in control again, so those stay."""
    c, pruned = schema.site_leases.c, {}
    for site in (site for site in locked if site.lease_expires_at):
        until = cutoff if site.retired_at else min(cutoff, site.in_control_at or EPOCH)
        expired = c.site_id == site.id, c.expires_at <= until
        if latest := connection.scalar(select(func.max(c.expires_at)).where(*expired)):
            connection.execute(delete(schema.site_leases).where(*expired))
            pruned[site.id] = {"leases_pruned_until": latest}
    update_sites(connection, pruned)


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
