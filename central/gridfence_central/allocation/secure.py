"""The secure method for one interval: targets, shares, polygons, and certification in AC."""

import logging
from collections.abc import Sequence

import numpy as np

from gridfence_central.allocation.areas import Area, divide_rows, note_tight
from gridfence_central.allocation.certificates import certificate, inherited_flags
from gridfence_central.allocation.geometry import (
    DECIMALS,
    as_polygons,
    as_region,
    box,
    gathered,
    simplify,
    support,
)
from gridfence_central.allocation.guarantee import Examination, Guarantee
from gridfence_central.allocation.outline import binding_names, binding_rows, cut_to_shares
from gridfence_central.allocation.own_reactive import own_reactive_flags
from gridfence_central.allocation.power_factor import AT_THE_LIMIT, held_by_power_factor, within_power_factor
from gridfence_central.allocation.programme import SolverError
from gridfence_central.allocation.result import Certificate, IntervalAllocation
from gridfence_central.allocation.rows import Rows
from gridfence_central.allocation.shares import divide, ideal_fractions
from gridfence_central.allocation.targets import Kernel, choose_kernel, draw_back
from gridfence_central.allocation.terms import Terms
from gridfence_central.network.arrays import Complexes, Indices
from gridfence_central.study.file import Method
from gridfence_shared.polygon import Polygon

log = logging.getLogger(__name__)

_ROUNDS = ((0.15, 0.5), (0.04, 0.0))
"""After the first: the spread of the candidates in radians, and how far areas reach into one another."""
_SPREAD_BEYOND_KERNEL = (0.9, 0.9, 0.7, 0.4, *[0.0] * 12)
"""For each attempt at certification: how much of the way from its centre to its shares a polygon may go."""
_ATTEMPTS_BY_TANGENTS = 6
_ATTEMPTS_AFRESH = 2
_SURPRISE = 2e-3
"""After an excess this large, drawing back would lose much, and so the kernels are chosen again."""


def allocate_securely(guarantee: Guarantee, terms: Terms, method: Method) -> IntervalAllocation:
    if not guarantee.checks:
        return _nothing(terms, Certificate(False, flags=("overloaded: the power flow does not converge",)))
    limits = guarantee.limits
    flags = inherited_flags(limits, guarantee.inherited, guarantee.is_inherited_fault)
    checks = [Rows(check.situation, check.allowed) for check in guarantee.checks]
    try:
        found = _certified(guarantee, checks, terms, method)
    except SolverError as error:
        log.warning("the allocation programme was not solved: %s", error)
        found = None
    if found is None:
        flags += ("no room: no larger envelopes could be certified",)
        origins = np.zeros((len(terms.low), 1), complex)
        return _nothing(terms, certificate(limits, guarantee.examine(origins).worst, flags))
    kernel, polygons, examination = found
    region = as_region([polygon.vertices for polygon in polygons])
    cut = (kernel.core_low != terms.core_low) | (kernel.core_high != terms.core_high)
    if cut.any():
        flags += (f"cores shrunk: demand or firm export does not fit at {cut.sum()} of {len(cut)} sites",)
    flags += own_reactive_flags(region, terms)
    binding = _binding(checks, terms, region)
    names = binding_names(binding, terms, limits.describe)
    is_held = held_by_power_factor(kernel.targets[0], terms) & (binding >= 0)
    return IntervalAllocation(
        polygons,
        tuple(name + AT_THE_LIMIT if held else name for name, held in zip(names, is_held, strict=True)),
        tuple(np.minimum(terms.firm_export_kw, kernel.core_high.real).tolist()),
        certificate(limits, examination.worst, flags),
    )


def estimate(
    guarantee: Guarantee, terms: Terms, method: Method, is_rough: bool = False
) -> tuple[Kernel, Indices]:
    """The kernels before certification, and the limit that binds each site, or -1 for none."""
    checks = [Rows(check.situation, check.allowed) for check in guarantee.checks]
    kernel = _best_kernel(checks, terms, method, () if is_rough else _ROUNDS)
    return kernel, _binding(checks, terms, kernel.region)


def _certified(
    guarantee: Guarantee, checks: Sequence[Rows], terms: Terms, method: Method
) -> tuple[Kernel, tuple[Polygon, ...], Examination] | None:
    kernel, region = _best_kernel(checks, terms, method), None
    for attempt, spread in enumerate(_SPREAD_BEYOND_KERNEL):
        rings = _rings(terms, kernel, region)
        vertices = _vertices(checks, kernel, rings, terms, method, spread)
        polygons = within_power_factor(as_polygons(vertices), terms)
        region = as_region([polygon.vertices for polygon in polygons])
        examination = guarantee.examine(region, may_stop=True)
        if guarantee.accepts(examination):
            return kernel, polygons, examination
        excess = 0.0
        for rows, finding in zip(checks, examination.findings, strict=True):
            excess = max(excess, (finding.stress - rows.allowed).max())
            rows.cut_off(finding, overshoot=0.2 * 2 ** min(attempt, _ATTEMPTS_BY_TANGENTS) - 0.1)
        if excess == 0 or not examination.worst.converged or attempt >= _ATTEMPTS_BY_TANGENTS:
            kernel = kernel.scaled(0.7)
        elif excess > _SURPRISE and attempt < _ATTEMPTS_AFRESH:
            kernel, region = _next_kernel(checks, terms, method, kernel, _ROUNDS[0][0]), None
            continue
        areas = divide_rows(checks, terms, kernel.region)
        parts = [draw_back(area, terms.only(area.sites), method, kernel.only(area.sites)) for area in areas]
        kernel = Kernel.joined(parts, [area.sites for area in areas])
    return None


def _best_kernel(
    checks: Sequence[Rows], terms: Terms, method: Method, rounds: Sequence[tuple[float, float]] = _ROUNDS
) -> Kernel:
    """Alternate between the programme and new tangents, with ever finer candidates."""
    for rows in checks:
        rows.cover(box(terms.low, terms.high), stride=3)
    kernel = _next_kernel(checks, terms, method, None, 0)
    for spread, reach in rounds:
        for rows in checks:
            rows.cover(kernel.region)
            rows.refresh(kernel.region)
        kernel = _next_kernel(checks, terms, method, kernel, spread, reach)
    return kernel


def _next_kernel(
    checks: Sequence[Rows],
    terms: Terms,
    method: Method,
    last: Kernel | None,
    spread: float,
    reach: float = 0.0,
) -> Kernel:
    areas = divide_rows(checks, terms, last.region if last else None, reach)
    chosen = [
        choose_kernel(area, terms.only(area.sites), method, last and last.only(area.sites), spread)
        for area in areas
    ]
    note_tight(checks, areas, [tight for _, tight in chosen])
    return Kernel.joined([kernel for kernel, _ in chosen], [area.sites for area in areas])


def _rings(terms: Terms, kernel: Kernel, last: Complexes | None) -> Complexes:
    """The most that each polygon may be: its connection, or the `last` attempt.

    Without reactive control it is a rectangle, which must not pass a tip that holds more Q than it does.
    """
    most_kw = np.where(kernel.ends[0, 0].imag < kernel.wide_low.imag, kernel.targets[0].real, terms.high.real)
    low = np.where(terms.reactive, terms.low, terms.low.real + 1j * kernel.wide_low.imag)
    high = np.where(terms.reactive, terms.high, most_kw + 1j * kernel.wide_high.imag)
    if last is None:
        return box(low, high)
    afresh, others = np.flatnonzero(terms.has_own_reactive), np.flatnonzero(~terms.has_own_reactive)
    return gathered([box(low, high)[afresh], last[others]], [afresh, others]) if len(afresh) else last


def _vertices(
    checks: Sequence[Rows], kernel: Kernel, rings: Complexes, terms: Terms, method: Method, spread: float
) -> Complexes:
    """The vertices as they will be published: the kernels, and what the shares leave of `rings`."""
    inner = kernel.region
    if not spread:
        return np.round(inner, DECIMALS)
    middle = (kernel.core_low + kernel.core_high) / 4 + kernel.targets.mean(axis=0) / 2
    whole_q = middle.real + 1j * np.array([kernel.wide_low.imag, kernel.wide_high.imag])
    centre = np.where(terms.reactive, middle, whole_q).T  # A site that cannot choose its Q needs all of it.

    def cut_area(area: Area, rings: Complexes) -> Complexes:
        sites, gradient = area.sites, area.gradient.astype(complex)
        shares = divide(area.room, support(gradient, inner[sites]), ideal_fractions(gradient, method.shares))
        shares = spread * shares + (1 - spread) * support(gradient, centre[sites])
        return simplify(cut_to_shares(rings[sites], gradient, shares, terms.reactive[sites]))

    def cut(rings: Complexes) -> Complexes:
        areas = divide_rows(checks, terms, inner)
        return gathered([cut_area(area, rings) for area in areas], [area.sites for area in areas])

    rings = cut(rings)
    # Rows that the kernels are far from may still cut the polygons around them.
    if sum(rows.cover(np.hstack([rings, inner])) for rows in checks):
        rings = cut(rings)
    return np.round(np.hstack([rings, inner]), DECIMALS)


def _binding(checks: Sequence[Rows], terms: Terms, region: Complexes) -> Indices:
    limits = np.empty(len(region), int)
    for area in divide_rows(checks, terms, region):
        rows = binding_rows(region[area.sites], area.gradient, area.room, terms.only(area.sites))
        limits[area.sites] = np.append(area.limit, -1)[rows]
    return limits


def _nothing(terms: Terms, certificate: Certificate) -> IntervalAllocation:
    count = len(terms.low)
    origins = as_polygons(np.zeros((count, 1), complex))
    return IntervalAllocation(origins, (certificate.flags[-1],) * count, (0.0,) * count, certificate)
