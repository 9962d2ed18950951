"""Sparse linear programmes, written a vector of rows at a time and solved by Clarabel.

A site's own plan goes through CVXPY, in matrix form, which compiles quickly. Sizing and bulk studies hand the
same matrices to Clarabel directly. `reference.py` states the problem separately, term by term, as a check.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import clarabel
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]


_CLARABEL_SETTINGS: dict[str, object] = {
    "verbose": False,
    "max_threads": 1,
    "tol_gap_abs": 1e-7,
    "tol_gap_rel": 1e-7,
}
_ROW_TOLERANCE = 1e-5


class SolverError(RuntimeError):
    """No optimum was found. The text says why the solvers stopped."""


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

    def solve(self, method: Literal["qdldl", "faer"] = "qdldl", *, direct: bool = True) -> Solution:
        """The optimum, through CVXPY unless `direct`. "faer" is faster where many sites are coupled."""
        costs = self._totals(self._costs)
        scale = np.median(np.abs(costs[costs != 0])) if costs.any() else 1.0  # The currency must not matter.
        rows = self._rows(self._equalities), self._rows(self._inequalities)
        matrices = _Matrices(self._totals(self._squares) / scale, costs / scale, *rows)
        route = _by_clarabel if direct else _by_cvxpy
        # Refining each step takes longer, and is seldom needed.
        for refine in (False, True):
            x = route(
                matrices,
                _CLARABEL_SETTINGS | {"direct_solve_method": method, "iterative_refinement_enable": refine},
            )
            if x is not None:
                break
        else:
            x = _by_highs(matrices)
        return Solution(x, float(costs @ x + sum(terms.constant.sum() for terms in self._costs)))

    def _totals(self, expressions: list[Linear]) -> Floats:
        totals = np.zeros(self._size)
        for terms in expressions:
            totals += np.bincount(terms.columns.ravel(), terms.weights.ravel(), minlength=self._size)
        return totals

    def _rows(self, expressions: list[Linear]) -> "_Rows":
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
        return _Rows(matrix, bounds)


@dataclass(frozen=True, eq=False)
class _Rows:
    matrix: sparse.csr_array
    bounds: Floats


class _Matrices(NamedTuple):
    squares: Floats
    costs: Floats
    equalities: _Rows
    inequalities: _Rows

    def if_feasible(self, x: Floats) -> Floats | None:
        """A point that has stalled just short of the optimum will do, but not one that breaks a row."""
        unequal, beyond = (rows.matrix @ x - rows.bounds for rows in (self.equalities, self.inequalities))
        return x if max(np.abs(unequal).max(initial=0.0), beyond.max(initial=0.0)) <= _ROW_TOLERANCE else None


def _by_cvxpy(matrices: _Matrices, settings: Mapping[str, object]) -> Floats | None:
    import cvxpy as cp

    squares, costs, equalities, inequalities = matrices
    x = cp.Variable(len(costs))
    rows = [equalities.matrix @ x == equalities.bounds] if len(equalities.bounds) else []
    rows += [inequalities.matrix @ x <= inequalities.bounds] if len(inequalities.bounds) else []
    ties = cp.quad_form(x, sparse.diags_array(squares, format="csc"), assume_PSD=True) if squares.any() else 0
    problem = cp.Problem(cp.Minimize(costs @ x + ties), rows)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # The status says as much.
            problem.solve(solver=cp.CLARABEL, **settings)
    except cp.SolverError:
        return None
    if problem.status == cp.OPTIMAL_INACCURATE:
        return matrices.if_feasible(np.array(x.value))
    return np.array(x.value) if problem.status == cp.OPTIMAL else None


def _by_clarabel(matrices: _Matrices, settings: Mapping[str, object]) -> Floats | None:
    squares, costs, equalities, inequalities = matrices
    options = clarabel.DefaultSettings()
    for name, value in settings.items():
        setattr(options, name, value)
    result = clarabel.DefaultSolver(
        sparse.diags_array(2 * squares, format="csc"),
        costs,
        sparse.vstack((equalities.matrix, inequalities.matrix)).tocsc(),
        np.concatenate((equalities.bounds, inequalities.bounds)),
        [clarabel.ZeroConeT(len(equalities.bounds)), clarabel.NonnegativeConeT(len(inequalities.bounds))],
        options,
    ).solve()
    if result.status == clarabel.SolverStatus.AlmostSolved:
        return matrices.if_feasible(np.array(result.x))
    return np.array(result.x) if result.status == clarabel.SolverStatus.Solved else None


def _by_highs(matrices: _Matrices) -> Floats:
    """The slower simplex method, which does not mind a problem with no interior."""
    from scipy.optimize import linprog

    _, costs, equalities, inequalities = matrices
    result = linprog(
        costs, inequalities.matrix, inequalities.bounds, equalities.matrix, equalities.bounds, (None, None)
    )
    if not result.success:
        raise SolverError(result.message)
    return np.array(result.x)
