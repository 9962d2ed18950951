"""What a site may be using. Until it acknowledges its latest schedule, that includes the earlier ones."""

from dataclasses import dataclass, replace
from datetime import datetime

from pydantic import TypeAdapter

from gridfence_shared.polygon import Polygon


@dataclass(frozen=True, slots=True)
class Grant:
    """One interval's room as it was certified, before any curtailment."""

    start: datetime
    end: datetime
    polygon: Polygon
    binding: str | None = None
    flags: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Room:
    """Grants in time order, and the export that is allowed outside them."""

    grants: tuple[Grant, ...] = ()
    fallback_kw: float = 0.0

    def from_then_on(self, instant: datetime) -> "Room":
        return replace(self, grants=tuple(grant for grant in self.grants if grant.end > instant))

    def during(self, start: datetime, end: datetime) -> "Room":
        return replace(self, grants=tuple(g for g in self.grants if g.start < end and start < g.end))

    def regions(self, start: datetime, end: datetime) -> list[Polygon]:
        """Everywhere that a site with this room may be at some time in a period."""
        regions = [grant.polygon for grant in self.during(start, end).grants]
        if self.fallback_kw > 0:
            regions.append(Polygon(((0.0, 0.0), (self.fallback_kw, 0.0))))
        return regions

    def merged(self, other: "Room") -> "Room":
        """Room that holds both, so that a site that stays silent costs no more with every reissue."""
        spans: dict[tuple[datetime, datetime], Polygon] = {}
        for grant in (*self.grants, *other.grants):
            polygon = spans.setdefault((grant.start, grant.end), grant.polygon)
            if polygon != grant.polygon:
                spans[grant.start, grant.end] = Polygon.hull(polygon.vertices + grant.polygon.vertices)
        grants = tuple(Grant(*span, spans[span]) for span in sorted(spans))
        return Room(grants, max(self.fallback_kw, other.fallback_kw))


@dataclass(frozen=True, slots=True)
class Holding:
    latest: Room = Room()
    earlier: Room = Room()
    """Everything that the site might have been using when `latest` was issued."""
    format: int = 1

    def in_use(self, acknowledged: bool) -> Room:
        return self.latest if acknowledged else self.latest.merged(self.earlier)

    def reissued(self, room: Room, acknowledged: bool, now: datetime) -> "Holding":
        return Holding(room, self.in_use(acknowledged).from_then_on(now))

    def encode(self) -> str:
        return _HOLDING.dump_json(self).decode()

    @staticmethod
    def decode(text: str) -> "Holding":
        return _HOLDING.validate_json(text)


_HOLDING = TypeAdapter(Holding)
