"""The linear programme behind both methods: who gets how much, within rows that are added as they bind.

Each *claim* (one site's export, say) takes a mix of its *options*, with weights that sum to at most one.
An option is a point in the P-Q plane, with a gain in kW. Taking nothing is always feasible.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import highspy
import numpy as np

from gridfence_central.allocation.geometry import use
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals
from gridfence_central.study.file import Objective

_FEASIBLE = 1e-6
"""As a fraction of a row's room."""
_LEAST_ROOM = 1e-5
_MAX_MIN_SLACK = 1e-4


class SolverError(RuntimeError):
    """HiGHS stopped without an optimum."""


@dataclass(frozen=True, eq=False)
class Claims:
    points: Complexes
    """Claims by options."""
    gain_kw: Reals
    """Claims by options."""
    held_kw: Reals
    """What each claim has before any option."""
    weight: Reals
    steps_kw: Reals
    """Claims by increasing gains: where the logarithm of proportional fairness is exact."""


@dataclass(frozen=True, eq=False)
class Capacity:
    gradient: Complexes
    """Rows by claims."""
    room: Reals
    paid: Reals | None = None
    """Rows by claims: use that is already counted. If given, an option costs only its use beyond that."""

    def cost(self, rows: Indices | slice, claims: Indices, points: Complexes) -> Reals:
        cost = use(self.gradient[rows][:, claims], points)
        return cost if self.paid is None else np.maximum(cost - self.paid[rows][:, claims], 0)


class Mix(NamedTuple):
    weights: Reals
    """Claims by options."""
    tight: Mask
    """The rows that are full, which are a good start for a similar problem."""


def best_mix(claims: Claims, capacity: Capacity, objective: Objective, start: Mask | None = None) -> Mix:
    model = _Model(claims, capacity)
    if start is not None:
        model.add_capacity(np.flatnonzero(start))
    if objective == "fair":
        model.reward_logarithm()
    else:
        if objective == "max-min":
            model.fill_levels()
        model.reward_gain()
    return model.solve()


class _Model:
    def __init__(self, claims: Claims, capacity: Capacity) -> None:
        self._claims, self._capacity = claims, capacity
        self._count, width = claims.points.shape
        self._owner = np.arange(self._count).repeat(width)
        self._options = np.arange(claims.points.size).reshape(self._count, width)
        self._scale = 1 / np.maximum(np.abs(capacity.room), _LEAST_ROOM)
        self._present = np.zeros(len(capacity.room), bool)
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")
        self._add_columns(np.zeros(self._options.size), np.ones(self._options.size))
        self._add_rows(self._options, np.ones(self._options.shape), -np.inf, 1.0)

    def add_capacity(self, rows: Indices) -> None:
        cost = self._capacity.cost(rows, self._owner, self._claims.points.ravel()) * self._scale[rows, None]
        columns = np.broadcast_to(self._options.ravel(), cost.shape)
        self._add_rows(columns, cost, -np.inf, self._capacity.room[rows] * self._scale[rows])
        self._present[rows] = True

    def reward_gain(self) -> None:
        worth = (self._claims.gain_kw * self._claims.weight[:, None]).ravel()
        self._highs.changeColsCost(len(worth), self._options.ravel().astype(np.int32), -worth)

    def reward_logarithm(self) -> None:
        """A concave, piecewise-linear logarithm: its steps fill in order without being told to."""
        claims = self._claims
        edges = np.hstack([np.zeros((self._count, 1)), claims.steps_kw])
        middles = claims.held_kw[:, None] + (edges[:, 1:] + edges[:, :-1]) / 2
        slopes = claims.weight[:, None] / np.maximum(middles, 1e-4)
        steps = self._add_columns(-slopes.ravel(), np.diff(edges).ravel()).reshape(slopes.shape)
        values = np.hstack([claims.gain_kw, -np.ones(steps.shape)])
        self._add_rows(np.hstack([self._options, steps]), values, 0.0, np.inf)

    def fill_levels(self) -> None:
        """Raise every claim to a common level, hold those that can go no higher, and repeat for the rest."""
        claims = self._claims
        (level,) = self._add_columns(np.array([-float(self._count)]), np.array([np.inf]))
        columns = np.hstack([self._options, np.full((self._count, 1), level)])
        values = np.hstack([claims.gain_kw, -claims.weight[:, None]])
        rising = self._add_rows(columns, values, -claims.held_kw, np.inf)
        first = rising[0]
        while len(rising):
            self.solve()
            solution = self._highs.getSolution()
            reached_kw = solution.col_value[level] * (1 - _MAX_MIN_SLACK) * claims.weight - claims.held_kw
            price = np.abs(solution.row_dual)[rising]
            blocked = price >= 1e-6 * price.max()
            for row in rising[blocked].tolist():
                self._highs.changeCoeff(row, level, 0.0)
                self._highs.changeRowBounds(row, reached_kw[row - first], np.inf)
            rising = rising[~blocked]
        self._highs.changeColCost(level, 0.0)

    def solve(self) -> Mix:
        while True:
            weights = self._run()
            taken = np.flatnonzero(weights > 1e-12)
            cost = self._capacity.cost(slice(None), self._owner[taken], self._claims.points.ravel()[taken])
            cost *= weights[taken]
            excess = (cost.sum(axis=1) - self._capacity.room) * self._scale
            broken = np.flatnonzero((excess > _FEASIBLE) & ~self._present)
            if not len(broken):
                return Mix(weights.reshape(self._options.shape), self._present & (excess > -0.02))
            # Neighbouring rows are much alike, so add only the one that each option would feel most.
            blame = np.abs(cost[broken])
            blame *= (self._scale[broken] * (excess[broken] / excess.max()) ** 4 / (1 + excess[broken]))[:, None]
            self.add_capacity(broken[np.unique(blame.argmax(axis=0))])

    def _run(self) -> Reals:
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self._highs.clearSolver()  # A warm start can stall where a cold one does not.
            self._highs.setOptionValue("presolve", "on")
            self._highs.run()
        if (status := self._highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise SolverError(self._highs.modelStatusToString(status))
        return np.array(self._highs.getSolution().col_value[: self._options.size]).clip(0, 1)

    def _add_columns(self, cost: Reals, upper: Reals) -> Indices:
        first, none = self._highs.getNumCol(), np.zeros(0, np.int32)
        self._highs.addCols(len(cost), cost, np.zeros(len(cost)), upper, 0, none, none, np.zeros(0))
        return np.arange(first, first + len(cost))

    def _add_rows(self, columns: Indices, values: Reals, lower: Any, upper: Any) -> Indices:
        first, count = self._highs.getNumRow(), len(values)
        kept = np.abs(values) > 1e-9
        lengths = kept.sum(axis=1)
        starts, indices = (lengths.cumsum() - lengths).astype(np.int32), columns[kept].astype(np.int32)
        bounds = np.full(count, lower), np.full(count, upper)
        self._highs.addRows(count, *bounds, len(indices), starts, indices, values[kept])
        return np.arange(first, first + count)
