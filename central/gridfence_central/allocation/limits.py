"""A feeder's limits, and how the players move them.

The *players* are the sites, followed by the customers and generators whose power is uncertain. A limit's
*stress* is its excess: pu for a voltage, and a tenth of the loading for a current, so that one tolerance
suits both. Limits are numbered high voltages, low voltages, currents. A *face* is a linear view of a limit:
a voltage limit has one, and a current has the sides of the polygon inscribed in its circle.
"""

from typing import cast

import numpy as np
from scipy import sparse

from gridfence_central.network import Branch
from gridfence_central.network.arrays import Complexes, Indices, Reals
from gridfence_central.study import Case

SIDES = 24
LOADING_SCALE = 0.1
_PLAYERS_TOGETHER = 256


class Limits:
    def __init__(self, case: Case) -> None:
        feeder, network = case.feeder, case.study.network
        self.case, self.circuit = case, feeder.circuit
        terminals, watches = len(feeder.terminals), len(feeder.watches)
        self.kinds = slice(0, terminals), slice(terminals, 2 * terminals), slice(2 * terminals, None)
        counts = terminals, terminals, watches
        self.quantity = np.concatenate(
            [*[np.arange(terminals)] * 2, self.circuit.port_count + np.arange(watches)]
        )
        self.scale = np.repeat([1.0, -1.0, LOADING_SCALE], counts)
        self.bound = np.repeat([network.v_max_pu, network.v_min_pu, network.max_loading], counts)
        self.is_current = np.repeat([False, False, True], counts)
        self.is_high = np.repeat([True, False, False], counts)
        self.limit_of = np.arange(len(self.quantity)).repeat(np.where(self.is_current, SIDES, 1))
        """By face, as is the number of its `side`."""
        self.side = np.arange(len(self.limit_of)) - np.searchsorted(self.limit_of, self.limit_of)
        self.nonlinearity = max(0.15, 1.25 * (network.v_max_pu / network.v_min_pu - 1))
        """The most by which a no-load sensitivity is taken to be wrong while voltages are within limits."""
        self.uncertain = _uncertain_connections(case)
        self.spread = player_spread(case, self.uncertain)
        self._gather = sparse.csr_array(self.spread.T)
        no_load = feeder.source_pu @ self.circuit.no_load
        self.sensitivity = self._no_load_sensitivity(no_load)
        """Quantities by players: the change in each phasor for each conj(kVA)."""
        self.magnitude = np.abs(self.sensitivity)
        self.direction = self._face_directions(no_load)

    def to_ports(self, players_kva: Complexes) -> Complexes:
        return cast(Complexes, (self._gather @ players_kva.T).T)

    def from_ports(self, port_gradient: Complexes) -> Complexes:
        return cast(Complexes, (self.spread @ port_gradient.T).T)

    def stress(self, quantities: Complexes) -> Reals:
        return np.asarray((np.abs(quantities)[..., self.quantity] - self.bound) * self.scale)

    def face_stress(self, faces: Indices, phasors: Complexes) -> Reals:
        """The stress along `faces`, whose quantities are `phasors`."""
        limit = self.limit_of[faces]
        along = (phasors * np.conj(self.direction[faces])).real
        return np.asarray(
            (np.where(self.is_current[limit], along, np.abs(phasors)) - self.bound[limit]) * self.scale[limit]
        )

    def no_load_gradient(self, faces: Indices, players: int | None = None) -> Complexes:
        """Faces by players, or by the first few."""
        limit = self.limit_of[faces]
        turn = (np.conj(self.direction[faces]) * self.scale[limit]).astype(np.complex64)
        return np.asarray(self.sensitivity[self.quantity[limit], :players] * turn[:, None])

    def level(self, limit: int, stress: float) -> float:
        """The voltage or loading at a stress."""
        return float(self.bound[limit] + stress / self.scale[limit])

    def extremes(self, stress: Reals) -> tuple[float, float, float]:
        """The highest voltage, the lowest voltage and the highest loading."""
        high, low, loading = ((self.bound + stress / self.scale)[kind] for kind in self.kinds)
        return float(high.max()), float(low.min()), float(loading.max(initial=0))

    def describe(self, limit: int) -> str:
        feeder, quantity = self.case.feeder, self.quantity[limit]
        if self.is_current[limit]:
            watch = feeder.watches[quantity - self.circuit.port_count]
            return describe_current(feeder.branches[watch.branch], watch.phase)
        terminal = feeder.terminals[quantity]
        return describe_voltage(terminal.bus, terminal.phase, high=self.scale[limit] > 0)

    def _no_load_sensitivity(self, no_load: Complexes) -> Complexes:
        result = np.empty((len(no_load), self.spread.shape[0]), np.complex64)
        for first in range(0, result.shape[1], _PLAYERS_TOGETHER):
            block = slice(first, first + _PLAYERS_TOGETHER)
            currents = self.spread[block].toarray() / np.conj(no_load[: self.circuit.port_count])
            result[:, block] = self.circuit.response(currents).T
        return result

    def _face_directions(self, no_load: Complexes) -> Complexes:
        """A current's polygon is turned so that pure real power meets a vertex, where it loses nothing."""
        real_power = self.sensitivity[:, : len(self.case.sites)].sum(axis=1)
        angle = np.where(
            self.is_current, np.angle(real_power)[self.quantity], np.angle(no_load)[self.quantity]
        )
        turn = self.is_current[self.limit_of] * (self.side + 0.5) * 2 * np.pi / SIDES
        return np.asarray(np.exp(1j * (angle[self.limit_of] + turn)))


def describe_voltage(bus: str, phase: str, high: bool) -> str:
    return f"{'voltage' if high else 'low voltage'} at bus {bus}, phase {phase}"


def describe_current(branch: Branch, phase: str) -> str:
    return f"current in {branch.kind} {branch.name}, {'neutral' if phase == 'N' else f'phase {phase}'}"


def _uncertain_connections(case: Case) -> Indices:
    customers, ders = len(case.feeder.customers), len(case.feeder.ders)
    uncertain = np.full(customers + ders, case.study.demand.background_uncertainty > 0)
    uncertain[customers:] |= not case.der_is_forecast
    uncertain[case.sites.members] = False
    return np.flatnonzero(uncertain)


def player_spread(case: Case, uncertain: Indices) -> sparse.csr_array:
    """Players by ports."""
    sites, spread = case.sites, case.feeder.spread
    owner = np.arange(len(sites)).repeat(sites.sizes)
    parts = sparse.csr_array(
        (1 / sites.sizes[owner], (owner, sites.members)), shape=(len(sites), spread.shape[0])
    )
    return sparse.vstack([parts @ spread, spread[uncertain]], format="csr")
