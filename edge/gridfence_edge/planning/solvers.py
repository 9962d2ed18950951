"""Solving a programme's matrices with Clarabel, and with HiGHS if that fails.

A site's own plan goes through CVXPY, in matrix form, which compiles quickly. Sizing and bulk studies hand the
same matrices to Clarabel directly.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import clarabel
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Vector = NDArray[np.float64]

_CLARABEL_SETTINGS: dict[str, object] = {
    "verbose": False,
    "max_threads": 1,
    "direct_solve_method": "qdldl",
    "tol_gap_abs": 1e-7,
}
_ATTEMPTS: tuple[dict[str, object], ...] = (
    {"iterative_refinement_enable": False},
    {"iterative_refinement_enable": True},
    {"iterative_refinement_enable": True, "static_regularization_constant": 1e-7},
)
"""Each is slower and steadier than the one before, and is seldom needed."""
_DENSE_FILL = 20
"""Entries in the factor for each row. With more, a supernodal factorisation is the quicker."""
_ROW_TOLERANCE = 1e-5


class SolverError(RuntimeError):
    """No optimum was found. The text says why the solvers stopped."""


@dataclass(frozen=True, eq=False)
class Rows:
    matrix: sparse.csr_array
    bounds: Vector


class Matrices(NamedTuple):
    squares: Vector
    costs: Vector
    equalities: Rows
    inequalities: Rows
    cuts: list[NDArray[np.intp]]

    def hessian(self) -> sparse.csc_array:
        """Its upper triangle, with a stored zero between each two variables of a cut."""
        used = np.flatnonzero(self.squares)
        pairs = np.hstack([[used, used], *(cut[np.array(np.triu_indices(len(cut), 1))] for cut in self.cuts)])
        values = np.concatenate([2 * self.squares[used], np.zeros(pairs.shape[1] - len(used))])
        return sparse.csc_array((values, pairs), shape=(len(self.squares),) * 2)

    def if_feasible(self, x: Vector) -> Vector | None:
        """A point that has stalled just short of the optimum will do, but not one that breaks a row."""
        unequal, beyond = (rows.matrix @ x - rows.bounds for rows in (self.equalities, self.inequalities))
        return x if max(np.abs(unequal).max(initial=0.0), beyond.max(initial=0.0)) <= _ROW_TOLERANCE else None


def minimise(matrices: Matrices, gap: float, direct: bool) -> Vector:
    route = _by_clarabel if direct else _by_cvxpy
    for attempt in _ATTEMPTS:
        x = route(matrices, _CLARABEL_SETTINGS | {"tol_gap_rel": gap, "tol_feas": gap / 10} | attempt)
        if x is not None:
            return x
    return _by_highs(matrices)


def _by_cvxpy(matrices: Matrices, settings: Mapping[str, object]) -> Vector | None:
    import cvxpy as cp

    squares, costs, equalities, inequalities, _ = matrices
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


def _by_clarabel(matrices: Matrices, settings: Mapping[str, object]) -> Vector | None:
    _, costs, equalities, inequalities, _ = matrices
    options = clarabel.DefaultSettings()
    for name, value in settings.items():
        setattr(options, name, value)
    bounds = np.concatenate((equalities.bounds, inequalities.bounds))
    problem = (
        matrices.hessian(),
        costs,
        sparse.vstack((equalities.matrix, inequalities.matrix)).tocsc(),
        bounds,
        [clarabel.ZeroConeT(len(equalities.bounds)), clarabel.NonnegativeConeT(len(inequalities.bounds))],
    )
    solver = clarabel.DefaultSolver(*problem, options)
    if solver.get_info().linsolver.nnzL > _DENSE_FILL * len(bounds):
        options.direct_solve_method = "faer"
        solver = clarabel.DefaultSolver(*problem, options)
    result = solver.solve()
    if result.status == clarabel.SolverStatus.AlmostSolved:
        return matrices.if_feasible(np.array(result.x))
    return np.array(result.x) if result.status == clarabel.SolverStatus.Solved else None


def _by_highs(matrices: Matrices) -> Vector:
    """The slower simplex method, which does not mind a problem with no interior."""
    from scipy.optimize import linprog

    _, costs, equalities, inequalities, _ = matrices
    result = linprog(
        costs, inequalities.matrix, inequalities.bounds, equalities.matrix, equalities.bounds, (None, None)
    )
    if not result.success:
        raise SolverError(result.message)
    return np.array(result.x)
