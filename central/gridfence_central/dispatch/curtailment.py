"""An operator's order to export less. It is in force as soon as its transaction commits."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection, insert, select, update

from gridfence_central.dispatch.issuing import issue
from gridfence_central.dispatch.leasing import reissue_leases
from gridfence_central.settings import ComplianceSettings
from gridfence_central.store import audit
from gridfence_central.store.fleet import NotFoundError, SiteRow, find_feeder, find_site, lock_sites
from gridfence_central.store.schema import curtailments, feeders, sites
from gridfence_shared.errors import InputError

_LONGEST = timedelta(days=366)
_MAX_REASON = 500
_MAX_EXPORT_KW = 1e6
_MAX_ID = 2**31 - 1


@dataclass(frozen=True, slots=True)
class Order:
    """A cap on the export of one site, or of each site on one feeder."""

    export_kw: float
    reason: str
    expires_at: datetime
    actor: str
    feeder: str | None = None
    site: str | None = None


def curtail(connection: Connection, order: Order, rules: ComplianceSettings, now: datetime) -> int:
    """Returns the curtailment's id."""
    reason = " ".join(order.reason.split())
    _check(order.export_kw, reason, order.expires_at, now)
    if order.site is not None and order.feeder is None:
        site = find_site(connection, order.site)
        feeder_id, site_id, subject = site.feeder_id, site.id, f"site {order.site}"
    elif order.feeder is not None and order.site is None:
        feeder_id, site_id, subject = find_feeder(connection, order.feeder), None, f"feeder {order.feeder}"
    else:
        raise InputError("curtailment", "it needs exactly one of a feeder and a site", "Name one.")
    terms = {"export_kw": order.export_kw, "reason": reason}
    add = insert(curtailments).values(
        feeder_id=feeder_id,
        site_id=site_id,
        actor=order.actor,
        created_at=now,
        expires_at=order.expires_at,
        **terms,
    )
    number: int = connection.execute(add.returning(curtailments.c.id)).scalar_one()
    detail = {"id": number, **terms, "expires_at": order.expires_at.isoformat()}
    audit.record(connection, now, order.actor, "curtail", subject, detail)
    reissue_leases(connection, _reissue(connection, feeder_id, site_id, rules, now), rules, now)
    return number


def lift(connection: Connection, number: int, actor: str, rules: ComplianceSettings, now: datetime) -> None:
    """End a curtailment early. Its room was never lent to others, so it returns at once."""
    names = feeders.c.name.label("feeder"), sites.c.name.label("site")
    joined = curtailments.join(feeders).outerjoin(sites, sites.c.id == curtailments.c.site_id)
    query = select(curtailments, *names).select_from(joined).where(curtailments.c.id == number)
    found = 0 < number <= _MAX_ID and connection.execute(query).first()
    if not found:
        raise NotFoundError(f"there is no curtailment {number}")
    if found.lifted_at is not None or found.expires_at <= now:
        return
    connection.execute(update(curtailments).where(curtailments.c.id == number).values(lifted_at=now))
    subject = f"site {found.site}" if found.site else f"feeder {found.feeder}"
    audit.record(connection, now, actor, "lift", subject, {"id": number})
    _reissue(connection, found.feeder_id, found.site_id, rules, now)


def _reissue(
    connection: Connection, feeder_id: int, site_id: int | None, rules: ComplianceSettings, now: datetime
) -> Sequence[SiteRow]:
    """Returns the sites, which stay locked."""
    which = sites.c.feeder_id == feeder_id if site_id is None else sites.c.id == site_id
    locked = lock_sites(connection, which & sites.c.retired_at.is_(None))
    issue(connection, locked, None, rules, now)
    return locked


def _check(export_kw: float, reason: str, expires_at: datetime, now: datetime) -> None:
    if not 0 <= export_kw <= _MAX_EXPORT_KW:
        raise InputError("export_kw", f"{export_kw} is not an export limit", "Give 0 or more kW.")
    if not 0 < len(reason) <= _MAX_REASON or not reason.isprintable():
        mend = f"Say why, in up to {_MAX_REASON} printable characters."
        raise InputError("reason", "it is missing or unfit for the audit record", mend)
    if expires_at.tzinfo is None or not now < expires_at <= now + _LONGEST:
        raise InputError(
            "expires_at", "it is not within the coming year", "Give a later time, with its zone."
        )
