"""The linear rows of one interval, each a tangent to the AC solution where that row is most stressed."""

import numpy as np

from gridfence_central.allocation.geometry import joint_use, support, use
from gridfence_central.allocation.search import Finding, search
from gridfence_central.allocation.situation import INSCRIBED, Situation, Solved
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals

GUARD = 1.5e-4
"""The search must find this much stress to spare, since it can stop at a corner just short of the worst."""
MARGIN = 5e-5
"""Rows stop this much shorter again, so that what is left of the model's error seldom fails the search."""
NO_WORSE = 8e-5
"""How much a limit that is already broken may move. Distant sites always move it a little."""
LEAST_ROOM = 5e-5
_ROWS_TOGETHER = 256
_BEND = 0.33
"""Sites that a voltage row barely sees still turn its phasor, which adds this times the swing squared."""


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
        self.allowed = np.maximum(inherited.stress + NO_WORSE, -GUARD)
        """By limit."""
        self.faces: Indices = np.zeros(0, int)
        self.gradient: Complexes = np.zeros((0, situation.site_count), np.complex64)
        """Rows by sites."""
        self.tight: Mask = np.zeros(0, bool)
        """The rows that the latest programme filled."""
        self._offset: Reals = np.zeros(0)
        self._doubt: Reals = np.zeros(0)

    @property
    def limit(self) -> Indices:
        return self.situation.limits.limit_of[self.faces]

    @property
    def room(self) -> Reals:
        """The right-hand sides."""
        limit = self.limit
        room = self.allowed[limit] - MARGIN - self._offset
        room -= _BEND * self.situation.limits.is_high[limit] * np.minimum(room, 0.5) ** 2
        return np.asarray(np.maximum(room, LEAST_ROOM))

    def cover(self, region: Complexes, stride: int = 1) -> int:
        """Add the faces that `region` might break, linear about no load, and count them.

        With a `stride`, a current has only some of its faces.
        """
        situation = self.situation
        wanted = situation.limits.side % stride == 0
        wanted[self.faces] = False
        faces, stress, doubt, site_use = situation.screen(region, self.allowed, wanted)
        gradient = situation.limits.no_load_gradient(faces, situation.site_count)
        self._append(faces, gradient, stress - site_use + self._inset(faces), doubt / 2)
        return len(faces)

    def refresh(self, region: Complexes) -> None:
        """Take new tangents to the rows that `region` nearly fills, and forget those that it is far from."""
        used = support(self.gradient, region).sum(axis=1)
        slack = self.room - used
        near = np.flatnonzero(slack < self._doubt)
        if len(near):
            # On a large feeder a spread of rows is solved, and their solutions correct the others.
            picked = np.unique(np.linspace(0, len(near) - 1, _ROWS_TOGETHER).astype(int))
            corners, solved = self._take_tangents(near[picked], region)
            if len(corners) and len(picked) < len(near):
                self._borrow_offsets(np.delete(near, picked), corners, solved)
        kept = slack < 2 * self._doubt + 0.15 * used
        self._doubt[near] = 0.05 * np.abs(used[near]) + 10 * MARGIN
        self.faces, self.gradient, self.tight = self.faces[kept], self.gradient[kept], self.tight[kept]
        self._offset, self._doubt = self._offset[kept], self._doubt[kept]

    def cut_off(self, finding: Finding, overshoot: float) -> None:
        """Add the worst tangent at each limit that was broken, set back by `overshoot` times its excess."""
        situation, sites = self.situation, self.situation.site_count
        broken = np.array(list(finding.witnesses), int)
        for first in range(0, len(broken), _ROWS_TOGETHER):
            limit = broken[first : first + _ROWS_TOGETHER]
            corners = np.array([finding.witnesses[each] for each in limit.tolist()])
            stress, gradient = situation.tangents(limit, situation.solve(corners))
            at_rest = stress - use(gradient[:, :sites], corners[:, :sites]).sum(axis=1)
            faces = np.searchsorted(situation.limits.limit_of, limit)
            self._append(
                faces, gradient[:, :sites], at_rest + overshoot * (stress - self.allowed[limit]), 0 * stress
            )

    def _take_tangents(self, rows: Indices, region: Complexes) -> tuple[Complexes, Solved]:
        situation, sites = self.situation, self.situation.site_count
        guide = situation.limits.no_load_gradient(self.faces[rows])
        guide[:, :sites] = self.gradient[rows]
        corners = situation.worst_corners(guide, region)
        solved = situation.solve(corners)
        if not solved.converged.all():  # Past the point of collapse there is no tangent, so halve the room.
            lost, kept = rows[~solved.converged], solved.converged
            used = use(self.gradient[lost], corners[~kept, :sites]).sum(axis=1)
            self._offset[lost] += self.room[lost] - used / 2
            rows, corners, solved = rows[kept], corners[kept], solved.only(kept)
        stress, gradient = situation.tangents(self.limit[rows], solved, self.faces[rows])
        at_rest = stress - use(gradient, corners).sum(axis=1) + situation.background_use(gradient)
        self.gradient[rows], self._offset[rows] = gradient[:, :sites], at_rest + self._inset(self.faces[rows])
        return corners, solved

    def _borrow_offsets(self, rows: Indices, corners: Complexes, solved: Solved) -> None:
        """Make each row exact at the solved scenario that fills it most."""
        situation, limits = self.situation, self.situation.limits
        gradient = limits.no_load_gradient(self.faces[rows])
        gradient[:, : situation.site_count] = self.gradient[rows]
        used = joint_use(gradient, corners)
        phasors = solved.quantities[used.argmax(axis=0), limits.quantity[self.limit[rows]]]
        at_rest = limits.face_stress(self.faces[rows], phasors) - used.max(axis=0)
        self._offset[rows] = at_rest + situation.background_use(gradient) + self._inset(self.faces[rows])

    def _inset(self, faces: Indices) -> Reals:
        """How far the side of an inscribed polygon lies within its circle."""
        limits = self.situation.limits
        limit = limits.limit_of[faces]
        return np.asarray(
            limits.is_current[limit] * (1 - INSCRIBED) * limits.bound[limit] * limits.scale[limit]
        )

    def _append(self, faces: Indices, gradient: Complexes, offset: Reals, doubt: Reals) -> None:
        self.faces = np.concatenate([self.faces, faces])
        self.gradient = np.concatenate([self.gradient, gradient.astype(np.complex64)])
        self.tight = np.concatenate([self.tight, np.zeros(len(faces), bool)])
        self._offset = np.concatenate([self._offset, offset])
        self._doubt = np.concatenate([self._doubt, doubt])
