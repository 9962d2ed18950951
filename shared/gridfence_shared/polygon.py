"""Convex polygons in the plane of real and reactive power. Export and injection are positive.

Plain floats rather than arrays: an envelope has about ten vertices, and at that size a gateway's
control loop is quicker and smaller without numpy.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

Point = tuple[float, float]
"""(p_kw, q_kvar)"""

EPSILON_KVA = 1e-9
ROUNDING_KVA = 1e-3
"""How far a vertex may be out of line and still count as convex: files give power to the watt."""


class HalfPlane(NamedTuple):
    """The points with `p * p_kw + q * q_kvar <= bound`."""

    p: float
    q: float
    bound: float

    def excess(self, point: Point) -> float:
        return self.p * point[0] + self.q * point[1] - self.bound


@dataclass(frozen=True, slots=True)
class Polygon:
    """A non-empty convex set: a polygon with anticlockwise vertices, a segment or a point.

    The constructor trusts its vertices. Use `checked` for a ring from outside, or `hull` for loose points.
    """

    vertices: tuple[Point, ...]

    @classmethod
    def hull(cls, points: Iterable[Sequence[float]]) -> "Polygon":
        ordered = sorted({(float(p), float(q)) for p, q in points})
        if not ordered:
            raise ValueError("a polygon needs at least one vertex")
        ring = _chain(ordered)[:-1] + _chain(ordered[::-1])[:-1]
        # The direction of a vanishingly short edge is noise, and would give a wild half-plane.
        distinct = [b for a, b in _edges(ring) if math.dist(a, b) > EPSILON_KVA]
        return cls(tuple(distinct[-1:] + distinct[:-1] or ordered[:1]))

    @classmethod
    def checked(cls, vertices: Sequence[Point]) -> "Polygon":
        """The polygon with this ring, or a `ValueError` if the ring is not convex and anticlockwise."""
        if not all(math.isfinite(p) and math.isfinite(q) for p, q in vertices):
            raise ValueError("vertices must be finite numbers")
        hull = cls.hull(vertices)
        area = _signed_area(vertices)
        slack = ROUNDING_KVA * sum(math.dist(a, b) for a, b in _edges(hull.vertices))
        dents = set(vertices).difference(hull.vertices)
        if abs(abs(area) - hull.area) > slack or any(hull._depth(dent) > ROUNDING_KVA for dent in dents):
            raise ValueError("the polygon is not convex")
        if area < -slack:
            raise ValueError("the vertices run clockwise, and must run anticlockwise")
        return hull

    @classmethod
    def box(cls, p_min_kw: float, p_max_kw: float, q_min_kvar: float, q_max_kvar: float) -> "Polygon":
        return cls.hull((p, q) for p in (p_min_kw, p_max_kw) for q in (q_min_kvar, q_max_kvar))

    @property
    def area(self) -> float:
        return _signed_area(self.vertices)

    @property
    def p_range_kw(self) -> tuple[float, float]:
        return min(p for p, _ in self.vertices), max(p for p, _ in self.vertices)

    @property
    def q_range_kvar(self) -> tuple[float, float]:
        return min(q for _, q in self.vertices), max(q for _, q in self.vertices)

    def half_planes(self) -> list[HalfPlane]:
        """Half-planes with unit normals, whose intersection is this set."""
        if len(self.vertices) > 2:
            return [_left_of(a, b) for a, b in _edges(self.vertices)]
        a, b = self.vertices[0], self.vertices[-1]
        p, q, _ = _left_of(a, b) if a != b else (1.0, 0.0, 0.0)
        return [
            HalfPlane(x, y, max(x * a[0] + y * a[1], x * b[0] + y * b[1]))
            for x, y in ((p, q), (-q, p), (-p, -q), (q, -p))
        ]

    def nearest(self, point: Point) -> Point:
        """The point of this set that is closest to `point`."""
        edges = list(_edges(self.vertices))
        if len(edges) > 2 and all(_turn(a, b, point) >= 0 for a, b in edges):
            return point
        return min((_foot(a, b, point) for a, b in edges), key=lambda foot: math.dist(foot, point))

    def distance_kva(self, point: Point) -> float:
        """How far outside `point` lies; zero inside."""
        return math.dist(self.nearest(point), point)

    def contains(self, point: Point, tolerance_kva: float = EPSILON_KVA) -> bool:
        return self.distance_kva(point) <= tolerance_kva

    def clip(self, planes: Iterable[HalfPlane]) -> "Polygon | None":
        """What remains inside all of `planes`, or None if nothing does."""
        ring: Sequence[Point] = self.vertices
        for plane in planes:
            ring = _cut(ring, plane)
            if not ring:
                return None
        return self if ring is self.vertices else Polygon.hull(ring)

    def intersection(self, other: "Polygon") -> "Polygon | None":
        return self.clip(other.half_planes())

    def p_range_at(self, q_kvar: float) -> tuple[float, float] | None:
        """The real powers allowed at one reactive power, or None if there are none."""
        line = self.clip((HalfPlane(0.0, 1.0, q_kvar), HalfPlane(0.0, -1.0, -q_kvar)))
        return None if line is None else line.p_range_kw

    def p_range_over(self, q_min_kvar: float, q_max_kvar: float) -> tuple[float, float] | None:
        """The real powers allowed at every reactive power in a range. By convexity its ends decide."""
        first, last = self.p_range_at(q_min_kvar), self.p_range_at(q_max_kvar)
        if first is None or last is None:
            return None
        low_kw, high_kw = max(first[0], last[0]), min(first[1], last[1])
        return (low_kw, high_kw) if low_kw <= high_kw else None

    def _depth(self, point: Point) -> float:
        return min(math.dist(_foot(a, b, point), point) for a, b in _edges(self.vertices))


def _edges(ring: Sequence[Point]) -> Iterator[tuple[Point, Point]]:
    return pairwise((*ring, *ring[:1]))


def _turn(a: Point, b: Point, c: Point) -> float:
    """Positive where `c` is left of the line from `a` to `b`."""
    return (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])


def _signed_area(ring: Sequence[Point]) -> float:
    return sum(_turn(ring[0], a, b) for a, b in pairwise(ring[1:])) / 2


def _chain(ordered: Sequence[Point]) -> list[Point]:
    """One side of the hull, by Andrew's monotone chain."""
    chain: list[Point] = []
    for point in ordered:
        while len(chain) > 1 and _turn(chain[-2], chain[-1], point) <= 0:
            chain.pop()
        chain.append(point)
    return chain


def _left_of(a: Point, b: Point) -> HalfPlane:
    length = math.dist(a, b)
    p, q = (b[1] - a[1]) / length, (a[0] - b[0]) / length
    return HalfPlane(p, q, p * a[0] + q * a[1])


def _between(a: Point, b: Point, fraction: float) -> Point:
    fraction = min(max(fraction, 0.0), 1.0)
    return a[0] + fraction * (b[0] - a[0]), a[1] + fraction * (b[1] - a[1])


def _foot(a: Point, b: Point, point: Point) -> Point:
    """The point of the segment from `a` to `b` that is closest to `point`."""
    dp, dq = b[0] - a[0], b[1] - a[1]
    squared = dp * dp + dq * dq
    return _between(a, b, ((point[0] - a[0]) * dp + (point[1] - a[1]) * dq) / squared) if squared else a


def _cut(ring: Sequence[Point], plane: HalfPlane) -> Sequence[Point]:
    excesses = [plane.excess(vertex) for vertex in ring]
    if max(excesses) <= EPSILON_KVA:
        return ring
    kept: list[Point] = []
    for (a, b), (over_a, over_b) in zip(_edges(ring), pairwise([*excesses, excesses[0]]), strict=True):
        if over_a <= EPSILON_KVA:
            kept.append(a)
        if min(over_a, over_b) < -EPSILON_KVA and max(over_a, over_b) > EPSILON_KVA:
            kept.append(_between(a, b, over_a / (over_a - over_b)))
    return kept
