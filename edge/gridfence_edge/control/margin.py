"""Where to aim, so that noise and rounding do not take the site outside its limit."""

from functools import lru_cache

from gridfence_edge.control.clamp import half_planes
from gridfence_shared.polygon import ROUNDING_KVA, HalfPlane, Polygon

_LEAST_REACTIVE = 0.25  # Of the margin.
_MOST_AT_TIP = 2.0  # Margins of export that a tip may cost.


@lru_cache(maxsize=256)
def inset(polygon: Polygon, margin_kw: float, steered: bool) -> tuple[HalfPlane, ...]:
    """Each side moved in by `margin_kw` of real power, or by some reactive power where that can be set.

    The sides of a sharp tip would then meet far short of it, so there the margin tapers.
    """
    least = _LEAST_REACTIVE if steered else 0.0
    sides = tuple(
        HalfPlane(p, q, bound - margin_kw * max(abs(p), least)) for p, q, bound in half_planes(polygon)
    )
    inner = polygon.clip(sides) if steered else None
    if inner is None or len(inner.vertices) < 3:
        return sides
    (tip_kw, tip_kvar), (near_kw, near_kvar) = max(polygon.vertices), max(inner.vertices)
    if tip_kw - near_kw <= _MOST_AT_TIP * margin_kw + ROUNDING_KVA:
        return sides
    share = _MOST_AT_TIP * margin_kw / (tip_kw - near_kw)
    tip = tip_kw + share * (near_kw - tip_kw), tip_kvar + share * (near_kvar - tip_kvar)
    return half_planes(Polygon.hull((*inner.vertices, tip)))
