"""Issuing schedules: one transaction stores them, puts them in force and queues them for the broker."""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta

from sqlalchemy import Connection, select

from gridfence_central.compliance.ledger import rejudge
from gridfence_central.dispatch.caps import Cap, schedule_for
from gridfence_central.dispatch.holdings import Holding, Room
from gridfence_central.settings import ComplianceSettings
from gridfence_central.store.database import upsert
from gridfence_central.store.fleet import SiteRow, is_acknowledged, update_sites
from gridfence_central.store.schema import curtailments, schedules
from gridfence_central.store.timeline import put_in_force
from gridfence_shared.messages import Schedule


def load_holdings(connection: Connection, site_ids: Collection[int]) -> dict[int, Holding]:
    """Of the sites that have ever been issued a schedule."""
    query = select(schedules.c.site_id, schedules.c.holding).where(schedules.c.site_id.in_(site_ids))
    return {row.site_id: Holding.decode(row.holding) for row in connection.execute(query)}


def issue(
    connection: Connection,
    sites: Sequence[SiteRow],
    rooms: Mapping[int, Room] | None,
    rules: ComplianceSettings,
    now: datetime,
) -> None:
    """Give locked sites their `rooms`, or with None the room they have, under the curtailments in force.

    A site that would be sent what it already has is left alone, and its acknowledgement stands.
    """
    caps = caps_by_site(connection, sites, now)
    query = select(schedules).where(schedules.c.site_id.in_([site.id for site in sites]))
    stored = {row.site_id: row for row in connection.execute(query)}
    issued: dict[int, Schedule] = {}
    rows, changes = [], {}
    for site in sites:
        last = stored.get(site.id)
        holding = Holding.decode(last.holding) if last else Holding()
        room = (holding.latest if rooms is None else rooms[site.id]).from_then_on(now)
        schedule = schedule_for(site.name, room, caps[site.id], site.issued_at or now, now)
        if last and room == holding.latest and schedule.encode() == last.payload:
            continue
        schedule = issued[site.id] = schedule.model_copy(update={"issued_at": _next_issue(site, now)})
        holding = holding.reissued(room, is_acknowledged(site), now)
        rows.append({"site_id": site.id, "payload": schedule.encode(), "holding": holding.encode()})
        changes[site.id] = {"issued_at": schedule.issued_at, "unacked_since": site.unacked_since or now}
    if not issued:
        return
    insert = upsert(connection, schedules)
    replaced = {name: insert.excluded[name] for name in ("payload", "holding")}
    connection.execute(insert.on_conflict_do_update(index_elements=["site_id"], set_=replaced), rows)
    update_sites(connection, changes)
    since = put_in_force(connection, issued, now)
    rejudge(connection, [site for site in sites if site.id in issued], since, rules, now)


def _next_issue(site: SiteRow, now: datetime) -> datetime:
    """Whole seconds, which any gateway can echo, and later than the last even if the clock has stepped."""
    issued_at = now.replace(microsecond=0)
    return issued_at if site.issued_at is None else max(issued_at, site.issued_at + timedelta(seconds=1))


def caps_by_site(connection: Connection, sites: Sequence[SiteRow], now: datetime) -> dict[int, list[Cap]]:
    """The curtailments in force, by site id."""
    c = curtailments.c
    nearby = c.feeder_id.in_({site.feeder_id for site in sites}) | c.site_id.in_([site.id for site in sites])
    rows = connection.execute(
        select(curtailments).where(nearby, c.expires_at > now, c.lifted_at.is_(None))
    ).all()
    return {
        site.id: [
            Cap(row.export_kw, row.expires_at)
            for row in rows
            if row.site_id == site.id or (row.site_id is None and row.feeder_id == site.feeder_id)
        ]
        for site in sites
    }
