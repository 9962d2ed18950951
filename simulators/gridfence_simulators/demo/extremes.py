"""The worst that a feeder has been through, in means over a sliding span."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from gridfence_central.network import Flow
from gridfence_central.network.arrays import Reals
from gridfence_central.study import Case


class Worst(NamedTuple):
    v_max_pu: float
    v_min_pu: float
    loading: float
    minutes_outside_limits: float
    v_max_volts: float
    v_min_volts: float
    """Across the terminals that were highest and lowest in pu."""


class _Voltage(NamedTuple):
    pu: float
    volts: float


class Extremes:
    """Each terminal and branch is averaged by itself, over the `span_s` that ends with each cycle.

    A span of no more than a cycle gives the instants.
    """

    def __init__(self, case: Case, span_s: float) -> None:
        self._case, self._span_s = case, span_s
        nominal_volts = np.array([terminal.nominal_volts for terminal in case.feeder.terminals])
        self._nominal_volts = nominal_volts[case.limited_terminals]
        self._recent: deque[Reals] = deque()
        self._filling = True
        self._forget()

    def _forget(self) -> None:
        self._highest, self._lowest = _Voltage(0.0, 0.0), _Voltage(math.inf, math.inf)
        self._loading, self._outside_s = 0.0, 0.0

    def add(self, flow: Flow, cycle_s: float) -> None:
        cycles = max(self._span_s / cycle_s, 1.0)
        self._recent.append(np.concatenate([flow.voltage_pu[self._case.limited_terminals], flow.loading]))
        if len(self._recent) > math.ceil(cycles):
            self._recent.popleft()
        if self._filling:  # Until there is a whole span, the mean so far stands in for one.
            self._forget()
            self._filling = len(self._recent) < cycles
        shares = np.ones(len(self._recent))
        shares[0] -= max(len(self._recent) - cycles, 0.0)
        means = np.average(self._recent, axis=0, weights=shares)
        terminals = len(self._nominal_volts)
        self._judge(means[:terminals], means[terminals:], cycle_s)

    @property
    def worst(self) -> Worst:
        return Worst(
            v_max_pu=round(self._highest.pu, 5),
            v_min_pu=round(self._lowest.pu, 5),
            loading=round(self._loading, 4),
            minutes_outside_limits=round(self._outside_s / 60, 2),
            v_max_volts=round(self._highest.volts, 2),
            v_min_volts=round(self._lowest.volts, 2),
        )

    def _judge(self, pu: Reals, loadings: Reals, cycle_s: float) -> None:
        limits, volts = self._case.study.network, pu * self._nominal_volts
        high, low = (_Voltage(float(pu[at]), float(volts[at])) for at in (pu.argmax(), pu.argmin()))
        loading = float(loadings.max(initial=0))
        self._highest, self._lowest = max(self._highest, high), min(self._lowest, low)
        self._loading = max(self._loading, loading)
        if high.pu > limits.v_max_pu or low.pu < limits.v_min_pu or loading > limits.max_loading:
            self._outside_s += cycle_s
