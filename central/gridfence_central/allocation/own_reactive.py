"""Room for the reactive power that a site's devices take by themselves, as on a volt-var curve.

The guarantee counts every site at the end of its range at once, which no real voltage brings about. In the
core, that would crowd out demand and export. So it comes after the cores. As much of the range as is cheap is
held at every real power. The rest of the absorption grows with export, and is whole at the tip.
"""

from typing import NamedTuple

import numpy as np

from gridfence_central.allocation.geometry import truncate
from gridfence_central.allocation.lumped import programme_for
from gridfence_central.allocation.programme import Capacity, Claims
from gridfence_central.allocation.terms import Terms
from gridfence_central.network.arrays import Complexes, Reals

_PART_OF_SPARE = 0.35
"""Of what the cores leave of a row: the most that goes to the part that is held at every real power."""
_STEPS = np.array([0.05, 0.15, 0.3, 0.5, 0.75, 1.0])
_WHOLE_AT = 0.85
"""Of the export that is expected. The export that is chosen may be less, and should still have it all."""
_STEEPEST_KVAR_PER_KW = 2.0
_MAY_MISS = 0.1


class OwnReactive(NamedTuple):
    """By site. All are zero for a site whose devices take none."""

    low_kvar: Reals
    high_kvar: Reals
    """Beyond the core, at every real power."""
    rest_kvar: Reals
    """The absorption that is left, as a negative number."""
    kvar_per_kw: Reals
    """How fast that is taken up beyond the core's export."""

    @classmethod
    def fitted(cls, gradient: Complexes, spare: Reals, terms: Terms, expected_kw: Reals) -> "OwnReactive":
        """Within what the cores leave `spare` of each row. `expected_kw` is export beyond the core."""
        parts = _fair_parts(gradient, _PART_OF_SPARE * spare, terms)
        low_kvar, high_kvar = truncate(parts * terms.own_low_kvar), truncate(parts * terms.own_high_kvar)
        rest_kvar = terms.own_low_kvar - low_kvar
        slope = np.maximum(rest_kvar / np.maximum(_WHOLE_AT * expected_kw, 1e-9), -_STEEPEST_KVAR_PER_KW)
        return cls(low_kvar, high_kvar, rest_kvar, slope)

    def use_per_kw(self, gradient: Complexes) -> Reals:
        """Rows by sites: what the growing absorption adds to the use of each kW of export."""
        return np.asarray(np.maximum(gradient.imag * self.kvar_per_kw.astype(gradient.real.dtype), 0))

    def further_kvar(self, beyond_core_kw: Reals) -> Reals:
        return np.maximum(self.kvar_per_kw * beyond_core_kw, self.rest_kvar)


def own_reactive_flags(region: Complexes, terms: Terms) -> tuple[str, ...]:
    """A site with little export has no room for all of its absorption, even at its tip."""
    missing_kvar = region.imag.min(axis=1) - terms.low.imag
    short = np.count_nonzero((terms.own_low_kvar < 0) & (missing_kvar > -_MAY_MISS * terms.own_low_kvar))
    cause = f"what inverters absorb by themselves does not all fit at {short} of {len(region)} sites"
    return (f"reactive range cut: {cause}",) if short else ()


def _fair_parts(gradient: Complexes, room: Reals, terms: Terms) -> Reals:
    parts, sites = np.ones(len(terms.low)), np.flatnonzero(terms.has_own_reactive)
    by_q = gradient.imag[:, sites]
    uses = np.maximum(by_q * terms.own_low_kvar[sites], by_q * terms.own_high_kvar[sites])
    if (full := uses.sum(axis=1) > room).any():
        none, ones = np.zeros(len(sites)), np.ones((len(sites), 1))
        claims = Claims(ones + 0j, ones, none + 0j, none, terms.weight[sites], ones * _STEPS)
        mix = programme_for(claims, Capacity(uses[full] + 0j, room[full], 0 * uses[full])).best_mix("fair")
        parts[sites] = mix.points.real
    return parts
