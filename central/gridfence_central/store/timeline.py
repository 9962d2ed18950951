"""What each site was allowed at every moment. A new schedule replaces the future and keeps the past."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, Connection, Select, and_, bindparam, delete, insert, select

from gridfence_central.compliance.verdicts import Allowance
from gridfence_central.store.schema import FOREVER, envelopes, sites
from gridfence_shared.messages import Schedule
from gridfence_shared.polygon import Polygon

_Piece = dict[str, Any]
_ALLOWANCE = ("start", "end", "issued_at", "export_kw", "vertices")
_CONTENT = ("end", "export_kw", "vertices", "binding", "flags")


def load_timelines(
    connection: Connection, site_ids: Collection[int], start: datetime, end: datetime
) -> dict[int, list[Allowance]]:
    """The allowances that touch a period, in time order. A site with none has an empty list."""
    c = envelopes.c
    query = select(c.site_id, *(c[key] for key in _ALLOWANCE))
    query = query.where(c.site_id.in_(site_ids), c.end > start, c.start < end).order_by(c.site_id, c.end)
    timelines: dict[int, list[Allowance]] = {site_id: [] for site_id in site_ids}
    for site_id, *piece in connection.execute(query):
        timelines[site_id].append(_allowance(*piece))
    return timelines


def envelopes_at(instant: datetime | ColumnElement[datetime]) -> Select[Any]:
    """Each site's envelope at an instant, found by one step down the key."""
    later = envelopes.alias("later")
    end = (
        select(later.c.end).where(later.c.site_id == sites.c.id, later.c.end > instant).order_by(later.c.end)
    )
    found = and_(
        envelopes.c.site_id == sites.c.id, envelopes.c.end == end.limit(1).correlate(sites).scalar_subquery()
    )
    return select(envelopes).join_from(sites, envelopes, found).where(envelopes.c.start <= instant)


def timeline_of(schedule: Schedule) -> list[Allowance]:
    """A schedule that is never replaced, in force from its first envelope."""
    since = schedule.envelopes[0].start if schedule.envelopes else schedule.issued_at
    return [_allowance(*(piece[key] for key in _ALLOWANCE)) for piece in _pieces(0, schedule, since)]


def put_in_force(connection: Connection, schedules: Mapping[int, Schedule], now: datetime) -> datetime:
    """Replace these sites' futures, and return the earliest instant that this can have changed."""
    future: dict[int, list[_Piece]] = defaultdict(list)
    query = select(envelopes).where(envelopes.c.site_id.in_(schedules), envelopes.c.end > now)
    for row in connection.execute(query.order_by(envelopes.c.site_id, envelopes.c.end)).mappings():
        future[row["site_id"]].append(dict(row))

    removed: list[_Piece] = []
    added: list[_Piece] = []
    since = now
    for site_id, schedule in schedules.items():
        # With nothing to replace, a first schedule also speaks for the start of the present interval.
        start = now if future[site_id] else min([now, *(e.start for e in schedule.envelopes[:1])])
        stale, fresh = _difference(future[site_id], list(_pieces(site_id, schedule, start)), start)
        removed += stale
        added += fresh
        since = min(since, start)
    if removed:
        one = (envelopes.c.site_id == bindparam("site"), envelopes.c.end == bindparam("until"))
        keys = [{"site": piece["site_id"], "until": piece["end"]} for piece in removed]
        connection.execute(delete(envelopes).where(*one), keys)
    if added:
        connection.execute(insert(envelopes), added)
    return since


def polygon_of(vertices: list[list[float]]) -> Polygon:
    """From a stored `vertices` column."""
    return Polygon(tuple((p_kw, q_kvar) for p_kw, q_kvar in vertices))


def _allowance(
    start: datetime, end: datetime, issued_at: datetime, export_kw: float, vertices: list[list[float]] | None
) -> Allowance:
    return Allowance(start, end, issued_at, export_kw, None if vertices is None else polygon_of(vertices))


def _difference(old: list[_Piece], new: list[_Piece], now: datetime) -> tuple[list[_Piece], list[_Piece]]:
    """The rows to remove and to add. Most of a reissue repeats the last one, and is left alone."""
    wanted = {piece["start"]: piece for piece in new}
    stale, past = [], []
    for piece in old:
        since = max(piece["start"], now)
        if since in wanted and all(piece[key] == wanted[since][key] for key in _CONTENT):
            del wanted[since]
            continue
        stale.append(piece)
        if piece["start"] < now:
            past.append({**piece, "end": now})
    return stale, [*past, *wanted.values()]


def _pieces(site_id: int, schedule: Schedule, since: datetime) -> Iterator[_Piece]:
    """The schedule's envelopes, with its fallback in every gap and for ever after."""
    fallback = dict.fromkeys(envelopes.c.keys()) | {
        "site_id": site_id,
        "issued_at": schedule.issued_at,
        "export_kw": schedule.fallback_export_kw or 0.0,
    }
    for envelope in schedule.envelopes_during(since, FOREVER):
        if envelope.start > since:
            yield fallback | {"start": since, "end": envelope.start}
        powers_kw = [p_kw for p_kw, _ in envelope.vertices]
        yield fallback | {
            "start": max(envelope.start, since),
            "end": envelope.end,
            "export_kw": max(powers_kw),
            "import_kw": 0.0 - min(powers_kw),
            "vertices": [list(vertex) for vertex in envelope.vertices],
            "binding": envelope.binding,
            "flags": list(envelope.flags) if envelope.flags else None,
        }
        since = envelope.end
    yield fallback | {"start": since, "end": FOREVER}
