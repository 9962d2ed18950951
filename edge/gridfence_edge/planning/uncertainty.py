"""Affine rules (38), and the points of the box at which they are constrained and costed."""

from dataclasses import dataclass

import numpy as np

from gridfence_edge.planning.horizon import Forecast
from gridfence_edge.planning.program import Flags, Floats, Indices, Linear, Program, Solution

_CENTRE_WEIGHT = 1 / 3
_SAMPLE_REACH = 0.75
"""With that weight on the forecast, samples this far towards the corners have the variance of a normal
error whose central 90% is the box."""


@dataclass(frozen=True, eq=False)
class Points:
    """Deviations of sun and demand, each in one interval."""

    interval: Indices
    pv: Floats
    demand_kw: Floats

    def __getitem__(self, rows: Indices | Flags) -> "Points":
        return Points(self.interval[rows], self.pv[rows], self.demand_kw[rows])

    def during(self, intervals: Flags) -> "Points":
        return self[intervals[self.interval]]


@dataclass(frozen=True, eq=False)
class Rule:
    """For each interval, a quantity that is affine in the deviations."""

    constant: Linear
    per_pv: Linear
    per_demand: Linear

    @classmethod
    def free(cls, program: Program, forecast: Forecast, where: Flags, steady: Flags | bool = False) -> "Rule":
        """A rule of new variables in the intervals `where`, with slopes only along sides of the box.

        Where it is `steady`, it has no slopes.
        """
        slopes, sloped = [], where & ~np.asarray(steady)
        for box in (forecast.pv_box, forecast.demand_box):
            width = box[:, 1] - box[:, 0]
            # The variable is the swing across the box, which stays well scaled however thin the box is.
            slopes.append(program.variables(sloped & (width > 0)) * (1 / np.where(width > 0, width, 1.0)))
        return cls(program.variables(where), *slopes)

    def __add__(self, other: "Rule") -> "Rule":
        return Rule(
            self.constant + other.constant, self.per_pv + other.per_pv, self.per_demand + other.per_demand
        )

    def __mul__(self, factor: Floats | float) -> "Rule":
        return Rule(self.constant * factor, self.per_pv * factor, self.per_demand * factor)

    def __sub__(self, other: "Rule") -> "Rule":
        return self + other * -1.0

    def at(self, points: Points) -> Linear:
        rows = points.interval
        value = self.constant[rows]
        if points.pv.any():
            value += self.per_pv[rows] * points.pv
        if points.demand_kw.any():
            value += self.per_demand[rows] * points.demand_kw
        return value

    def coefficients(self, solution: Solution) -> Floats:
        return np.column_stack([solution.of(part) for part in (self.constant, self.per_pv, self.per_demand)])


def corners(forecast: Forecast) -> Points:
    """The distinct corners of each box. An affine row that holds at these holds throughout."""
    pv, demand = forecast.pv_box[:, [0, 0, 1, 1]], forecast.demand_box[:, [0, 1, 0, 1]]
    distinct = np.ones(pv.shape, dtype=bool)
    distinct[:, 2:] &= pv[:, 2:] > pv[:, :2]
    distinct[:, 1::2] &= demand[:, 1::2] > demand[:, ::2]
    return Points(np.nonzero(distinct)[0], pv[distinct], demand[distinct])


def sample_grid(forecast: Forecast) -> tuple[Floats, Floats, Floats]:
    """Five deviations of sun and of demand for each interval, and their weights, for the average (40).

    They lie in the box and their mean is zero, so a rule's expected value is its constant.
    """
    pv, demand = forecast.pv_box[:, [0, 0, 1, 1]], forecast.demand_box[:, [0, 1, 0, 1]]
    weights = _balance(forecast.pv_box)[:, [0, 0, 1, 1]] * _balance(forecast.demand_box)[:, [0, 1, 0, 1]]
    outer = np.where((pv != 0) | (demand != 0), weights * (1 - _CENTRE_WEIGHT), 0.0)
    centre = np.zeros((len(pv), 1))
    return (
        np.hstack((centre, _SAMPLE_REACH * pv)),
        np.hstack((centre, _SAMPLE_REACH * demand)),
        np.hstack((1 - outer.sum(axis=1, keepdims=True), outer)),
    )


def samples(forecast: Forecast) -> tuple[Points, Floats]:
    """The points of `sample_grid` that carry any weight, and those weights."""
    pv, demand, weights = sample_grid(forecast)
    used = weights > 0
    return Points(np.nonzero(used)[0], pv[used], demand[used]), weights[used]


def _balance(box: Floats) -> Floats:
    """The weights of the two ends of each range that give a mean of zero."""
    width = box[:, 1] - box[:, 0]
    lower = np.divide(box[:, 1], width, out=np.ones(len(box)), where=width > 0)
    return np.column_stack((lower, 1 - lower))
