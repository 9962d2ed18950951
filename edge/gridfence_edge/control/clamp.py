"""The clamp: the cheapest point that lies in the envelope and that the devices can reach.

Reactive power is free, the battery comes next, and curtailment is last. That order makes a path through the
devices' real powers. Along each leg of the path one kind of device moves, so the (P, Q) that it reaches form
a convex set, and the answer lies in the first leg that meets the envelope.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from gridfence_edge.control.plant import Plant, Powers, within
from gridfence_shared.polygon import HalfPlane, Point, Polygon

_KNOTS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)  # Closer at the ends, where a rating's circle bends most.
_NEGLIGIBLE_KVA = 1e-6


@dataclass(frozen=True, slots=True)
class Target:
    point: Point
    powers_kw: Powers
    shortfall_kva: float = 0.0
    """How far the nearest reachable point lies outside the envelope."""


class _Leg(NamedTuple):
    start: Powers
    end: Powers
    reach: Polygon

    def powers_at(self, total_kw: float) -> Powers:
        span_kw = sum(self.end) - sum(self.start)
        fraction = (total_kw - sum(self.start)) / span_kw if abs(span_kw) > _NEGLIGIBLE_KVA else 0.0
        return _between(self.start, self.end, within(fraction, 0.0, 1.0))


@lru_cache(maxsize=256)
def half_planes(polygon: Polygon) -> tuple[HalfPlane, ...]:
    """The polygon's sides, those that limit export first."""
    return tuple(sorted(polygon.half_planes(), key=lambda plane: -plane.p))


def clamp(plant: Plant, envelope: Polygon, aims: Sequence[HalfPlane], wish_kvar: float = 0.0) -> Target:
    """The point to steer for. `wish_kvar` is the reactive power that the policy wants of the devices.

    `aims` are margins inside the envelope. They are met in order, each as far as the devices allow.
    """
    wish = plant.within_ac_limits([unit.wish_kw for unit in plant.units])
    least, most = _reactive_ends(plant, wish)
    wanted = (least[0], within(plant.rest[1] + wish_kvar, least[1], most[1]))
    sides = half_planes(envelope)
    if all(plane.excess(wanted) <= 0 for planes in (aims, sides) for plane in planes):
        return Target(wanted, wish)

    legs = list(_legs(plant, wish))
    if target := _cheapest(plant, legs, sides, aims, wanted):
        return target
    gap_kva, closest = min(_closest(leg.reach, envelope) for leg in legs)
    # Moved across the gap, the envelope touches the reach at just those points that are closest to it.
    dp, dq = (near - inside for near, inside in zip(closest, envelope.nearest(closest), strict=True))
    moved = [HalfPlane(p, q, bound + p * dp + q * dq + _NEGLIGIBLE_KVA) for p, q, bound in sides]
    target = _cheapest(plant, legs, moved, aims, wanted)
    assert target is not None, "the moved envelope holds a reachable point"
    return Target(target.point, target.powers_kw, gap_kva)


def _legs(plant: Plant, wish: Powers) -> Iterator[_Leg]:
    """The path outwards from the policy's wish, cheapest first."""
    units = plant.units
    all_sun = plant.within_ac_limits([u.wish_kw if u.is_battery else u.high_kw for u in units])
    charging = plant.within_ac_limits([u.low_kw if u.is_battery else u.wish_kw for u in units])
    discharging = plant.within_ac_limits([u.high_kw for u in units])
    curtailed = [u.low_kw for u in units]
    steps = ((wish, all_sun), (wish, charging), (all_sun, discharging), (charging, curtailed))
    for start, end in [step for step in steps if step[0] != step[1]] or steps[:1]:
        knots = _KNOTS if plant.is_steered else (0.0, 1.0)
        points = (point for knot in knots for point in _reactive_ends(plant, _between(start, end, knot)))
        yield _Leg(start, end, Polygon.hull(points))


def _cheapest(
    plant: Plant, legs: Sequence[_Leg], sides: Sequence[HalfPlane], aims: Sequence[HalfPlane], wanted: Point
) -> Target | None:
    best: tuple[tuple[float, float], Target] | None = None
    for leg in legs:
        if (region := leg.reach.clip(sides)) is None:
            continue
        point = _least_move(_towards(region, aims), wanted)
        missed = _missed(aims, point)
        if best is None or missed < best[0]:
            best = missed, Target(point, leg.powers_at(point[0] - plant.rest[0]))
        if not any(missed):
            break
    return best and best[1]


def _towards(region: Polygon, aims: Sequence[HalfPlane]) -> Polygon:
    """The part of `region` that comes closest to meeting each aim in turn."""
    if whole := region.clip(aims):
        return whole
    for aim in aims:
        shortfall = max(min(aim.excess(vertex) for vertex in region.vertices), 0.0)
        region = region.clip([HalfPlane(aim.p, aim.q, aim.bound + shortfall)]) or region
    return region


def _least_move(region: Polygon, wanted: Point) -> Point:
    """The point with the nearest real power and, of those, the nearest reactive power."""
    p_kw = within(wanted[0], *region.p_range_kw)
    column = region.clip((HalfPlane(1.0, 0.0, p_kw), HalfPlane(-1.0, 0.0, -p_kw))) or region
    return p_kw, within(wanted[1], *column.q_range_kvar)


def _missed(aims: Sequence[HalfPlane], point: Point) -> tuple[float, float]:
    """By how much `point` misses the aims on the export side, and then the others."""
    exporting = sum(max(aim.excess(point), 0.0) for aim in aims if aim.p > 0)
    other = sum(max(aim.excess(point), 0.0) for aim in aims if aim.p <= 0)
    return round(exporting, 4), round(other, 4)


def _closest(reach: Polygon, envelope: Polygon) -> tuple[float, Point]:
    """The gap between two sets that do not meet, and where in `reach` it is. It ends at some vertex."""
    point = min(reach.vertices, key=lambda vertex: max(s.excess(vertex) for s in half_planes(envelope)))
    pairs = [(point, envelope.nearest(point))]
    if math.dist(reach.nearest(pairs[0][1]), point) > _NEGLIGIBLE_KVA:  # Mutually nearest points are final.
        pairs += [(vertex, envelope.nearest(vertex)) for vertex in reach.vertices]
        pairs += [(reach.nearest(vertex), vertex) for vertex in envelope.vertices]
    return min((math.dist(*pair), pair[0]) for pair in pairs)


def _reactive_ends(plant: Plant, powers: Powers) -> tuple[Point, Point]:
    p_kw, reach = plant.rest[0] + sum(powers), plant.reactive_reach(powers)
    return (
        (p_kw, plant.rest[1] + sum(low for low, _ in reach)),
        (p_kw, plant.rest[1] + sum(high for _, high in reach)),
    )


def _between(start: Powers, end: Powers, fraction: float) -> Powers:
    return [a + fraction * (b - a) for a, b in zip(start, end, strict=True)]
