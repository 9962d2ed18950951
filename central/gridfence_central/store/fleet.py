"""Feeders and their sites: finding, locking and registering them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, bindparam, select, update

from gridfence_central.store.database import AnyRow, upsert
from gridfence_central.store.schema import feeders, sites
from gridfence_shared.messages import ReactiveRange

SiteRow = AnyRow


class NotFoundError(LookupError):
    """No feeder, site or record has that name or number."""


@dataclass(frozen=True, slots=True)
class Connected:
    """A site, and where it joins its feeder."""

    name: str
    bus: str | None = None
    nominal_volts: float | None = None


def find_feeder(connection: Connection, name: str) -> int:
    # PostgreSQL refuses even to compare text that holds a NUL.
    found = name.isprintable() and connection.scalar(select(feeders.c.id).where(feeders.c.name == name))
    if not found:
        raise NotFoundError(f"there is no feeder {name!r}")
    return int(found)


def find_site(connection: Connection, name: str) -> SiteRow:
    found = name.isprintable() and connection.execute(select(sites).where(sites.c.name == name)).first()
    if not found:
        raise NotFoundError(f"there is no site {name!r}")
    return found


def lock_sites(connection: Connection, which: ColumnElement[bool]) -> Sequence[SiteRow]:
    """Whoever changes a site's readings or envelopes holds its row. One order rules out deadlock."""
    query = select(sites).where(which).order_by(sites.c.id).with_for_update(key_share=True)
    return connection.execute(query).all()


def update_sites(connection: Connection, changes: Mapping[int, Mapping[str, object]]) -> None:
    """Set the same columns of many sites, by id."""
    if changes:
        rows = [{"site": site_id, **values} for site_id, values in changes.items()]
        connection.execute(update(sites).where(sites.c.id == bindparam("site")), rows)


def is_acknowledged(site: SiteRow) -> bool:
    """Whether the site is known to hold its latest schedule, and no other."""
    return bool(site.acked_issued_at == site.issued_at)


def reactive_of(site: SiteRow) -> ReactiveRange | None:
    return ReactiveRange.model_validate(site.reactive) if site.reactive else None


def unacknowledged(connection: Connection, feeder_id: int) -> frozenset[int]:
    silent = sites.c.feeder_id == feeder_id, sites.c.unacked_since.is_not(None)
    return frozenset(connection.scalars(select(sites.c.id).where(*silent)))


def register_feeder(
    connection: Connection, name: str, connected: Sequence[Connected], now: datetime, **columns: object
) -> int:
    """Make the database agree with a feeder's study. Sites that have left it are retired, never deleted."""
    described = {"state": None, "state_at": None, **columns}
    insert = upsert(connection, feeders).values(name=name, **described)
    connection.execute(insert.on_conflict_do_update(index_elements=["name"], set_=described))
    feeder_id = find_feeder(connection, name)

    names = {site.name for site in connected}
    known = lock_sites(connection, (sites.c.feeder_id == feeder_id) | sites.c.name.in_(names))
    left = [site.id for site in known if site.name not in names and site.retired_at is None]
    update_sites(connection, {site_id: {"retired_at": now} for site_id in left})

    insert = upsert(connection, sites).values(feeder_id=feeder_id, added_at=now)
    moved = {key: insert.excluded[key] for key in ("feeder_id", "bus", "nominal_volts", "retired_at")}
    rows = [{"name": site.name, "bus": site.bus, "nominal_volts": site.nominal_volts} for site in connected]
    if rows:
        connection.execute(insert.on_conflict_do_update(index_elements=["name"], set_=moved), rows)
    return feeder_id


def ask_for_run(connection: Connection, feeder_id: int) -> None:
    """Seen by whichever instance owns the feeder."""
    connection.execute(
        update(feeders).where(feeders.c.id == feeder_id).values(wanted_runs=feeders.c.wanted_runs + 1)
    )
