"""The sites that may be lent to in one cycle, and where each would operate under a given lease.

A lease is the hull of the firm envelope and one *target*. A site that cannot choose its reactive power has the
whole of its range at the target's export.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridfence_central.allocation.geometry import truncate
from gridfence_central.allocation.terms import Terms
from gridfence_central.live.availability import WEIGHTS
from gridfence_central.network.arrays import Complexes, Indices, Reals

_P_STEP = 0.06
"""Of the connection limit: how near the last target the closest options are."""
_Q_STEP = 0.2
"""Of the site's range of Q: the most that a target moves in a cycle, so that the tangents stay true."""
_LEAST_LOAN_KW = 0.01


@dataclass(frozen=True, eq=False)
class Borrowers:
    sites: Indices
    terms: Terms
    firm: Complexes
    """Sites by vertices, anticlockwise."""
    guesses_kw: Reals
    """Sites by guesses at what it could export."""
    own_kvar: Reals
    """Its reactive power where the envelope leaves it free."""

    @cached_property
    def tips(self) -> Complexes:
        """The targets that lend nothing."""
        return np.asarray(self.firm[np.arange(len(self.firm)), self.firm.real.argmax(axis=1)])

    @property
    def want_more(self) -> bool:
        return bool((self._most_kw > self.tips.real + _LEAST_LOAN_KW).any())

    def options(self, last: Complexes) -> Complexes:
        """Sites by targets that are worth mixing: around the `last` ones, and out to what each could use."""
        terms = self.terms
        step_kw, step_kvar = _P_STEP * terms.high.real, _Q_STEP * (terms.high - terms.low).imag
        most_kw = self._most_kw
        p_kw = np.array([last.real - step_kw, last.real + step_kw, self.guesses_kw[:, 1], most_kw])
        p_kw = p_kw.clip(np.minimum(self.tips.real, most_kw), most_kw)
        q_kvar = (last.imag + np.outer([-1, 0, 1], step_kvar))[:, None].clip(*terms.q_range_at(p_kw))
        options = (p_kw + 1j * q_kvar).reshape(-1, len(last)).T
        return np.where((most_kw > self.tips.real)[:, None], options, self.tips[:, None])

    def vertices(self, targets: Complexes) -> Complexes:
        """What targets (sites by options) add to the firm envelopes: two points each, alike if it steers."""
        ends = np.stack(self.terms.q_range_at(targets.real.T)).T
        q_kvar = np.where(self.terms.reactive[:, None, None], targets.imag[..., None], ends)
        return np.asarray(targets.real[..., None] + 1j * q_kvar)

    def lent(self, targets: Complexes) -> Complexes:
        """Sites by two vertices. They are NaN for a target that adds no export."""
        vertices = self.vertices(targets[:, None])[:, 0]
        vertices = truncate(vertices.real) + 1j * truncate(vertices.imag)
        lends = targets.real > self.tips.real + _LEAST_LOAN_KW
        return np.where(lends[:, None], vertices, np.nan)

    def expected_kva(self, targets: Complexes) -> Complexes:
        """The mean operating point under each target, which are sites by options.

        A gateway exports all that it can, with the reactive power nearest its own that the lease allows there.
        """
        limit_kw = np.maximum(targets.real, self.tips.real[:, None])
        p_kw = np.minimum(self.guesses_kw[:, None], limit_kw[..., None])
        starts, target = self.firm[:, None, None], targets[..., None, None]
        inside_kw = np.maximum(p_kw, self.firm.real.min(axis=1)[:, None, None])[..., None]
        edges = (
            _crossings(starts, np.roll(starts, -1, axis=-1), inside_kw),
            _crossings(starts, target, inside_kw),
        )
        crossed = np.concatenate(edges, axis=-1)
        own_kvar = self.own_kvar[:, None, None]
        steered_kvar = np.fmin(np.fmax(own_kvar, np.fmin.reduce(crossed, -1)), np.fmax.reduce(crossed, -1))
        q_kvar = np.where(self.terms.reactive[:, None, None], steered_kvar, own_kvar)
        return np.asarray((p_kw + 1j * q_kvar) @ WEIGHTS)

    @cached_property
    def _most_kw(self) -> Reals:
        return np.asarray(np.minimum(self.guesses_kw[:, -1], self.terms.high.real).clip(0))


def _crossings(start: Complexes, end: Complexes, p_kw: Reals) -> Reals:
    """The Q at which each segment has a given P, or NaN if it never does."""
    with np.errstate(divide="ignore", invalid="ignore"):
        part = (p_kw - start.real) / (end.real - start.real)
        return np.where(np.abs(part - 0.5) <= 0.5 + 1e-9, start.imag + part * (end.imag - start.imag), np.nan)
