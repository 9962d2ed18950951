"""The linear rows of one check, each a tangent to the AC solution where that row is most stressed."""

from functools import cached_property

import numpy as np

from gridfence_central.allocation.geometry import joint_use, support, use
from gridfence_central.allocation.limits import SIDES
from gridfence_central.allocation.linearisation import Gradients, Linearisation
from gridfence_central.allocation.search import Finding
from gridfence_central.allocation.situation import INSCRIBED, Scenarios, Situation
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals

MARGIN = 5e-5
"""Rows stop this much short, so that what is left of the model's error seldom fails the search."""
LEAST_ROOM = 5e-5
_LEAST_GUARD_ROOM = 1e-7
"""A guard has no tolerance that would absorb more."""
_ROWS_TOGETHER = 256
_VALUES_A_REFRESH = 200_000
"""Ports times scenarios."""
_BEND = 0.33
"""Sites that a voltage row barely sees still turn its phasor, which adds this times the swing squared."""
_SIDES_LIKE_DEMAND = 5
"""Either way from an overload's own direction. Its allowance is no licence for the opposite."""


class Rows:
    """Along each face, stress is about `offset` plus the sites' use. Only faces that matter are kept.

    A row has its own gradient for the sites of its area. Sites elsewhere move it through its hub.
    """

    def __init__(self, situation: Situation, allowed: Reals) -> None:
        self.situation, self.allowed = situation, allowed
        self._linear = Linearisation(situation)
        site_area, self._quantity_area = situation.limits.sensitivity.areas
        self.areas = [np.flatnonzero(site_area == area) for area in range(site_area.max() + 1)]
        """The sites of each."""
        self.faces: Indices = np.zeros(0, int)
        self.gradient: Complexes = np.zeros((0, max(map(len, self.areas))), np.complex64)
        """Rows by the sites of their own area."""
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
        limits, limit = self.situation.limits, self.limit
        room = self.allowed[limit] - MARGIN - self._offset
        is_unlike_demand = np.abs(limits.side[self.faces] - SIDES // 2) < SIDES // 2 - _SIDES_LIKE_DEMAND
        within_rating = np.maximum(-MARGIN - self._offset, limits.allowance[limit])
        room = np.where(
            is_unlike_demand & self.situation.is_heavy[limit], np.minimum(room, within_rating), room
        )
        room -= _BEND * limits.is_high[limit] * np.minimum(room, 0.5) ** 2
        return np.asarray(np.maximum(room, np.where(limits.is_trigger[limit], _LEAST_GUARD_ROOM, LEAST_ROOM)))

    @cached_property
    def hubs(self) -> Gradients:
        return self._linear.gradients(self.faces, with_local=False)

    def area_of(self, faces: Indices) -> Indices:
        """-1 for a face that no area has to itself."""
        limits = self.situation.limits
        if len(self.areas) == 1:
            return np.zeros(len(faces), int)
        return np.append(self._quantity_area, -1).take(limits.quantity[limits.limit_of[faces]], mode="clip")

    def by_area(self, faces: Indices) -> list[tuple[Indices, Indices]]:
        """For each area: which of `faces` are its own, and its sites."""
        area = self.area_of(faces)
        return [(np.flatnonzero(area == number), sites) for number, sites in enumerate(self.areas)]

    def whole_gradient(self) -> Complexes:
        """Rows by all sites."""
        if len(self.areas) == 1:
            return self.gradient
        linear = self._linear.gradients(self.faces).dense()[:, : self.situation.site_count]
        return self._with_own(self.faces, self.gradient, linear)

    def own_use(self, region: Complexes) -> Reals:
        used = np.zeros(len(self.faces))
        for rows, sites in self.by_area(self.faces):
            used[rows] = support(self.gradient[rows, : len(sites)], region[sites]).sum(axis=1)
        return used

    def from_elsewhere(self, by_area: Reals) -> Reals:
        """By row: what the other areas add, given what each area adds to each hub."""
        hub, area = self.hubs.hub, self.area_of(self.faces)
        return np.asarray((by_area.sum(axis=1)[hub] - by_area[hub, area] * (area >= 0)) * self.hubs.hub_scale)

    def hub_use(self, region: Complexes) -> Reals:
        """Hubs by areas."""
        return self.summed_by_area(support(self.hubs.hubs[:, : len(region)], region))

    def summed_by_area(self, by_site: Reals) -> Reals:
        return np.stack([by_site[:, sites].sum(axis=1) for sites in self.areas], axis=1)

    def cover(self, region: Complexes, stride: int = 1) -> int:
        """Add the faces that `region` might break, by the linear model, and count them.

        With a `stride`, a current has only some of its faces.
        """
        wanted = self.situation.limits.side % stride == 0
        wanted[self.faces] = False
        near = self._linear.screen(region, self.allowed, wanted)
        offset = near.stress - near.site_use + self._inset(near.faces)
        self._append(
            near.faces, self._own(near.faces, self._linear.gradients(near.faces)), offset, near.doubt / 2
        )
        return len(near.faces)

    def refresh(self, region: Complexes) -> None:
        """Take new tangents to the rows that `region` nearly fills, and forget those that it is far from."""
        used = self.own_use(region)
        if len(self.areas) > 1:
            used += self.from_elsewhere(self.hub_use(region))
        slack = self.room - used
        near = np.flatnonzero(slack < self._doubt)
        if len(near):
            # On a large feeder a spread of rows is solved, and their solutions correct the others.
            affordable = _VALUES_A_REFRESH // self.situation.limits.circuit.port_count
            picked = np.unique(
                np.linspace(0, len(near) - 1, min(max(affordable, 48), _ROWS_TOGETHER)).astype(int)
            )
            scenarios = self._take_tangents(near[picked], region, used[near[picked]])
            if len(scenarios.corners) and len(picked) < len(near):
                self._borrow_offsets(np.delete(near, picked), scenarios)
        kept = slack < 2 * self._doubt + 0.15 * used
        self._doubt[near] = 0.05 * np.abs(used[near]) + 10 * MARGIN
        self._replace(
            self.faces[kept], self.gradient[kept], self.tight[kept], self._offset[kept], self._doubt[kept]
        )

    def cut_off(self, finding: Finding, overshoot: float) -> None:
        """Add the worst tangent at each limit that was broken, set back by `overshoot` times its excess."""
        situation = self.situation
        broken = np.array(list(finding.witnesses), int)
        for first in range(0, len(broken), _ROWS_TOGETHER):
            limit = broken[first : first + _ROWS_TOGETHER]
            scenarios = situation.solve(np.array([finding.witnesses[each] for each in limit.tolist()]))
            stress, exact = situation.tangents(limit, scenarios)
            phasors = scenarios.quantities[np.arange(len(limit)), situation.limits.quantity[limit]]
            faces = situation.nearest_faces(limit, phasors)
            own, whole = self._as_rows(faces, exact)
            at_rest = stress - use(whole, scenarios.corners[:, : situation.site_count]).sum(axis=1)
            self._append(faces, own, at_rest + overshoot * (stress - self.allowed[limit]), 0 * stress)

    def _take_tangents(self, rows: Indices, region: Complexes, used: Reals) -> Scenarios:
        situation, sites = self.situation, self.situation.site_count
        guide = self._with_own(
            self.faces[rows], self.gradient[rows], self._linear.gradients(self.faces[rows]).dense()
        )
        scenarios = situation.solve(situation.worst_corners(guide, region))
        if not (kept := scenarios.solved.converged).all():
            # Past the point of collapse there is no tangent, so halve the room.
            self._offset[rows[~kept]] += self.room[rows[~kept]] - used[~kept] / 2
            rows, scenarios = rows[kept], scenarios.only(kept)
        if len(rows):
            faces = self.faces[rows]
            stress, exact = situation.tangents(self.limit[rows], scenarios, faces)
            self.gradient[rows], exact[:, :sites] = self._as_rows(faces, exact)
            at_rest = stress - use(exact, scenarios.corners).sum(axis=1) + situation.background_use(exact)
            self._offset[rows] = at_rest + self._inset(faces)
        return scenarios

    def _borrow_offsets(self, rows: Indices, scenarios: Scenarios) -> None:
        """Make each row exact at the solved scenario that fills it most."""
        situation, faces = self.situation, self.faces[rows]
        linear = self._linear.gradients(faces)
        used, change = linear.use(scenarios.corners), self.gradient[rows] - self._own(faces, linear)
        for own, sites in self.by_area(faces):
            used[:, own] += joint_use(
                np.ascontiguousarray(change[own, : len(sites)]), scenarios.corners[:, sites]
            )
        fullest = used.argmax(axis=0)
        stress = situation.face_stress(faces, scenarios.quantities)[fullest, np.arange(len(faces))]
        _, background = linear.most_use(situation, np.zeros((situation.site_count, 1), complex))
        self._offset[rows] = stress - used.max(axis=0) + background + self._inset(faces)

    def _as_rows(self, faces: Indices, exact: Complexes) -> tuple[Complexes, Complexes]:
        """What rows keep of exact gradients, and what they then are for all sites."""
        count = self.situation.site_count
        if len(self.areas) == 1:
            return exact[:, :count], exact[:, :count]
        own = np.zeros((len(faces), self.gradient.shape[1]), np.complex64)
        for rows, sites in self.by_area(faces):
            own[rows, : len(sites)] = exact[np.ix_(rows, sites)]
        return own, self._with_own(faces, own, self._linear.gradients(faces).dense()[:, :count])

    def _own(self, faces: Indices, linear: Gradients) -> Complexes:
        own = np.zeros((len(faces), self.gradient.shape[1]), np.complex64)
        for rows, sites in self.by_area(faces):
            own[rows, : len(sites)] = linear.of_sites(rows, sites)
        return own

    def _with_own(self, faces: Indices, own: Complexes, whole: Complexes) -> Complexes:
        for rows, sites in self.by_area(faces):
            whole[np.ix_(rows, sites)] = own[rows, : len(sites)]
        return whole

    def _inset(self, faces: Indices) -> Reals:
        """How far the side of an inscribed polygon lies within its circle."""
        limits = self.situation.limits
        limit = limits.limit_of[faces]
        return np.asarray(
            self.situation.is_flat(faces) * (1 - INSCRIBED) * limits.bound[limit] * limits.scale[limit]
        )

    def _append(self, faces: Indices, gradient: Complexes, offset: Reals, doubt: Reals) -> None:
        self._replace(
            np.concatenate([self.faces, faces]),
            np.concatenate([self.gradient, gradient], dtype=np.complex64),
            np.concatenate([self.tight, np.zeros(len(faces), bool)]),
            np.concatenate([self._offset, offset]),
            np.concatenate([self._doubt, doubt]),
        )

    def _replace(self, faces: Indices, gradient: Complexes, tight: Mask, offset: Reals, doubt: Reals) -> None:
        self.faces, self.gradient, self.tight, self._offset, self._doubt = (
            faces,
            gradient,
            tight,
            offset,
            doubt,
        )
        vars(self).pop("hubs", None)
