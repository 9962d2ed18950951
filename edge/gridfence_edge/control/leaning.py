"""Leaning away from a side of the envelope, for what is in doubt and for what a reporting window owes.

An envelope can be a long thin wedge. Seeking the point of it that best meets such a wish would throw the site
from one end to the other for a trifle. So a step is kept in proportion to what it makes up.
"""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from gridfence_edge.control.clamp import Target, half_planes
from gridfence_edge.control.estimate import Demand
from gridfence_edge.control.plant import Plant
from gridfence_edge.control.window import Window
from gridfence_shared.polygon import HalfPlane, Point, Polygon

_ROUNDS = 4
_PROPORTION = 3.0  # The longest step, as a multiple of what it makes up.
_NEGLIGIBLE_KVA = 1e-4
_SLANT = 0.3  # Below this, a side's normal has too little of one power for that power to matter.


class Leanings(NamedTuple):
    wishes: Sequence[HalfPlane] = ()
    """These are weighed against each other, and never take the site outside its envelope."""
    debts: Sequence[HalfPlane] = ()
    """These must be met for the window's mean to end inside."""


def doubts(plant: Plant, target: Target, demand: Demand, envelope: Polygon) -> list[HalfPlane]:
    """The clamp works with the least demand and the most sun, which is the safe side only for export."""
    pairs = zip(plant.units, target.powers_kw, strict=True)
    hoped_kw = sum(max(kw - unit.measured_kw, 0.0) for unit, kw in pairs if not unit.is_battery)
    doubt_kw = demand.high_kw - demand.low_kw + hoped_kw
    return [HalfPlane(p, q, bound + p * doubt_kw) for p, q, bound in half_planes(envelope) if p < 0]


def for_window(window: Window, envelope: Polygon, demand: Demand, peak: Point, cycle_s: float) -> Leanings:
    """Repay a past cycle's excursion, and keep a reserve for one in which the load goes or peaks."""
    no_load, peak_load = (demand.high_kw, demand.kvar), (demand.low_kw - peak[0], demand.kvar - peak[1])
    sides = half_planes(envelope)
    # A reserve against the peak is kept only where reactive power can make it, which costs nothing.
    surprises = [(no_load, peak_load) if abs(side.q) > _SLANT else (no_load,) for side in sides]
    return Leanings(
        [window.repaying(side, each, cycle_s) for side, each in zip(sides, surprises, strict=True)],
        [window.repaying(side, (), cycle_s) for side in sides],
    )


def lean(point: Point, envelope: Polygon, leanings: Leanings, steered: bool) -> Point:
    """`point` after leaning. Only a debt of export may take it outside, through the opposite side."""
    if near := _nearby(point, envelope, [*leanings.wishes, *leanings.debts], steered):
        return near
    for _ in range(_ROUNDS):
        steps = [step for wish in leanings.wishes if (step := _step(point, wish, steered))] or [(0.0, 0.0)]
        point = point[0] + fmean(p for p, _ in steps), point[1] + fmean(q for _, q in steps)
    point = envelope.nearest(point)
    if near := _nearby(point, envelope, leanings.debts, steered):
        return near
    point = envelope.nearest(_meet(point, [debt for debt in leanings.debts if debt.p <= 0], steered))
    return _meet(point, [debt for debt in leanings.debts if debt.p > 0], steered)


def _nearby(point: Point, envelope: Polygon, planes: Sequence[HalfPlane], steered: bool) -> Point | None:
    """The nearest point of the envelope that meets every plane, unless it is out of all proportion."""
    excess = max((plane.excess(point) for plane in planes), default=0.0)
    if excess <= _NEGLIGIBLE_KVA:
        return point
    fixed_q = () if steered else (HalfPlane(0.0, 1.0, point[1]), HalfPlane(0.0, -1.0, -point[1]))
    region = envelope.clip([*planes, *fixed_q])
    return region.nearest(point) if region and region.distance_kva(point) <= _PROPORTION * excess else None


def _meet(point: Point, planes: Sequence[HalfPlane], steered: bool) -> Point:
    for plane in planes:
        if step := _step(point, plane, steered):
            point = point[0] + step[0], point[1] + step[1]
    return point


def _step(point: Point, plane: HalfPlane, steered: bool) -> Point | None:
    """The shortest move into `plane`, in real power alone where reactive power cannot be set."""
    excess = plane.excess(point)
    if excess <= _NEGLIGIBLE_KVA or not (steered or abs(plane.p) > _SLANT):
        return None
    return (-excess * plane.p, -excess * plane.q) if steered else (-excess / plane.p, 0.0)
