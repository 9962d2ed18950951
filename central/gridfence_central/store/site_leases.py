"""The leases that sites have been issued."""

from collections.abc import Collection, Mapping
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, Connection, insert, select

from gridfence_central.compliance.verdicts import Leased
from gridfence_central.store.database import AnyRow
from gridfence_central.store.fleet import update_sites
from gridfence_central.store.schema import site_leases, sites
from gridfence_central.store.timeline import polygon_of
from gridfence_shared.messages import Lease

LONGEST_LEASE = timedelta(minutes=30)
"""Three of the longest cycle that a study may have. It bounds a search by the table's key."""

IS_LATEST = (
    (site_leases.c.site_id == sites.c.id)
    & (site_leases.c.expires_at == sites.c.lease_expires_at)
    & (site_leases.c.issued_at == sites.c.lease_issued_at)
)
"""Joins each site to the lease that it was issued last, which may have expired."""


def store_leases(connection: Connection, leases: Mapping[int, Lease]) -> None:
    """By site id. The caller holds the sites' rows."""
    rows = [
        {"site_id": site_id, "export_kw": max(p_kw for p_kw, _ in lease.vertices)}
        | {name: getattr(lease, name) for name in Lease.model_fields if name in site_leases.c}
        for site_id, lease in leases.items()
    ]
    if rows:
        connection.execute(insert(site_leases), rows)
    latest = {
        site_id: {"lease_issued_at": lease.issued_at, "lease_expires_at": lease.expires_at}
        for site_id, lease in leases.items()
    }
    update_sites(connection, latest)


def load_leases(
    connection: Connection, site_ids: Collection[int], start: datetime, end: datetime
) -> dict[int, list[Leased]]:
    """Those that touch a period, in order of issue. A site with none has an empty list."""
    c = site_leases.c
    query = select(c.site_id, c.issued_at, c.expires_at, c.vertices).where(
        c.site_id.in_(site_ids), c.expires_at > start, c.expires_at <= end + LONGEST_LEASE, c.issued_at < end
    )
    found: dict[int, list[Leased]] = {site_id: [] for site_id in site_ids}
    for site_id, issued_at, expires_at, vertices in connection.execute(query.order_by(c.issued_at)):
        found[site_id].append(Leased(issued_at, expires_at, polygon_of(vertices)))
    return found


def latest_leases(connection: Connection, which: ColumnElement[bool]) -> dict[int, Lease]:
    """The last lease of each of these sites, by id, expired or not."""
    query = select(sites.c.name, site_leases).join_from(sites, site_leases, IS_LATEST).where(which)
    return {row.site_id: _message(row) for row in connection.execute(query)}


def _message(row: AnyRow) -> Lease:
    """Unchecked, because it was checked before it was stored."""
    return Lease.model_construct(
        site=row.name,
        issued_at=row.issued_at,
        expires_at=row.expires_at,
        vertices=polygon_of(row.vertices).vertices,
        v_max_volts=row.v_max_volts,
        v_min_volts=row.v_min_volts,
    )
