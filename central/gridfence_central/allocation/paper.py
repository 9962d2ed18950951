"""The paper's method for one interval: (14) as its epsilon goes to zero.

The network optimum (4) comes first. With that fixed, the regulariser is one projection for each row.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridfence_central.allocation.geometry import DECIMALS, as_polygons, box, simplify, support, use
from gridfence_central.allocation.outline import binding_names, binding_rows, cut_to_shares
from gridfence_central.allocation.programme import Capacity, Claims, Programme, SolverError
from gridfence_central.allocation.result import Certificate, IntervalAllocation
from gridfence_central.allocation.shares import divide, ideal_fractions
from gridfence_central.allocation.terms import Terms
from gridfence_central.network.arrays import Complexes, Reals
from gridfence_central.study.file import Method, ShareRule
from gridfence_shared.messages import MAX_VERTICES

UNCERTIFIED = "uncertified: the paper's method is not checked in AC, and may oblige a site to export"
_STEPS = np.geomspace(1e-3, 1, 40)
_KVAR_COST = 1e-6


class Optimum(NamedTuple):
    kva: Complexes
    b: Reals
    """Raised to zero where the other customers left no feasible point."""
    relaxed: bool


def paper_fractions(a: Complexes, rule: ShareRule) -> Reals:
    """(16) as printed divides a row between all sites, whether or not they move it."""
    return np.full(a.shape, 1 / a.shape[1]) if rule == "equal" else ideal_fractions(a, rule)


def find_optimum(a: Complexes, b: Reals, terms: Terms, method: Method) -> Optimum:
    """The solution of (4). Each site's point is a mix of the corners and edges of its bounds (27)."""
    p_kw = np.stack([terms.high.real, terms.low.real], axis=1)
    ends = np.array([terms.reach_low_kvar, terms.reach_high_kvar]) * terms.reactive
    kvar = np.abs(ends).max(axis=0)
    points = np.hstack([p_kw + 1j * q_kvar for q_kvar in (0, *(ends[:, :, None] if kvar.any() else ()))])
    gain_kw = points.real - _KVAR_COST * np.abs(points.imag)
    claims = Claims(points, gain_kw, 0j * kvar, 0 * kvar, terms.weight, np.outer(terms.high.real, _STEPS))
    own_use = _uncontrolled_use(a, terms).sum(axis=1)
    can_bind = np.abs(a.real) @ np.abs(p_kw).max(axis=1) + np.abs(a.imag) @ kvar + own_use > b

    def solve(room: Reals) -> Complexes:
        return (
            Programme(claims, Capacity(a[can_bind], (room - own_use)[can_bind]))
            .best_mix(method.objective)
            .points
        )

    try:
        return Optimum(solve(b), b, relaxed=False)
    except SolverError:
        b = np.maximum(b, own_use)
        return Optimum(solve(b), b, relaxed=True)


def paper_shares(a: Complexes, optimum: Optimum, terms: Terms, fractions: Reals) -> Reals:
    return divide(optimum.b, use(a, optimum.kva) + _uncontrolled_use(a, terms), fractions)


def paper_polygons(
    a: Complexes, optimum: Optimum, fractions: Reals, terms: Terms, describe: Callable[[int], str]
) -> IntervalAllocation:
    shares = paper_shares(a, optimum, terms, fractions)
    rings = simplify(cut_to_shares(box(terms.low, terms.high), a, shares, terms.reactive), MAX_VERTICES)
    overloaded = ("overloaded: other customers alone break a limit",) if optimum.relaxed else ()
    return IntervalAllocation(
        as_polygons(np.round(rings, DECIMALS)),
        binding_names(binding_rows(rings, a, optimum.b, terms), terms, describe),
        None,
        Certificate(False, flags=(UNCERTIFIED, *overloaded)),
    )


def _uncontrolled_use(a: Complexes, terms: Terms) -> Reals:
    """What the reactive demand of sites without reactive control may take."""
    if terms.reactive.all():
        return np.zeros(a.shape)
    return support(1j * a.imag, box(terms.low, terms.high)) * ~terms.reactive
