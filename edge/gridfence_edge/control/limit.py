"""The limit in force at an instant: the schedule's envelope with any lease, or else the fallback."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from gridfence_shared.messages import Schedule
from gridfence_shared.polygon import Polygon

_UNBOUNDED_KVA = 1e5
_ROUNDING_KW = 0.005


class Loan(NamedTuple):
    """What a lease lends, and for how much longer."""

    polygon: Polygon
    left_s: float


@dataclass(frozen=True, slots=True)
class Limit:
    polygon: Polygon
    """Where the site must be now."""
    aim: Polygon
    """The part of it that is still allowed by the time the devices have answered."""
    reason: str
    on_fallback: bool = False
    until: datetime | None = None
    """When the envelope or the fallback next changes."""
    loan: Loan | None = None
    """The lease that is part of `polygon`."""

    def and_also(self, other: "Limit") -> "Limit":
        """This limit, narrowed to suit `other` as well."""
        return replace(self, aim=_common(self.aim, other.aim))


def fallback_export_kw(schedule: Schedule | None, own_kw: float) -> float:
    return own_kw if schedule is None or schedule.fallback_export_kw is None else schedule.fallback_export_kw


def fallback_limit(export_kw: float, why: str) -> Limit:
    polygon = _export_only(export_kw)
    return Limit(polygon, polygon, f"fallback limit of {export_kw:g} kW: {why}", on_fallback=True)


def limit_in_force(
    schedule: Schedule | None, now: datetime, fallback_kw: float, lead_s: float, loan: Loan | None = None
) -> Limit:
    """The limit at `now`, aiming also at every limit that starts within `lead_s`.

    A lease widens an envelope to the hull of the two, but never the fallback.
    """
    if schedule is None:
        return fallback_limit(fallback_kw, "no schedule has been received")
    envelope = schedule.envelope_at(now)
    lasting = loan.polygon if loan and loan.left_s >= lead_s else None
    if envelope is None:
        later = next((each.start for each in schedule.envelopes if each.start > now), None)
        why = "the schedule has no envelope for now" if later else "the schedule has run out"
        present = fallback_limit(fallback_kw, why)
        polygon, aim, reason, until, loan = present.polygon, present.aim, present.reason, later, None
    else:
        polygon, until = widened(envelope.polygon, loan.polygon if loan else None), envelope.end
        aim = widened(envelope.polygon, lasting)
        reason = f"envelope set by {envelope.binding}" if envelope.binding else "envelope"
        reason = f"lease on top of the {reason}" if loan else reason
    horizon = now + timedelta(seconds=lead_s)
    if until is not None and until < horizon:
        for coming in _polygons_during(schedule, until, horizon, fallback_kw, lasting):
            aim = _common(aim, coming)
    return Limit(polygon, aim, reason, envelope is None, until, loan)


def widened(polygon: Polygon, lent: Polygon | None) -> Polygon:
    return polygon if lent is None or lent is polygon else _hull(polygon, lent)


def takes_export(before: Polygon, after: Polygon) -> bool:
    """Whether `after` allows less export than `before` did: at most, or at some reactive power."""
    exporting = [vertex for vertex in before.vertices if vertex[0] > 0]
    sides = [side for side in after.half_planes() if side.p > 0]
    losses_kw = [side.excess(vertex) for side in sides for vertex in exporting]
    return max([before.p_range_kw[1] - after.p_range_kw[1], *losses_kw]) > _ROUNDING_KW


def export_kw_at(polygon: Polygon, q_kvar: float) -> float:
    """The most real power allowed at `q_kvar`, or at the nearest reactive power that the polygon has."""
    low_kvar, high_kvar = polygon.q_range_kvar
    return (polygon.p_range_at(min(max(q_kvar, low_kvar), high_kvar)) or polygon.p_range_kw)[1]


def unattended_export_kw(schedule: Schedule | None, now: datetime | None, fallback_kw: float) -> float:
    """An export that stays allowed for ever, with nobody to follow the schedule or set reactive power."""
    envelopes = schedule.envelopes if schedule else ()
    remaining = (each.polygon for each in envelopes if now is None or each.end > now)
    return max(min([fallback_kw, *(export_kw_at(polygon, 0.0) for polygon in remaining)]), 0.0)


def _polygons_during(
    schedule: Schedule, start: datetime, end: datetime, fallback_kw: float, lent: Polygon | None
) -> Iterator[Polygon]:
    covered = start
    for envelope in schedule.envelopes_during(start, end):
        if envelope.start > covered:
            yield _export_only(fallback_kw)
        yield widened(envelope.polygon, lent)
        covered = envelope.end
    if covered < end:
        yield _export_only(fallback_kw)


@lru_cache(maxsize=256)
def _hull(first: Polygon, second: Polygon) -> Polygon:
    return Polygon.hull((*first.vertices, *second.vertices))


@lru_cache(maxsize=64)
def _common(first: Polygon, second: Polygon) -> Polygon:
    """What both allow. Where they share nothing, the one that exports less."""
    return first.intersection(second) or min(first, second, key=lambda polygon: polygon.p_range_kw[1])


@lru_cache(maxsize=64)
def _export_only(export_kw: float) -> Polygon:
    return Polygon.box(-_UNBOUNDED_KVA, export_kw, -_UNBOUNDED_KVA, _UNBOUNDED_KVA)
