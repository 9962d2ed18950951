"""A least power factor, for convex envelopes.

The points that keep a power factor are two cones that meet at (0, 0), and a home's own demand may lie outside
both. So the limit is on vertices: each is in a cone, or within the core's range of Q. An envelope holds the
line from (0, 0) to every vertex, so a site can reach any export or import that it allows without a poorer
power factor than the limit, or than its own demand gives it.
"""

from collections.abc import Sequence

import numpy as np

from gridfence_central.allocation.geometry import DECIMALS, as_polygons, as_region, clip
from gridfence_central.allocation.terms import Terms
from gridfence_central.network.arrays import Complexes, Mask
from gridfence_shared.polygon import Polygon

AT_THE_LIMIT = ", at the least power factor"
"""Follows the name of the network limit that more reactive power would have eased."""

_NEAR_KVAR_PER_KW = 0.01
_ROUNDING_KVA = 10 * 10**-DECIMALS


def within_power_factor(polygons: Sequence[Polygon], terms: Terms) -> tuple[Polygon, ...]:
    """The largest part of each polygon whose vertices keep to the limit. Each must hold (0, 0)."""
    sites = np.flatnonzero(np.isfinite(terms.kvar_per_kw) & ~terms.has_own_reactive)
    if not len(sites):
        return tuple(polygons)
    rings, terms = as_region([polygons[site].vertices for site in sites.tolist()]), terms.only(sites)
    ones = np.ones(len(sites), complex)
    up_and_down, zeros = np.array([1j * ones, -1j * ones]), np.zeros((2, len(sites)))
    parts = [clip(rings, up_and_down, np.array([terms.core_high.imag, -terms.core_low.imag]))]
    parts += [clip(rings, up_and_down + side * terms.kvar_per_kw * ones, zeros) for side in (-1, 1)]
    region: Complexes = np.hstack(parts).round(DECIMALS)
    cut = dict(zip(sites.tolist(), as_polygons(region), strict=True))
    return tuple(cut.get(site, polygon) for site, polygon in enumerate(polygons))


def breaks_power_factor(region: Complexes, terms: Terms) -> Mask:
    """Sites by vertices."""
    least_kvar, most_kvar = terms.power_factor_range_at(np.abs(region.real.T) + _ROUNDING_KVA)
    q_kvar = region.imag.T
    return np.asarray((q_kvar < least_kvar - _ROUNDING_KVA) | (q_kvar > most_kvar + _ROUNDING_KVA)).T


def held_by_power_factor(targets: Complexes, terms: Terms) -> Mask:
    """By site: whether its target takes all the Q that the limit leaves, and its devices have more."""
    least_kvar, most_kvar = terms.power_factor_range_at(targets.real)
    near_kvar = _NEAR_KVAR_PER_KW * np.abs(targets.real)
    absorbs = (targets.imag <= least_kvar + near_kvar) & (least_kvar > terms.reach_low_kvar)
    injects = (targets.imag >= most_kvar - near_kvar) & (most_kvar < terms.reach_high_kvar)
    return np.asarray(absorbs | (injects & (targets.imag > near_kvar)))
