"""The programme for large feeders, where every site moves every row a little through the MV network.

Dense rows would stall the simplex method. So a row keeps its strong terms, and the weak ones are charged in
proportion to the feeder's total export and import, at rates taken from the latest solution. Whatever that
leaves over a row's room is trimmed at the end.
"""

import numpy as np

from gridfence_central.allocation.geometry import blocks
from gridfence_central.allocation.programme import FEASIBLE, Capacity, Claims, Mix, Programme
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals
from gridfence_central.study.file import Objective

_MOST_EXACT_CLAIMS = 300
_WEAK = 0.04
"""Relative to a row's largest gradient."""
_LUMP_UPDATES = 4


def programme_for(claims: Claims, capacity: Capacity) -> Programme:
    """`capacity` must say what is paid, so that no cost is negative."""
    return (LumpedProgramme if len(claims.points) > _MOST_EXACT_CLAIMS else Programme)(claims, capacity)


class LumpedProgramme(Programme):
    _FOCUS = 1

    def __init__(self, claims: Claims, capacity: Capacity) -> None:
        super().__init__(claims, capacity)
        exports = claims.points.real.sum(axis=1) >= 0
        self._sides = np.stack([exports, ~exports], axis=1).astype(float)
        self._totals = self._add_columns(np.zeros(2), np.full(2, np.inf))
        sizes = np.abs(claims.points - claims.anchor[:, None])
        for total, side in zip(self._totals, self._sides.T, strict=True):
            values = np.append(sizes * side[:, None], -1.0)
            self._add_rows(np.append(self._options, total)[None], values[None], 0.0, 0.0)
        self._position = np.zeros(len(capacity.room), int)
        self._latest = claims.anchor

    def best_mix(self, objective: Objective, start: Mask | None = None) -> Mix:
        return super().best_mix(objective)  # A row cannot be lumped until there is a solution.

    def _add_capacity(self, rows: Indices) -> None:
        for part in (rows[block] for block in blocks(len(rows), self._options.size)):
            strong = self._capacity.cost(part, self._claims.points) * self._is_strong(part)[..., None]
            values = np.hstack([strong.reshape(len(part), -1), self._rates(part)]) * self._scale[part, None]
            columns = np.broadcast_to(np.append(self._options, self._totals), values.shape)
            self._position[part] = self._add_rows(
                columns, values, -np.inf, self._capacity.room[part] * self._scale[part]
            )
        self._present[rows] = True

    def _solve(self) -> Mix:
        updates = 0
        while True:
            self._latest = self._run()
            excess = self._excess(self._latest)
            added = self._add_broken(self._latest, excess)
            if updates < _LUMP_UPDATES:
                updates += 1
                self._update_rates()
            elif not added:
                return Mix(self._trimmed(self._latest, excess), self._present)

    def _is_strong(self, rows: Indices) -> Mask:
        size = np.abs(self._capacity.gradient[rows])
        return np.asarray(size >= _WEAK * size.max(axis=1, keepdims=True))

    def _rates(self, rows: Indices) -> Reals:
        weak = self._capacity.cost(rows, self._latest[:, None])[..., 0] * ~self._is_strong(rows)
        return np.asarray(
            weak @ self._sides / np.maximum(np.abs(self._latest - self._claims.anchor) @ self._sides, 1e-3)
        )

    def _update_rates(self) -> None:
        rows = np.flatnonzero(self._present)
        rates = self._rates(rows) * self._scale[rows, None]
        for position, pair in zip(self._position[rows].tolist(), rates.tolist(), strict=True):
            for total, rate in zip(self._totals.tolist(), pair, strict=True):
                self._highs.changeCoeff(position, total, rate)

    def _trimmed(self, points: Complexes, excess: Reals) -> Complexes:
        """Draw back the claims that are strong in each overfull row, and then all of them if need be."""
        rows, anchor = np.flatnonzero(excess > FEASIBLE), self._claims.anchor
        cost, room = self._capacity.cost(rows, points[:, None])[..., 0], self._capacity.room[rows]
        strong = self._is_strong(rows) & (cost > 0)
        part = (cost.sum(axis=1) - room) / np.maximum((cost * strong).sum(axis=1), 1e-30)
        kept = 1 - (strong * np.minimum(part, 0.5)[:, None]).max(axis=0, initial=0)
        kept *= (room / np.maximum(cost @ kept, 1e-30)).min(initial=1)
        return np.asarray(anchor + kept * (points - anchor))
