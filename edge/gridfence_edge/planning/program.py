"""Sparse linear programmes, written a vector of rows at a time.

`reference.py` states the site's problem separately, term by term, as a check.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gridfence_edge.planning.solvers import Matrices, Rows, minimise

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Linear:
    """A vector of affine expressions: entry i is `constant[i] + sum(weights[i] * x[columns[i]])`."""

    columns: Indices
    weights: Floats
    constant: Floats

    __array_ufunc__ = None  # Makes `array * linear` come here rather than to numpy.

    @classmethod
    def fixed(cls, values: Floats | float) -> "Linear":
        constant = np.atleast_1d(np.asarray(values, dtype=float))
        return cls(np.zeros((len(constant), 0), dtype=np.intp), np.zeros((len(constant), 0)), constant)

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, rows: Indices | Flags | slice) -> "Linear":
        return Linear(self.columns[rows], self.weights[rows], self.constant[rows])

    def __add__(self, other: "Linear | Floats | float") -> "Linear":
        if not isinstance(other, Linear):
            return Linear(self.columns, self.weights, self.constant + other)
        columns = np.concatenate((self.columns, other.columns), axis=1)
        weights = np.concatenate((self.weights, other.weights), axis=1)
        return Linear(columns, weights, self.constant + other.constant)

    def __mul__(self, factor: Floats | Flags | float) -> "Linear":
        return Linear(self.columns, self.weights * np.reshape(factor, (-1, 1)), self.constant * factor)

    def __neg__(self) -> "Linear":
        return self * -1.0

    def __sub__(self, other: "Linear | Floats | float") -> "Linear":
        return self + -other

    def repeat(self, count: int) -> "Linear":
        """A single expression, `count` times over."""
        return self[np.zeros(count, dtype=np.intp)]


@dataclass(frozen=True, eq=False)
class Solution:
    x: Floats
    cost: float

    def of(self, expression: Linear) -> Floats:
        values: Floats = (expression.weights * self.x[expression.columns]).sum(axis=1) + expression.constant
        return values


class Program:
    def __init__(self) -> None:
        self._size = 1  # Column 0 stands in wherever an entry has no variable. Its weight is always zero.
        self._equalities: list[Linear] = []
        self._inequalities: list[Linear] = []
        self._costs: list[Linear] = []
        self._squares: list[Linear] = []
        self._cuts: list[Indices] = []

    def variables(self, where: Flags | int) -> Linear:
        """That many free variables, or one wherever `where` is true and zero elsewhere."""
        mask = np.ones(where, dtype=bool) if isinstance(where, int) else where
        count = int(mask.sum())
        if not count:
            return Linear.fixed(np.zeros(len(mask)))
        columns = np.where(mask, self._size - 1 + np.cumsum(mask), 0)
        self._size += count
        return Linear(columns[:, None], mask[:, None].astype(float), np.zeros(len(mask)))

    def positive_variables(self, where: Flags | int) -> Linear:
        variables = self.variables(where)
        self.at_most(-variables, 0.0)
        return variables

    def at_most(self, left: Linear, right: Linear | Floats | float) -> None:
        """Add these rows. Any that holds no variable is dropped, true or not."""
        self._inequalities.append(left - right)

    def equal(self, left: Linear, right: Linear | Floats | float) -> None:
        self._equalities.append(left - right)

    def add_cost(self, terms: Linear) -> None:
        self._costs.append(terms)

    def prefer_small(self, variables: Linear) -> None:
        """Break ties with a cost of weight times square, for each weighted variable."""
        self._squares.append(variables)

    def cut_at(self, expressions: Iterable[Linear]) -> None:
        """Say that fixing these variables would split the programme in two. Only its speed changes.

        The solver factorises in order of fewest neighbours. Making them neighbours puts them last.
        """
        self._cuts.append(
            np.unique(np.concatenate([each.columns[each.weights != 0] for each in expressions]))
        )

    def solve(self, *, direct: bool = True, gap: float = 1e-7, unit: float = 1.0) -> Solution:
        """The optimum, to within the share `gap` of its cost. It goes through CVXPY unless `direct`.

        The solver counts in multiples of `unit`, and is steadiest if the variables are then near one.
        """
        costs = self._totals(self._costs)
        scale = np.median(np.abs(costs[costs != 0])) if costs.any() else 1.0  # The currency must not matter.
        rows = self._rows(self._equalities, unit), self._rows(self._inequalities, unit)
        matrices = Matrices(self._totals(self._squares) * unit / scale, costs / scale, *rows, self._cuts)
        x = unit * minimise(matrices, gap, direct)
        return Solution(x, float(costs @ x + sum(terms.constant.sum() for terms in self._costs)))

    def _totals(self, expressions: list[Linear]) -> Floats:
        totals = np.zeros(self._size)
        for terms in expressions:
            totals += np.bincount(terms.columns.ravel(), terms.weights.ravel(), minlength=self._size)
        return totals

    def _rows(self, expressions: list[Linear], unit: float) -> Rows:
        """The matrix and right-hand side, less the rows that hold no variable."""
        parts = [*expressions, Linear.fixed(0.0)]
        used = [part.weights != 0 for part in parts]
        lengths = np.concatenate([mask.sum(axis=1) for mask in used])
        weights = np.concatenate([part.weights[mask] for part, mask in zip(parts, used, strict=True)])
        columns = np.concatenate([part.columns[mask] for part, mask in zip(parts, used, strict=True)])
        bounds = -np.concatenate([part.constant for part in parts])[lengths > 0]
        starts = np.concatenate(([0], np.cumsum(lengths[lengths > 0])))
        matrix = sparse.csr_array((weights, columns, starts), shape=(len(bounds), self._size))
        matrix.sum_duplicates()
        return Rows(matrix, bounds / unit)
