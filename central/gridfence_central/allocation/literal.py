"""Problem (14) as the paper prints it, with a variable for every row and site.

It is the reference that the fast path is tested and timed against. Allocation never calls it.
"""

from typing import NamedTuple

import numpy as np

from gridfence_central.allocation.programme import SolverError
from gridfence_central.network.arrays import Complexes, Reals

PAPER_EPSILON = 0.01


class LiteralSolution(NamedTuple):
    kva: Complexes
    shares: Reals


def solve_literally(
    a: Complexes, b: Reals, low: Complexes, high: Complexes, fractions: Reals, epsilon: float = PAPER_EPSILON
) -> LiteralSolution:
    """Maximum throughput between `low` and `high`, with contributions (15) drawn towards `fractions`."""
    import cvxpy as cp

    rows, sites = a.shape
    p, q, w = cp.Variable(sites), cp.Variable(sites), cp.Variable((rows, sites))
    constraints = [
        cp.sum(w, axis=1) == b,  # (7)
        a.real @ cp.diag(p) + a.imag @ cp.diag(q) <= w,  # (9)
        p >= low.real,  # (27)
        p <= high.real,
        q >= low.imag,
        q <= high.imag,
    ]
    if not fractions.all():
        constraints.append(w[fractions == 0] == 0)
    regulariser = cp.norm(cp.multiply(w, 1 / b[:, None]) - fractions, "fro")  # (16) or (17)
    problem = cp.Problem(cp.Minimize(-cp.sum(p) + epsilon * regulariser), constraints)
    problem.solve(solver=cp.CLARABEL)
    if w.value is None:
        raise SolverError(problem.status)
    return LiteralSolution(np.asarray(p.value + 1j * q.value), w.value)
