"""The search for the corners of a region that stress the feeder most in AC. It is evidence, and not proof.

For each face near its limit every player goes to its worst vertex. The AC solution there gives a new
gradient, and so new vertices, until they settle.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gridfence_central.allocation.geometry import joint_use, use
from gridfence_central.allocation.situation import Situation, Solved
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals

_BATCH = 48
_STEPS = (1.0, 1.0, 1.0, 0.5)
"""Vertices that never settle straddle a maximum on an edge, which the half step finds."""
_SETTLED = 5e-6
_NEAR = 1e-3
_TILTS = (-0.1, 0.1)
MANY_TILTS = (-0.4, -0.2, -0.1, -0.03, 0.03, 0.1, 0.2, 0.4)
"""In radians."""


@dataclass
class Finding:
    stress: Reals
    """By limit: the worst that was seen."""
    converged: bool = True
    witnesses: dict[int, Complexes] = field(default_factory=dict)
    """For each limit that was broken, where the players were."""

    def is_within(self, allowed: Reals) -> bool:
        return self.converged and bool((self.stress <= allowed).all())


def search(
    situation: Situation,
    region: Complexes,
    allowed: Reals,
    extra: Complexes | None = None,
    tilts: Sequence[float] = _TILTS,
    among: Mask | None = None,
) -> Finding:
    """The worst stresses while each site is anywhere in its set.

    `extra` are more scenarios to try, and `among` marks the only limits that need climbing.
    """
    climber = _Climber(situation, region, allowed, tilts)
    if extra is not None:
        climber.visit(extra)
    limits = situation.limits
    faces, predicted, doubt, _ = situation.screen(
        region, allowed, True if among is None else among[limits.limit_of]
    )
    order = np.argsort(allowed[limits.limit_of[faces]] - predicted, kind="stable")
    faces, predicted, doubt = faces[order], predicted[order], doubt[order]
    if not len(faces):
        climber.visit(
            situation.worst_corners(np.outer([1, -1], np.ones(limits.spread.shape[0], complex)), region)
        )
    reach = predicted - situation.idle_stress(faces)
    gradient = limits.no_load_gradient(faces)
    pending = np.arange(len(faces))
    while len(pending) and climber.finding.converged:
        # Half from the top and half from all over, so that the batch also vouches for faces elsewhere.
        spaced = np.linspace(0, len(pending) - 1, _BATCH // 2).astype(int)
        picked = np.union1d(
            np.arange(min(_BATCH // 2 if len(pending) > _BATCH else _BATCH, len(pending))), spaced
        )
        batch, pending = pending[picked], np.delete(pending, picked)
        corners, solved = climber.climb(limits.limit_of[faces[batch]], gradient[batch])
        # A face is cleared by a solved scenario that is nearly its own worst, and well within its limit.
        limit = limits.limit_of[faces[pending]]
        gap = reach[pending] - joint_use(gradient[pending], corners)
        seen = limits.face_stress(faces[pending], solved.quantities[:, limits.quantity[limit]])
        estimate = (seen + (1 + 2 * limits.nonlinearity) * gap).min(axis=0)
        pending = pending[estimate + _NEAR + 0.1 * doubt[pending] > allowed[limit]]
    return climber.finding


class _Climber:
    def __init__(
        self, situation: Situation, region: Complexes, allowed: Reals, tilts: Sequence[float]
    ) -> None:
        self._tilts = tilts
        self._situation, self._region, self._allowed = situation, region, allowed
        self.finding = Finding(situation.limits.stress(situation.idle.quantities[0]))

    def visit(self, corners: Complexes, start: Complexes | None = None) -> Solved:
        solved = self._situation.solve(corners, start)
        stress = self._situation.limits.stress(solved.quantities)
        stress[~solved.converged] = -np.inf
        finding, worst = self.finding, stress.max(axis=0)
        for limit in np.flatnonzero((worst > self._allowed) & (worst > finding.stress)).tolist():
            finding.witnesses[limit] = corners[stress[:, limit].argmax()]
        finding.stress = np.maximum(finding.stress, worst)
        finding.converged &= bool(solved.converged.all())
        return solved

    def climb(self, limit: Indices, gradient: Complexes) -> tuple[Complexes, Solved]:
        """Follow each limit uphill from its first gradient. Returns the first scenarios."""
        situation = self._situation
        first_corners = corners = situation.worst_corners(gradient, self._region)
        first = solved = self.visit(corners)
        for number, step in enumerate(_STEPS):
            if not solved.converged.all():
                break
            if number:  # Of a limit's several starts, only those near the best go on.
                stress = situation.limits.stress(solved.quantities)[np.arange(len(limit)), limit]
                best = np.flatnonzero(stress > self.finding.stress[limit] - _NEAR / 4)
                if not len(best):
                    break
                limit, corners, solved = limit[best], corners[best], solved.only(best)
            stress, gradient = situation.tangents(limit, solved)
            target = situation.worst_corners(gradient, self._region)
            gain = use(gradient, target - corners).sum(axis=1)
            near = stress + 3 * gain > self._allowed[limit] - _NEAR
            moving = np.flatnonzero(near & (gain > _SETTLED))
            corners = (corners + step * (target - corners))[moving]
            if number == 0:
                # An edge along a share is level in the linear model, so either end may be the worse in AC.
                level = np.flatnonzero(near & ~situation.limits.is_current[limit])
                tilted = np.vstack([gradient[level] * np.exp(1j * tilt) for tilt in self._tilts])
                corners = np.vstack([corners, situation.worst_corners(tilted, self._region)])
                moving = np.concatenate([moving, np.tile(level, len(self._tilts))])
            if not len(moving):
                break
            limit, solved = limit[moving], self.visit(corners, solved.voltage[moving])
        return first_corners, first
