"""Issuing leases to sites, reissuing them, and knowing which of them a site may still be using."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

from sqlalchemy import Connection, select

from gridfence_central.compliance.ledger import rejudge
from gridfence_central.compliance.verdicts import Leased
from gridfence_central.dispatch.caps import capped
from gridfence_central.dispatch.issuing import caps_by_site
from gridfence_central.live.cycle import Offer
from gridfence_central.settings import ComplianceSettings
from gridfence_central.store.fleet import SiteRow
from gridfence_central.store.schema import EPOCH, FOREVER, sites
from gridfence_central.store.site_leases import latest_leases, load_leases, store_leases
from gridfence_shared.messages import Lease

_MILLISECOND = timedelta(milliseconds=1)
_CLOCK_SLACK = timedelta(seconds=1)
"""Readings end on whole seconds, by a clock that is not central's."""
_SILENT_CYCLES = 2
"""Early in a cycle, a site that is well was last heard from a little over one cycle ago."""


def issue_leases(
    connection: Connection,
    locked: Sequence[SiteRow],
    offers: Mapping[int, tuple[Offer, datetime]],
    rules: ComplianceSettings,
    now: datetime,
) -> dict[int, Lease]:
    """Store each site id's offer until its expiry, under the curtailments in force."""
    offered = [site for site in locked if site.id in offers]
    caps, leases = caps_by_site(connection, offered, now), {}
    # Read afresh, since the caller may have issued schedules after it locked the rows.
    query = select(sites.c.id, sites.c.issued_at).where(sites.c.id.in_([site.id for site in offered]))
    scheduled_at = {row.id: row.issued_at for row in connection.execute(query)}
    for site in offered:
        offer, expires_at = offers[site.id]
        # Later than the last, and than a schedule that would end it, even if the clock has stepped back.
        last = max(site.lease_issued_at or EPOCH, scheduled_at[site.id] or EPOCH)
        issued_at = max(now - (now - EPOCH) % _MILLISECOND, last + _MILLISECOND)
        if issued_at < expires_at:
            leases[site.id] = Lease(
                site=site.name,
                issued_at=issued_at,
                expires_at=expires_at,
                vertices=capped(offer.polygon, caps[site.id]).vertices,
                v_max_volts=offer.v_max_volts,
                v_min_volts=offer.v_min_volts,
            )
    store_leases(connection, leases)
    rejudge(connection, [site for site in offered if site.id in leases], now, rules, now)
    return leases


def reissue_leases(
    connection: Connection, locked: Sequence[SiteRow], rules: ComplianceSettings, now: datetime
) -> None:
    """Replace unexpired leases by what the curtailments leave of them.

    One that is under its cap is replaced too. The site may have missed it and hold a larger one, and a
    gateway gives up any lease that is older than a schedule which takes export away.
    """
    running = sites.c.id.in_([site.id for site in locked]) & (sites.c.lease_expires_at > now)
    offers = {
        site_id: (Offer(lease.polygon, lease.v_max_volts, lease.v_min_volts), lease.expires_at)
        for site_id, lease in latest_leases(connection, running).items()
    }
    issue_leases(connection, locked, offers, rules, now)


def held_leases(connection: Connection, rows: Sequence[SiteRow], now: datetime) -> dict[int, list[Leased]]:
    """By site id: the unexpired leases, and any others that the site has not been seen to give up."""
    groups: dict[datetime, list[int]] = {}
    for site in rows:
        if site.lease_expires_at and site.lease_expires_at > (since := _given_up_until(site, now)):
            groups.setdefault(since, []).append(site.id)
    held: dict[int, list[Leased]] = {}
    for since, site_ids in groups.items():
        held |= load_leases(connection, site_ids, since, FOREVER)
    return held


def is_unattended(site: SiteRow, cycle_s: float, now: datetime) -> bool:
    """Whether the gateway is silent, or reports that it is not in control of its devices."""
    return now - _given_up_until(site, now) > timedelta(seconds=_SILENT_CYCLES * cycle_s)


def is_stranded(site: SiteRow, cycle_s: float, now: datetime) -> bool:
    """Whether the site was left unattended under a lease, whose limit its inverter may keep."""
    holds_one = site.lease_expires_at and site.lease_expires_at > _given_up_until(site, now)
    return bool(holds_one) and is_unattended(site, cycle_s, now)


def leased_sites(connection: Connection, feeder_id: int) -> Sequence[SiteRow]:
    """Those of a feeder that have ever had a lease."""
    query = select(sites).where(sites.c.feeder_id == feeder_id, sites.c.lease_expires_at.is_not(None))
    return connection.execute(query).all()


def _given_up_until(site: SiteRow, now: datetime) -> datetime:
    """Leases that expired by this instant are known to be out of use."""
    # A gateway that has left its devices at a firm limit says so after its last reading.
    has_parked = (site.status, site.status_reason) == ("offline", "stopped") and (
        site.status_at + _CLOCK_SLACK >= (site.heard_at or EPOCH)
    )
    in_control_at: datetime = (site.in_control_at or EPOCH) + _CLOCK_SLACK
    return now if has_parked or site.retired_at else min(in_control_at, now)
