"""Judging one reading against what was in force during its window."""

import cmath
import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum
from itertools import accumulate, pairwise
from typing import NamedTuple

from gridfence_central.settings import ComplianceSettings
from gridfence_shared.polygon import HalfPlane, Point, Polygon

_UNLIMITED_KVA = 1e7


class Verdict(StrEnum):
    COMPLIANT = "compliant"
    BREACH = "breach"
    UNAVOIDABLE = "unavoidable"
    FALLBACK = "fallback"
    NO_DATA = "no_data"


@dataclass(frozen=True, slots=True)
class Allowance:
    """What one site was allowed over a span: an envelope, or with no `polygon`, a fallback export limit."""

    start: datetime
    end: datetime
    issued_at: datetime
    export_kw: float
    polygon: Polygon | None


class Leased(NamedTuple):
    """The region that one lease lends to a site."""

    issued_at: datetime
    expires_at: datetime
    polygon: Polygon


class Judged(NamedTuple):
    """A reading with its verdict. The excesses are zero unless it is a breach or unavoidable."""

    start: datetime
    end: datetime
    p_kw: float
    q_kvar: float
    verdict: Verdict
    excess_kw: float
    excess_kva: float
    leased_kw: float = 0.0
    """Export beyond the most that the firm envelope allows, as far as a lease allowed it."""


def judge(
    start: datetime,
    end: datetime,
    p_kw: float,
    q_kvar: float | None,
    timeline: Sequence[Allowance],
    rules: ComplianceSettings,
    leases: Sequence[Leased] = (),
) -> Judged:
    """Judge the means of one window. With no `q_kvar`, the site is given the most favourable one.

    `timeline` is in time order, and reaches back at least the grace period before `start`. `leases` are in
    order of issue.
    """
    point = (p_kw, q_kvar or 0.0)
    region, under_envelope = allowed_region(start, end, timeline, rules)
    firm_kw = region.p_range_kw[1]
    if leases and not region.contains(point):
        region, _ = allowed_region(start, end, timeline, rules, leases)
    leased_kw = max(min(p_kw, region.p_range_kw[1]) - firm_kw, 0.0)
    if q_kvar is None:
        low_kw, high_kw = region.p_range_kw
        region = Polygon.box(low_kw, high_kw, 0.0, 0.0)
    excess_kva = region.distance_kva(point)
    if excess_kva <= rules.tolerance_kva or excess_kva <= rules.tolerance_share * region.p_range_kw[1]:
        verdict = Verdict.COMPLIANT if under_envelope else Verdict.FALLBACK
        return Judged(start, end, *point, verdict, 0.0, 0.0, leased_kw)
    verdict = Verdict.UNAVOIDABLE if _demand_explains(point, region, rules) else Verdict.BREACH
    low_kw, high_kw = region.p_range_at(point[1]) or region.p_range_kw
    excess_kw = max(p_kw - high_kw, low_kw - p_kw, 0.0)
    return Judged(start, end, *point, verdict, excess_kw, excess_kva, leased_kw)


def allowed_region(
    start: datetime,
    end: datetime,
    timeline: Sequence[Allowance],
    rules: ComplianceSettings,
    leases: Sequence[Leased] = (),
) -> tuple[Polygon, bool]:
    """Every mean that a compliant site could report, and whether an envelope was in force for any of it.

    A site that spends shares w of a window in convex sets A has its mean in the Minkowski sum of w A.
    """
    grace = timedelta(seconds=rules.grace_s)
    first = bisect_right(timeline, start - grace, key=lambda allowance: allowance.end)
    last = bisect_right(timeline, end, key=lambda allowance: allowance.start)
    nearby = timeline[first:last]
    under_envelope = any(a.polygon and a.start < end and start < a.end for a in nearby)
    offers = list(_offers(nearby, start - grace, end, grace, rules.default_export_kw))
    offers += _lent(leases, start, end, grace)
    cuts = sorted({start, end, *(t for offer in offers for t in offer[:2] if start < t < end)})
    shares: dict[Polygon, float] = {}
    for since, until in pairwise(cuts):
        region = _hull([region for opens, closes, region in offers if opens <= since < closes])
        shares[region] = shares.get(region, 0.0) + (until - since) / (end - start)
    return _weighted_sum(shares), under_envelope


def _offers(
    timeline: Sequence[Allowance], since: datetime, until: datetime, grace: timedelta, default_kw: float
) -> Iterator[tuple[datetime, datetime, Polygon]]:
    """Each region with the span in which it may be used, which outlasts its own by the grace period."""
    for allowance in timeline:
        if allowance.start > since:
            yield since, allowance.start + grace, _export_only(default_kw)
        if allowance.issued_at > allowance.start + grace:  # A first schedule cannot bind before it exists.
            yield allowance.start, allowance.issued_at + grace, _export_only(default_kw)
        yield allowance.start, allowance.end + grace, allowance.polygon or _export_only(allowance.export_kw)
        since = allowance.end
    if since < until:
        yield since, until, _export_only(default_kw)


def _lent(
    leases: Sequence[Leased], start: datetime, end: datetime, grace: timedelta
) -> Iterator[tuple[datetime, datetime, Polygon]]:
    """A replacement takes time to arrive, so it has the grace period. An expiry is known, and has none."""
    first = bisect_right(leases, start - grace, key=lambda lease: lease.issued_at)
    last = bisect_right(leases, end, key=lambda lease: lease.issued_at)
    for index in range(max(first - 1, 0), last):
        issued_at, until, polygon = leases[index]
        if index + 1 < len(leases):
            until = min(until, leases[index + 1].issued_at + grace)
        if until > start:
            yield issued_at, until, polygon


def _export_only(export_kw: float) -> Polygon:
    far = _UNLIMITED_KVA
    return Polygon(((-far, -far), (export_kw, -far), (export_kw, far), (-far, far)))


def _hull(regions: Sequence[Polygon]) -> Polygon:
    if len(set(regions)) == 1:
        return regions[0]
    return Polygon.hull(vertex for region in regions for vertex in region.vertices)


def _weighted_sum(shares: dict[Polygon, float]) -> Polygon:
    """From the sum of the least vertices, walk every region's edges in order of direction."""
    if len(shares) == 1:
        return next(iter(shares))
    corner, edges = 0j, []
    for region, share in shares.items():
        corner += share * complex(*min(region.vertices))
        ring = [complex(*vertex) for vertex in region.vertices]
        edges += [share * (b - a) for a, b in pairwise([*ring, ring[0]])]
    walk = accumulate(sorted(edges, key=_direction), initial=corner)
    return Polygon.hull((point.real, point.imag) for point in list(walk)[:-1])


def _direction(edge: complex) -> tuple[bool, float]:
    """Anticlockwise from just past straight down, as a ring's edges run from its least vertex."""
    returning = (edge.real, edge.imag) < (0.0, 0.0)
    return returning, cmath.phase(-edge if returning else edge)


def _demand_explains(point: Point, region: Polygon, rules: ComplianceSettings) -> bool:
    """Whether ordinary demand, added to an allowed point with no export, could have brought the site here.

    Central cannot see behind the meter, so a battery that charges from the grid looks the same.
    """
    cosine = rules.demand_power_factor
    sine = math.sqrt(1 - cosine**2)
    less_demand = [
        HalfPlane(p, q, p * point[0] + q * point[1] + rules.tolerance_kva)
        for p, q in ((-sine, cosine), (-sine, -cosine), (-1.0, 0.0))
    ]
    return region.clip([*less_demand, HalfPlane(1.0, 0.0, 0.0)]) is not None
