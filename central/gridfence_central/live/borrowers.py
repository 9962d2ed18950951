"""The sites that may be lent to in one cycle, and where each would operate under a given lease.

A lease is the hull of the firm envelope and one *target*. A site that cannot choose its reactive power has
the whole of its range at the target's export.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridfence_central.allocation.geometry import truncate
from gridfence_central.allocation.terms import Terms
from gridfence_central.live.availability import WEIGHTS
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals

LONGEST_STRIDE = 0.1 + 0.2j
"""As parts of a site's export limit and of its range of Q. A longer move in Q would outrun the tangents."""
_P_STEPS, _Q_STEPS = np.array([(0, 0), (1, 0), (1, -1), (0, -1), (-1, 0), (-1, 1), (0, 1)]).T
"""More export goes with more absorption, so one diagonal is enough."""
_LEAST_LOAN_KW = 0.01


@dataclass(frozen=True, eq=False)
class Borrowers:
    sites: Indices
    terms: Terms
    firm: Complexes
    """Sites by vertices, anticlockwise."""
    guesses_kw: Reals
    """Sites by guesses at what it could export."""
    is_proven: Mask
    own_kvar: Reals
    """Its reactive power where the envelope leaves it free."""

    @cached_property
    def tips(self) -> Complexes:
        """The targets that lend nothing."""
        return np.asarray(self.firm[np.arange(len(self.firm)), self.firm.real.argmax(axis=1)])

    @cached_property
    def firm_kva(self) -> Complexes:
        """The mean operating points with nothing lent."""
        return self.expected_kva(self.tips[:, None])[:, 0]

    @property
    def all_steer(self) -> bool:
        return bool(self.terms.reactive.all())

    @property
    def want_more(self) -> bool:
        return bool((self._most_kw > self.tips.real + _LEAST_LOAN_KW).any())

    def options(self, last: Complexes, stride: Complexes) -> Complexes:
        """Sites by targets worth mixing: a `stride` around the `last`, and out to what each could use."""
        terms, most_kw = self.terms, self._most_kw
        step_kw, step_kvar = stride.real * terms.high.real, stride.imag * (terms.high - terms.low).imag
        near_kw, near_kvar = (
            last.real + np.outer(_P_STEPS, step_kw),
            last.imag + np.outer(_Q_STEPS, step_kvar),
        )
        far_kw = np.array([self.guesses_kw[:, 1], most_kw]).repeat(2, axis=0)
        far_kvar = last.imag - np.outer([0, 1, 0, 1], LONGEST_STRIDE.imag * (terms.high - terms.low).imag)
        p_kw = np.vstack([near_kw, far_kw]).clip(np.minimum(self.tips.real, most_kw), most_kw)
        options = p_kw + 1j * np.vstack([near_kvar, far_kvar]).clip(*terms.q_range_at(p_kw))
        return np.where(most_kw > self.tips.real, options, self.tips).T

    def vertices(self, targets: Complexes) -> Complexes:
        """What targets (sites by options) add to the firm envelopes: two points each, alike if it steers."""
        ends = np.stack(self.terms.q_range_at(targets.real.T)).T
        chosen_kvar = targets.imag[..., None].clip(ends[..., :1], ends[..., 1:])
        q_kvar = np.where(self.terms.reactive[:, None, None], chosen_kvar, ends)
        return np.asarray(targets.real[..., None] + 1j * q_kvar)

    def lent(self, targets: Complexes) -> Complexes:
        """Sites by two vertices. They are NaN for a target that adds no export."""
        vertices = self.vertices(targets[:, None])[:, 0]
        vertices = truncate(vertices.real) + 1j * truncate(vertices.imag)
        lends = targets.real > self.tips.real + _LEAST_LOAN_KW
        return np.where(lends[:, None], vertices, np.nan)

    def expected_kva(self, targets: Complexes) -> Complexes:
        """The mean operating point under each target, which are sites by options.

        A gateway exports all that it can, with the allowed reactive power that is nearest its own.
        """
        limit_kw = np.maximum(targets.real, self.tips.real[:, None])
        p_kw = np.minimum(self.guesses_kw[:, None], limit_kw[..., None])
        inside_kw = np.maximum(p_kw, self.firm.real.min(axis=1)[:, None, None])
        starts = np.ascontiguousarray(self.firm.T)[..., None, None]
        ends = np.roll(starts, -1, axis=0), targets[..., None]
        crossed = np.concatenate([_crossings(starts, end, inside_kw) for end in ends])
        own_kvar = self.own_kvar[:, None, None]
        steered_kvar = np.fmin(np.fmax(own_kvar, np.fmin.reduce(crossed)), np.fmax.reduce(crossed))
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
