"""Issuing new envelopes while sites may still be using older ones.

Room that is to move from one site to another is given up at once, but is handed over only when the old
polygon is released. So the new polygons are cut until any mix of old and new is safe.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridfence_central.allocation.areas import divide_rows
from gridfence_central.allocation.certificates import certificate, flag_worst
from gridfence_central.allocation.checks import GUARD, NO_WORSE
from gridfence_central.allocation.geometry import DECIMALS, as_polygons, as_region, box, gathered, support
from gridfence_central.allocation.guarantee import Examination, Guarantee
from gridfence_central.allocation.outline import cut_to_shares
from gridfence_central.allocation.power_factor import within_power_factor
from gridfence_central.allocation.result import IntervalAllocation
from gridfence_central.allocation.rows import LEAST_ROOM, Rows
from gridfence_central.allocation.search import Finding
from gridfence_central.allocation.terms import Terms
from gridfence_central.network.arrays import Complexes, Reals
from gridfence_shared.polygon import Polygon

_ATTEMPTS = 4
_SOLVER_NOISE = 5e-6
_ORIGIN = Polygon(((0.0, 0.0),))
_SAME_KVA = 2 * 10**-DECIMALS
_HELD_BACK = "room that other sites have not yet released"


def hand_over(
    guarantee: Guarantee, terms: Terms, wanted: IntervalAllocation, reserved: Sequence[Sequence[Polygon]]
) -> IntervalAllocation:
    """As much of `wanted` as is safe beside each site's `reserved` polygons."""
    old = [Polygon.hull([(0, 0), *(v for each in polygons for v in each.vertices)]) for polygons in reserved]
    if all(_holds(new, before) for new, before in zip(wanted.polygons, old, strict=True)):
        return wanted
    if not guarantee.checks:
        return wanted
    polygons, finding, flags = _beside_old(guarantee, terms, wanted, old)
    flags = wanted.certificate.flags + flags
    cores = as_polygons(box(terms.core_low, terms.core_high))
    if cut := sum(
        _holds(a, core) and not _holds(b, core)
        for a, b, core in zip(wanted.polygons, polygons, cores, strict=True)
    ):
        flags += (f"cores shrunk: {cut} sites wait for room that others have not yet released",)
    less = [
        b.p_range_kw[1] < a.p_range_kw[1] - _SAME_KVA for a, b in zip(wanted.polygons, polygons, strict=True)
    ]
    return IntervalAllocation(
        polygons,
        tuple(
            _HELD_BACK if is_less else reason for reason, is_less in zip(wanted.binding, less, strict=True)
        ),
        tuple(map(_firm_export_kw, polygons, cores, wanted.firm_export_kw or ())),
        replace(certificate(guarantee.limits, finding, flags), held_back=polygons != wanted.polygons),
    )


def _beside_old(
    guarantee: Guarantee, terms: Terms, wanted: IntervalAllocation, old: Sequence[Polygon]
) -> tuple[tuple[Polygon, ...], Finding, tuple[str, ...]]:
    held = as_region([polygon.vertices for polygon in old])
    guarantee, inherited = guarantee.judge(held)
    flags: tuple[str, ...] = ("reserved: the power flow does not converge within envelopes still in use",)
    if inherited.worst.converged:
        opening = "reserved: envelopes still in use can break"
        flags = flag_worst(
            guarantee.limits, inherited.worst.stress, guarantee.excess(inherited) > NO_WORSE, opening
        )
        checks = [
            Rows(check.situation, _allowed_beside(check.allowed, found.stress))
            for check, found in zip(guarantee.checks, inherited.findings, strict=True)
        ]
        if found := _cut_until_safe(guarantee, checks, inherited, terms, wanted, held):
            return *found, flags
    # What lies in both the old and the new polygon adds nothing to the old.
    overlaps = (new.intersection(before) or _ORIGIN for new, before in zip(wanted.polygons, old, strict=True))
    return within_power_factor(tuple(overlaps), terms), inherited.worst, flags


def _allowed_beside(allowed: Reals, reserved: Reals) -> Reals:
    """Each issue may become the next one's reservation, so a tolerance must not be granted afresh."""
    a_little_more = (reserved + NO_WORSE).clip(allowed, allowed + GUARD)
    return np.asarray(np.maximum(a_little_more, reserved + _SOLVER_NOISE))


def _cut_until_safe(
    guarantee: Guarantee,
    checks: Sequence[Rows],
    inherited: Examination,
    terms: Terms,
    wanted: IntervalAllocation,
    held: Complexes,
) -> tuple[tuple[Polygon, ...], Finding] | None:
    region, polygons = as_region([polygon.vertices for polygon in wanted.polygons]), wanted.polygons
    cores, allowed = box(terms.core_low, terms.core_high), [rows.allowed for rows in checks]
    may_slant = terms.reactive | terms.has_own_reactive  # Only a rectangle keeps its core when cut square.
    for attempt in range(_ATTEMPTS + 1):
        both = np.hstack([region, held])
        examination = guarantee.examine(both, allowed, may_stop=True)
        if guarantee.accepts(examination, allowed, inherited):
            return polygons, examination.worst
        for rows, finding in zip(checks, examination.findings, strict=True):
            if attempt == 0:
                rows.cover(both)
                rows.refresh(held)
            rows.cut_off(finding, overshoot=0.1 * attempt**2)
        areas, rings = divide_rows(checks, terms, held), []
        for sites, gradient, room, *_ in areas:
            tiers = [each[sites] for each in (held, cores, region)]
            shares = _rationed_shares(gradient, room - LEAST_ROOM, tiers)
            rings.append(cut_to_shares(region[sites], gradient, shares, may_slant[sites]))
        polygons = as_polygons(np.round(gathered(rings, [area.sites for area in areas]), DECIMALS))
        polygons = within_power_factor(polygons, terms)
        region = as_region([polygon.vertices for polygon in polygons])
    return None


def _rationed_shares(gradient: Complexes, room: Reals, tiers: Sequence[Complexes]) -> Reals:
    """The first tier's use of each row, and then as much of each later tier's as fits, pro rata."""
    shares = support(gradient, tiers[0])
    for tier in tiers[1:]:
        more = np.maximum(support(gradient, tier) - shares, 0)
        fits = (room - shares.sum(axis=1)) / np.maximum(more.sum(axis=1), 1e-300)
        shares = shares + more * fits.clip(0, 1)[:, None]
    return shares


def _holds(outer: Polygon, inner: Polygon) -> bool:
    return all(outer.contains(vertex, _SAME_KVA) for vertex in inner.vertices)


def _firm_export_kw(polygon: Polygon, core: Polygon, wanted_kw: float) -> float:
    if not wanted_kw or all(polygon.contains((wanted_kw, q), _SAME_KVA) for q in core.q_range_kvar):
        return wanted_kw
    _, reach_kw = polygon.p_range_over(*core.q_range_kvar) or (0.0, 0.0)
    return min(wanted_kw, max(reach_kw, 0.0))
