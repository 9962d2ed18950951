"""The AC power flow with the sites at given powers and everyone else as forecast, and its gradients there."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gridfence_central.allocation.geometry import blocks
from gridfence_central.allocation.limits import Limits
from gridfence_central.allocation.situation import Situation
from gridfence_central.live.short_term import ShortTermGuarantee
from gridfence_central.live.street import Street
from gridfence_central.network.arrays import Complexes, Indices, Reals
from gridfence_central.study import Case, Forecast

_WATCHED_LOADING = 0.4
"""Of its limit. A lighter current has no direction worth following."""
_LEAST_UNCERTAINTY = 0.01


class Model:
    """Every customer is a player in it, so that the estimate can move any of them."""

    def __init__(self, case: Case) -> None:
        fraction = max(case.study.demand.background_uncertainty, _LEAST_UNCERTAINTY)
        demand = case.study.demand.model_copy(update={"background_uncertainty": fraction})
        self.limits = Limits(replace(case, study=case.study.model_copy(update={"demand": demand})))
        self._latest: tuple[ShortTermGuarantee, Situation] | None = None

    def at(self, forecast: Forecast, guarantee: ShortTermGuarantee, street: Street) -> "OperatingPoint":
        """In the interval of `guarantee`. A silent site starts in the middle of all that it holds."""
        if self._latest is None or self._latest[0] is not guarantee:
            self._latest = guarantee, Situation(self.limits, forecast, 0, guarantee.sides)
        situation, held, silent = self._latest[1], street.everything, street.is_silent
        middle = (held.real.max(axis=1) + held.real.min(axis=1)) / 2 + 1j * held.imag.mean(axis=1)
        others_kva = np.abs(np.append(forecast.demand_kva[0], forecast.der_kva[0]))[self.limits.uncertain]
        # One minute of a home is nothing like its half hour. Many homes together are steadier.
        spread_kva = np.sqrt(others_kva) + 0.2 * others_kva + np.abs(situation.band[: len(others_kva)]) / 2
        unknown_kva = np.append(silent * np.abs(held - middle[:, None]).max(axis=1), spread_kva)
        return OperatingPoint(situation, np.where(silent, middle, street.kva), unknown_kva)


class OperatingPoint:
    def __init__(self, situation: Situation, site_kva: Complexes, unknown_kva: Reals) -> None:
        self.situation, self.site_kva, limits = situation, site_kva, situation.limits
        self.unknown_kva = unknown_kva
        """By player: the standard deviation of the power of those that are not measured."""
        self._scenario = situation.solve(situation.at(site_kva[None]))
        self.converged = bool(self._scenario.solved.converged.all())
        self.stress: Reals = limits.stress(self._scenario.quantities[0])
        """By limit."""
        level = self.stress / limits.scale + limits.bound
        is_light = limits.is_current & ~(level > _WATCHED_LOADING * limits.bound)
        self.watched: Indices = np.flatnonzero(~is_light & ~limits.is_trigger)
        """Every high voltage, every low voltage, and then the heavier currents."""

    @cached_property
    def gradient(self) -> Complexes:
        """Watched limits by players and controls."""
        count = len(self.situation.limits.terminals)
        high, currents = self._tangents(self.watched[:count]), self._tangents(self.watched[2 * count :])
        return np.vstack([high, -high, currents])

    def _tangents(self, limit: Indices) -> Complexes:
        gradient = np.empty((len(limit), self._scenario.corners.shape[1]), np.complex64)
        for block in blocks(len(limit), self.situation.limits.circuit.port_count):
            same = self._scenario.only(np.zeros(len(limit[block]), int))
            gradient[block] = self.situation.tangents(limit[block], same)[1]
        return gradient
