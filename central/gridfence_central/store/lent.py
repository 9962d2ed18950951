"""How much export a feeder's leases add to its firm envelopes."""

from datetime import datetime

from sqlalchemy import Connection

from gridfence_central.store.schema import envelopes, site_leases, sites
from gridfence_central.store.site_leases import IS_LATEST
from gridfence_central.store.timeline import envelopes_at


def lent_kw(connection: Connection, feeder_id: int, now: datetime) -> list[float]:
    """For each site whose lease in force lets it export more than its firm envelope, how much more."""
    more_kw = site_leases.c.export_kw - envelopes.c.export_kw
    query = envelopes_at(now).join(site_leases, IS_LATEST).with_only_columns(more_kw)
    holders = sites.c.feeder_id == feeder_id, sites.c.retired_at.is_(None), sites.c.lease_expires_at > now
    widened = more_kw > 0, envelopes.c.vertices.is_not(None)  # No lease widens a fallback limit.
    return list(connection.scalars(query.where(*holders, *widened)))
