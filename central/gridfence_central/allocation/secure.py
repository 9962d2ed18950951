"""The secure method for one interval: targets, shares, polygons, and certification in AC."""

import logging

import numpy as np

from gridfence_central.allocation.geometry import (
    DECIMALS,
    as_polygons,
    as_region,
    box,
    simplify,
    support,
    use,
)
from gridfence_central.allocation.limits import Limits
from gridfence_central.allocation.outline import binding_limits, cut_to_shares
from gridfence_central.allocation.programme import SolverError
from gridfence_central.allocation.result import Certificate, IntervalAllocation
from gridfence_central.allocation.rows import MARGIN, Rows, inherited_stress
from gridfence_central.allocation.search import Finding, search
from gridfence_central.allocation.shares import divide, ideal_fractions
from gridfence_central.allocation.situation import Situation
from gridfence_central.allocation.targets import Kernel, choose_kernel, draw_back
from gridfence_central.allocation.terms import Terms
from gridfence_central.network.arrays import Complexes
from gridfence_central.study.file import Method

log = logging.getLogger(__name__)

_CANDIDATE_SPREADS = (0.15, 0.04)
_SPREAD_BEYOND_KERNEL = (0.9, 0.9, 0.7, 0.4, *[0.0] * 8)
"""For each attempt at certification: how much of the way from its centre to its shares a polygon may go."""
_ATTEMPTS_BY_TANGENTS = 6


def allocate_securely(situation: Situation, terms: Terms, method: Method) -> IntervalAllocation:
    if not situation.idle.converged.all():
        return _nothing(terms, Certificate(False, flags=("overloaded: the power flow does not converge",)))
    inherited = inherited_stress(situation)
    flags = overload_flags(situation.limits, inherited, "overloaded: other customers alone break")
    rows = Rows(situation, inherited)
    try:
        found = _certified_region(rows, terms, method) if inherited.converged else None
    except SolverError as error:
        log.warning("the allocation programme was not solved: %s", error)
        found = None
    if found is None:
        flags += ("no room: no larger envelopes could be certified",)
        return _nothing(terms, certificate(situation.limits, inherited, flags))
    kernel, region, finding = found
    cut = (kernel.core_low != terms.core_low) | (kernel.core_high != terms.core_high)
    if cut.any():
        flags += (f"cores shrunk: demand or firm export does not fit at {cut.sum()} of {len(cut)} sites",)
    limit = rows.limit
    return IntervalAllocation(
        as_polygons(region),
        binding_limits(
            region, rows.gradient, rows.room, terms, lambda row: situation.limits.describe(limit[row])
        ),
        tuple(np.minimum(terms.firm_export_kw, kernel.core_high.real).tolist()),
        certificate(situation.limits, finding, flags),
    )


def certificate(limits: Limits, finding: Finding, flags: tuple[str, ...]) -> Certificate:
    return Certificate(finding.converged, *limits.extremes(finding.stress), flags)


def overload_flags(limits: Limits, inherited: Finding, opening: str) -> tuple[str, ...]:
    broken = int((inherited.stress > 0).sum())
    if not broken:
        return ()
    more = f", and {broken - 1} more" if broken > 1 else ""
    return (f"{opening} the limit on {limits.describe(int(inherited.stress.argmax()))}{more}",)


def _certified_region(rows: Rows, terms: Terms, method: Method) -> tuple[Kernel, Complexes, Finding] | None:
    kernel = _best_kernel(rows, terms, method)
    low = np.where(terms.reactive, terms.low, terms.low.real + 1j * kernel.core_low.imag)
    high = np.where(terms.reactive, terms.high, terms.high.real + 1j * kernel.core_high.imag)
    rings, finding = box(low, high), None
    for attempt, spread in enumerate(_SPREAD_BEYOND_KERNEL):
        region = _polygons(rows, kernel, rings, terms, method, spread)
        finding = _search_within(rows, region, finding)
        if finding.is_within(rows.allowed):
            return kernel, region, finding
        rows.cut_off(finding, overshoot=0.2 * 2**attempt - 0.1)
        if not finding.converged or attempt >= _ATTEMPTS_BY_TANGENTS:
            kernel = kernel.scaled(0.7)
        kernel = draw_back(rows, terms, method, kernel)
        rings = as_region([polygon.vertices for polygon in as_polygons(region)])
    return None


def _search_within(rows: Rows, region: Complexes, before: Finding | None) -> Finding:
    """Each attempt lies within the one before, so a limit that was clear then needs no second search."""
    if before is None or not before.converged:
        return search(rows.situation, region, rows.allowed)
    doubtful = before.stress > rows.allowed - MARGIN / 2
    finding = search(rows.situation, region, rows.allowed, among=doubtful)
    finding.stress = np.where(doubtful, finding.stress, np.maximum(finding.stress, before.stress))
    return finding


def _best_kernel(rows: Rows, terms: Terms, method: Method) -> Kernel:
    """Alternate between the programme and new tangents, with ever finer candidates."""
    rows.cover(box(terms.low, terms.high), stride=3)
    kernel = choose_kernel(rows, terms, method, None, 0)
    for spread in _CANDIDATE_SPREADS:
        rows.cover(kernel.region)
        rows.refresh(kernel.region)
        kernel = choose_kernel(rows, terms, method, kernel, spread)
    return kernel


def _polygons(
    rows: Rows, kernel: Kernel, rings: Complexes, terms: Terms, method: Method, spread: float
) -> Complexes:
    """The vertices as they will be published: the kernels, and what the shares leave of `rings`."""
    inner = kernel.region
    if not spread:
        return np.round(inner, DECIMALS)
    centre = (kernel.core_low + kernel.core_high) / 4 + kernel.targets.mean(axis=0) / 2

    def cut(rings: Complexes, first_row: int) -> Complexes:
        gradient = rows.gradient[first_row:].astype(complex)
        fractions = ideal_fractions(gradient, method.shares)
        shares = divide(rows.room[first_row:], support(gradient, inner), fractions)
        shares = spread * shares + (1 - spread) * use(gradient, centre)
        return simplify(cut_to_shares(rings, gradient, shares, terms.reactive))

    rings = cut(rings, 0)
    # Rows that the kernels are far from may still cut the polygons around them.
    if added := rows.cover(np.hstack([rings, inner])):
        rings = cut(rings, -added)
    return np.round(np.hstack([rings, inner]), DECIMALS)


def _nothing(terms: Terms, certificate: Certificate) -> IntervalAllocation:
    count = len(terms.low)
    origins = as_polygons(np.zeros((count, 1), complex))
    return IntervalAllocation(origins, (certificate.flags[-1],) * count, (0.0,) * count, certificate)
