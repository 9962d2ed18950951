"""The linear rows of one interval, each a tangent to the AC solution where that row is most stressed."""

import numpy as np

from gridfence_central.allocation.geometry import use
from gridfence_central.allocation.search import Finding, search
from gridfence_central.allocation.situation import INSCRIBED, Situation
from gridfence_central.network.arrays import Complexes, Indices, Reals

MARGIN = 1e-4
"""Rows stop this far short of their limits, so that what is left of the model's error seldom breaks one."""
NO_WORSE = 6e-5
"""How much a limit that is already broken may move. Distant sites always move it a little."""
LEAST_ROOM = 3e-5
_ROWS_TOGETHER = 256


def inherited_stress(situation: Situation, region: Complexes | None = None) -> Finding:
    """The stresses that new envelopes cannot help: with every site at (0, 0), or else within `region`."""
    if region is None and situation.is_certain:
        return Finding(situation.limits.stress(situation.idle.quantities[0]))
    region = np.zeros((situation.site_count, 1), complex) if region is None else region
    return search(situation, region, np.zeros(len(situation.limits.quantity)))


class Rows:
    """Along each face, stress is about `offset` plus the sites' use. Only faces that matter are kept."""

    def __init__(self, situation: Situation, inherited: Finding) -> None:
        self.situation = situation
        self.allowed = np.maximum(inherited.stress + NO_WORSE, 0)
        """By limit."""
        self.faces: Indices = np.zeros(0, int)
        self._gradient: Complexes = np.zeros((0, situation.limits.spread.shape[0]), np.complex64)
        self._offset: Reals = np.zeros(0)
        self._doubt: Reals = np.zeros(0)

    @property
    def gradient(self) -> Complexes:
        """Rows by sites."""
        return self._gradient[:, : self.situation.site_count].astype(complex)

    @property
    def limit(self) -> Indices:
        return self.situation.limits.limit_of[self.faces]

    @property
    def room(self) -> Reals:
        """The right-hand sides."""
        return np.maximum(self.allowed[self.limit] - MARGIN - self._offset, LEAST_ROOM)

    def cover(self, region: Complexes) -> bool:
        """Add the faces that `region` might break, linear about no load. Says whether there were any."""
        situation = self.situation
        faces, _, doubt = situation.screen(region, self.allowed, self.faces)
        gradient = situation.limits.no_load_gradient(faces)
        offset = situation.idle_stress(faces) + situation.background_use(gradient) + self._inset(faces)
        self._append(faces, gradient, offset, doubt / 2)
        return bool(len(faces))

    def refresh(self, region: Complexes) -> None:
        """Take new tangents, at their worst corners in `region`, to the rows that it nearly fills."""
        situation = self.situation
        used = situation.reach(self._gradient, region) - situation.background_use(self._gradient)
        near = np.flatnonzero(self.room - used < self._doubt)
        for first in range(0, len(near), _ROWS_TOGETHER):
            self._take_tangents(near[first : first + _ROWS_TOGETHER], region)
        self._doubt[near] = 0.05 * np.abs(used[near]) + 5 * MARGIN

    def cut_off(self, finding: Finding, overshoot: float) -> None:
        """Add the worst tangent at each limit that was broken, set back by `overshoot` times its excess."""
        if not finding.cuts:
            return
        faces, gradient, offset, excess = (np.concatenate(part) for part in zip(*finding.cuts, strict=True))
        order = np.argsort(-excess, kind="stable")
        worst = order[np.unique(faces[order], return_index=True)[1]]
        self._append(
            faces[worst], gradient[worst], (offset + overshoot * excess)[worst], np.zeros(len(worst))
        )

    def _take_tangents(self, rows: Indices, region: Complexes) -> None:
        situation, limits, sites = self.situation, self.situation.limits, self.situation.site_count
        corners = situation.worst_corners(self._gradient[rows], region)
        solved = situation.solve(corners)
        if not solved.converged.all():  # Past the point of collapse there is no tangent, so halve the room.
            lost, kept = rows[~solved.converged], solved.converged
            used = use(self._gradient[lost, :sites], corners[~kept, :sites]).sum(axis=1)
            self._offset[lost] += self.room[lost] - used / 2
            rows, corners, solved = rows[kept], corners[kept], solved._make(each[kept] for each in solved)
        faces, limit = self.faces[rows], self.limit[rows]
        phasor = solved.quantities[np.arange(len(rows)), limits.quantity[limit]]
        direction = np.where(limits.is_current[limit], limits.direction[faces], np.exp(1j * np.angle(phasor)))
        self._gradient[rows] = gradient = situation.gradients(limit, direction, solved)
        at_rest = limits.face_stress(faces, phasor) - use(gradient, corners).sum(axis=1)
        self._offset[rows] = at_rest + situation.background_use(gradient) + self._inset(faces)

    def _inset(self, faces: Indices) -> Reals:
        """How far the side of an inscribed polygon lies within its circle."""
        limits = self.situation.limits
        limit = limits.limit_of[faces]
        return limits.is_current[limit] * (1 - INSCRIBED) * limits.bound[limit] * limits.scale[limit]

    def _append(self, faces: Indices, gradient: Complexes, offset: Reals, doubt: Reals) -> None:
        self.faces = np.concatenate([self.faces, faces])
        self._gradient = np.concatenate([self._gradient, gradient], dtype=np.complex64, casting="same_kind")
        self._offset = np.concatenate([self._offset, offset])
        self._doubt = np.concatenate([self._doubt, doubt])
