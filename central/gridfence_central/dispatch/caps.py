"""Turning a site's room into its schedule, under any curtailments.

A cap only ever cuts a certified polygon, so it needs no allocation and works while runs are failing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

from gridfence_central.dispatch.holdings import Grant, Room
from gridfence_shared.messages import Envelope, Schedule
from gridfence_shared.polygon import HalfPlane, Polygon

CURTAILED = "curtailed by the operator"


@dataclass(frozen=True, slots=True)
class Cap:
    export_kw: float
    until: datetime


def schedule_for(site: str, room: Room, caps: Sequence[Cap], issued_at: datetime, now: datetime) -> Schedule:
    """Envelopes are split where a cap expires, so that it ends on time with no further message."""
    envelopes = (envelope for grant in room.grants for envelope in _envelopes(grant, caps))
    return Schedule.model_construct(
        site=site,
        issued_at=issued_at,
        fallback_export_kw=min([room.fallback_kw, *(cap.export_kw for cap in caps)]),
        envelopes=tuple(envelope for envelope in envelopes if envelope.end > now),
    )


def capped(polygon: Polygon, caps: Sequence[Cap]) -> Polygon:
    """What the lowest of `caps` leaves of a polygon."""
    biting_kw = [cap.export_kw for cap in caps if cap.export_kw < polygon.p_range_kw[1]]
    return _cut(polygon, min(biting_kw)) if biting_kw else polygon


def _envelopes(grant: Grant, caps: Sequence[Cap]) -> Iterator[Envelope]:
    biting = [cap for cap in caps if cap.export_kw < grant.polygon.p_range_kw[1]]
    cuts = sorted({grant.start, grant.end, *(c.until for c in biting if grant.start < c.until < grant.end)})
    for start, end in pairwise(cuts):
        polygon, binding, flags = grant.polygon, grant.binding, grant.flags
        if limits_kw := [cap.export_kw for cap in biting if cap.until >= end]:
            # The operator's reason stays in the audit record: it is not the site's business.
            polygon, binding, flags = _cut(polygon, min(limits_kw)), CURTAILED, (*flags, CURTAILED)
        # Unchecked, because the polygon was checked when it was certified and there are thousands.
        yield Envelope.model_construct(
            start=start, end=end, vertices=polygon.vertices, binding=binding, flags=flags or None
        )


def _cut(polygon: Polygon, export_kw: float) -> Polygon:
    inside = polygon.clip([HalfPlane(1.0, 0.0, export_kw)])
    vertices = inside.vertices if inside else ((0.0, 0.0),)
    return Polygon.hull((min(round(p, 9), export_kw), round(q, 9)) for p, q in vertices)
