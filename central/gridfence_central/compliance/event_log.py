"""Keeping the stored events true as readings arrive. An event keeps its id as it grows."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from sqlalchemy import Connection, bindparam, delete, insert, select, update

from gridfence_central.compliance.events import EVENTFUL, Event, join_events
from gridfence_central.compliance.history import event_of, load_readings
from gridfence_central.compliance.totals import MAX_WINDOW
from gridfence_central.compliance.verdicts import Judged, Verdict
from gridfence_central.store.alerts import Kind, raise_alerts
from gridfence_central.store.fleet import SiteRow
from gridfence_central.store.schema import FOREVER, events


def add_to_events(
    connection: Connection,
    sites: Sequence[SiteRow],
    added: Mapping[int, Sequence[Judged]],
    gap_s: float,
    now: datetime,
) -> None:
    """Join newly stored readings to their sites' events."""
    starts = {site: r.start for site, new in added.items() for r in reversed(new) if r.verdict in EVENTFUL}
    if not starts:
        return
    known = _events_since(connection, starts, min(starts.values()) - timedelta(seconds=gap_s))
    edits = _Edits()
    for site in sites:
        if site.id in starts:
            edits.replace(site, known[site.id], join_events(added[site.id], gap_s, known[site.id].values()))
    edits.apply(connection, now)


def rebuild_events(
    connection: Connection, site: SiteRow, since: datetime, gap_s: float, now: datetime
) -> None:
    """Join a site's readings afresh, because those that end after `since` may have changed verdict."""
    reach = since - MAX_WINDOW
    known = _events_since(connection, [site.id], reach - timedelta(seconds=gap_s))[site.id]
    # Each verdict is read back to the start of its own earliest event here, so as to split no other.
    first = {v: min([reach, *(e.start for e in known.values() if e.verdict is v)]) for v in EVENTFUL}
    stored = load_readings(connection, site.id, min(first.values()), FOREVER)
    edits = _Edits()
    edits.replace(
        site, known, join_events((r for r in stored if r.start >= first.get(r.verdict, FOREVER)), gap_s)
    )
    edits.apply(connection, now)


def _events_since(
    connection: Connection, site_ids: Collection[int], since: datetime
) -> dict[int, dict[int, Event]]:
    """By site id, then by event id."""
    found: dict[int, dict[int, Event]] = defaultdict(dict)
    for row in connection.execute(
        select(events).where(events.c.site_id.in_(site_ids), events.c.end >= since)
    ):
        found[row.site_id][row.id] = event_of(row)
    return found


@dataclass
class _Edits:
    """Changes to many sites' events, gathered so that each kind takes one statement."""

    removed: list[int] = field(default_factory=list)
    changed: list[dict[str, object]] = field(default_factory=list)
    opened: list[tuple[SiteRow, Event]] = field(default_factory=list)

    def replace(self, site: SiteRow, old: Mapping[int, Event], new: Sequence[Event]) -> None:
        unchanged = set(old.values()) & set(new)
        spare = {number: event for number, event in sorted(old.items()) if event not in unchanged}
        for event in (event for event in new if event not in unchanged):
            number = next((number for number, earlier in spare.items() if _overlap(earlier, event)), None)
            if number is None:
                self.opened.append((site, event))
            else:
                self.changed.append({"event": number, **event._asdict()})
                del spare[number]
        self.removed += spare

    def apply(self, connection: Connection, now: datetime) -> None:
        if self.removed:
            connection.execute(delete(events).where(events.c.id.in_(self.removed)))
        if self.changed:
            connection.execute(update(events).where(events.c.id == bindparam("event")), self.changed)
        if self.opened:
            connection.execute(insert(events), [{"site_id": s.id, **e._asdict()} for s, e in self.opened])
        causes: dict[int, dict[int, str]] = defaultdict(dict)
        for site, event in self.opened:
            if event.verdict is Verdict.BREACH:
                causes[site.feeder_id][site.id] = (
                    f"{site.name} went {event.peak_excess_kva:.2f} kVA outside its limits"
                    f" from {event.start:%Y-%m-%dT%H:%M:%SZ}"
                )
        for feeder_id, messages in causes.items():
            raise_alerts(connection, Kind.BREACH, feeder_id, messages, now)


def _overlap(one: Event, other: Event) -> bool:
    return one.verdict == other.verdict and one.start < other.end and other.start < one.end
