"""The linear programme behind both methods: who gets how much, within rows that are added as they bind.

Each *claim* (one site's export, say) takes a mix of its *options*, with weights that sum to at most one.
An option is a point in the P-Q plane, with a gain in kW. Taking nothing is always feasible.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import highspy
import numpy as np

from gridfence_central.allocation.geometry import blocks, use
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals
from gridfence_central.study.file import Objective

FEASIBLE = 1e-6
"""As a fraction of a row's room."""
_LEAST_ROOM = 1e-5
_MAX_MIN_SLACK = 1e-4
_QUICK_OPTIONS = {
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}
"""The programme is small and its rows are already scaled."""


class SolverError(RuntimeError):
    """HiGHS stopped without an optimum."""


@dataclass(frozen=True, eq=False)
class Claims:
    points: Complexes
    """Claims by options."""
    gain_kw: Reals
    """Claims by options."""
    anchor: Complexes
    """Each claim's point when it takes no option. It costs nothing."""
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
    most_excess: Reals | None = None
    excess_price: Reals | None = None
    """If given, by row: how far it may be overfilled, and what each unit of that takes from the objective."""

    def cost(self, rows: Indices | slice, points: Complexes) -> Reals:
        """Rows by claims by options."""
        cost = use(self.gradient[rows, :, None], points.astype(self.gradient.dtype))
        return cost if self.paid is None else np.maximum(cost - self.paid[rows, :, None], 0)

    def filled(self, points: Complexes) -> Reals:
        """By row, with one point for each claim."""
        parts = (
            self.cost(rows, points[:, None]).sum(axis=(1, 2)) for rows in blocks(len(self.room), len(points))
        )
        return np.concatenate([np.zeros(0), *parts])


class Mix(NamedTuple):
    points: Complexes
    """By claim."""
    tight: Mask
    """The rows that are full, which are a good start for a similar problem."""


class Programme:
    _FOCUS = 3
    """How strongly the worst rows are preferred when rows are added."""

    def __init__(self, claims: Claims, capacity: Capacity) -> None:
        self._claims, self._capacity = claims, capacity
        self._count, width = claims.points.shape
        self._options = np.arange(claims.points.size).reshape(self._count, width)
        self._scale = 1 / np.maximum(np.abs(capacity.room), _LEAST_ROOM)
        self._present = np.zeros(len(capacity.room), bool)
        self._highs = highspy.Highs()
        for option, value in {"output_flag": False, **_QUICK_OPTIONS}.items():
            self._highs.setOptionValue(option, value)
        self._highs.setOptionValue("simplex_iteration_limit", 20_000 + 40 * self._options.size)
        self._add_columns(np.zeros(self._options.size), np.ones(self._options.size))
        self._add_rows(self._options, np.ones(self._options.shape), -np.inf, 1.0)

    def best_mix(self, objective: Objective, start: Mask | None = None) -> Mix:
        """`start` marks rows that are likely to bind."""
        if start is not None:
            self._add_capacity(np.flatnonzero(start))
        if objective == "fair":
            self._reward_logarithm()
        else:
            if objective == "max-min":
                self._fill_levels()
            self._reward_gain()
        return self._solve()

    def _add_capacity(self, rows: Indices) -> None:
        cost = self._capacity.cost(rows, self._claims.points).reshape(len(rows), self._options.size)
        cost = cost * self._scale[rows, None]
        columns = np.broadcast_to(self._options.ravel(), cost.shape)
        most, price, scale = self._capacity.most_excess, self._capacity.excess_price, self._scale[rows]
        if most is not None and price is not None:
            excess = self._add_columns(price[rows] / scale, most[rows] * scale)
            columns, cost = np.column_stack([columns, excess]), np.column_stack([cost, -np.ones(len(rows))])
        self._add_rows(columns, cost, -np.inf, self._capacity.room[rows] * scale)
        self._present[rows] = True

    def _reward_gain(self) -> None:
        worth = (self._claims.gain_kw * self._claims.weight[:, None]).ravel()
        self._highs.changeColsCost(len(worth), self._options.ravel().astype(np.int32), -worth)

    def _reward_logarithm(self) -> None:
        """A concave, piecewise-linear logarithm: its steps fill in order without being told to."""
        claims = self._claims
        edges = np.hstack([np.zeros((self._count, 1)), claims.steps_kw])
        middles = claims.held_kw[:, None] + (edges[:, 1:] + edges[:, :-1]) / 2
        slopes = claims.weight[:, None] / np.maximum(middles, 1e-4)
        steps = self._add_columns(-slopes.ravel(), np.diff(edges).ravel()).reshape(slopes.shape)
        values = np.hstack([claims.gain_kw, -np.ones(steps.shape)])
        self._add_rows(np.hstack([self._options, steps]), values, 0.0, np.inf)

    def _fill_levels(self) -> None:
        """Raise every claim to a common level, hold those that can go no higher, and repeat for the rest."""
        claims = self._claims
        (level,) = self._add_columns(np.array([-float(self._count)]), np.array([np.inf]))
        columns = np.hstack([self._options, np.full((self._count, 1), level)])
        values = np.hstack([claims.gain_kw, -claims.weight[:, None]])
        rising = self._add_rows(columns, values, -claims.held_kw, np.inf)
        first = rising[0]
        while len(rising):
            self._solve()
            solution = self._highs.getSolution()
            reached_kw = solution.col_value[level] * (1 - _MAX_MIN_SLACK) * claims.weight - claims.held_kw
            price = np.abs(solution.row_dual)[rising]
            blocked = price >= 1e-6 * price.max()
            for row in rising[blocked].tolist():
                self._highs.changeCoeff(row, level, 0.0)
                self._highs.changeRowBounds(row, reached_kw[row - first], np.inf)
            rising = rising[~blocked]
        self._highs.changeColCost(level, 0.0)

    def _solve(self) -> Mix:
        while True:
            points = self._run()
            excess = self._excess(points)
            if not self._add_broken(points, excess):
                return Mix(points, self._present & (excess > -0.04))

    def _excess(self, points: Complexes) -> Reals:
        return (self._capacity.filled(points) - self._capacity.room) * self._scale

    def _add_broken(self, points: Complexes, excess: Reals) -> bool:
        """Neighbouring rows are much alike, so add only the one that each claim would feel most."""
        broken = np.flatnonzero((excess > FEASIBLE) & ~self._present)
        if not len(broken):
            return False
        over = excess[broken]
        urgency = self._scale[broken] * (over / over.max()) ** self._FOCUS / (1 + over)
        blame = np.abs(self._capacity.cost(broken, points[:, None])[..., 0])
        blame *= urgency[:, None]
        self._add_capacity(broken[np.unique(blame.argmax(axis=0))])
        return True

    def _run(self) -> Complexes:
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self._highs.clearSolver()  # Start cold, with the solver's own safeguards.
            self._highs.resetOptions()
            self._highs.setOptionValue("output_flag", False)
            self._highs.run()
        if (status := self._highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise SolverError(self._highs.modelStatusToString(status))
        weights = np.array(self._highs.getSolution().col_value)[self._options].clip(0, 1)
        anchor = self._claims.anchor
        return np.asarray(anchor + (weights * (self._claims.points - anchor[:, None])).sum(axis=1))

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
