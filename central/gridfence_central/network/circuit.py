"""The network as a linear circuit seen from its ports, and the AC power flow on it.

A port is a pair of conductors that a load or generator sits across. Its voltage is in pu of its own
nominal voltage and its current in kVA per pu, so that power is `v * conj(i)`. The *quantities* of a
circuit are its port voltages followed by its watched branch currents, in pu of their ratings.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals

TOLERANCE_PU = 1e-7
_MAX_ITERATIONS = 120
_DENSE_PORTS = 700
"""Up to here, a dense product is quicker than a sparse solve."""
_SOLVED_TOGETHER = 32
_GRADIENT_ITERATIONS = 4


@dataclass(frozen=True, eq=False)
class Circuit:
    admittance: Any
    """Sparse, nodes by nodes, in siemens, with the sources' impedances and without loads."""
    observer: Any
    """Sparse, quantities by nodes."""
    port_count: int
    source_currents: Complexes
    """Sources by nodes: the Norton current of each at 1 pu."""

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # Factors do not pickle.

    @cached_property
    def no_load_volts(self) -> Complexes:
        """Sources by nodes, with each source alone at 1 pu."""
        return cast(Complexes, self._factors.solve(self.source_currents.T).T)

    @cached_property
    def no_load(self) -> Complexes:
        """Sources by quantities."""
        return np.ascontiguousarray((self.observer @ self.no_load_volts.T).T)

    def node_volts(self, node_amps: Complexes) -> Complexes:
        return cast(Complexes, self._factors.solve(node_amps))

    def response(self, currents: Complexes, observer: Any = None) -> Complexes:
        """What port currents (scenarios by ports) add to each quantity, or to the rows of `observer`."""
        if observer is None and self._is_small:
            return currents @ self._impedance
        return self._through(self._injector, self.observer if observer is None else observer, currents, "N")

    def power_flow(
        self, kva: Complexes, source_pu: Reals, start: Complexes | None = None
    ) -> tuple[Complexes, Mask]:
        """Port voltages under constant powers (scenarios by ports), and which scenarios converged.

        The fixed point of `v = v0 + Z conj(s / v)`.
        """
        no_load = np.broadcast_to(source_pu @ self.no_load[:, : self.port_count], kva.shape)
        voltage = no_load if start is None else start
        result, converged = np.empty(kva.shape, complex), np.zeros(len(kva), bool)
        live = np.arange(len(kva))
        with np.errstate(all="ignore"):  # A scenario past the point of collapse runs away.
            for _ in range(_MAX_ITERATIONS):
                previous, voltage = voltage, self._port_response(np.conj(kva / voltage))
                voltage += no_load
                step = (voltage - previous).view(float)
                settled = np.einsum("ij,ij->i", step, step) < TOLERANCE_PU**2 * self.port_count
                if 2 * settled.sum() >= len(live):
                    result[live[settled]], converged[live[settled]] = voltage[settled], True
                    live, kva, no_load, voltage = (each[~settled] for each in (live, kva, no_load, voltage))
                    settled = settled[~settled]
                    if not len(live):
                        break
        result[live], converged[live] = np.where(settled[:, None], voltage, np.nan), settled
        return result, converged

    def quantities(self, kva: Complexes, source_pu: Reals, voltage: Complexes) -> Complexes:
        """Every quantity at a solved power flow."""
        with np.errstate(invalid="ignore"):
            return source_pu @ self.no_load + self.response(np.conj(kva / voltage))

    def gradients(
        self, quantity: Indices, direction: Complexes, kva: Complexes, voltage: Complexes
    ) -> Complexes:
        """For each solved scenario, how one quantity's component along `direction` moves with port powers.

        The result is d/dp + j d/dq. It solves the adjoint of the power flow, so it includes the way in
        which every other constant-power port answers the change.
        """
        direct = self._impedance_rows(quantity) * np.conj(direction)[:, None]
        feedback = -kva / voltage**2
        adjoint = direct
        for _ in range(_GRADIENT_ITERATIONS):
            adjoint = direct + self._port_response_transposed(np.conj(adjoint) * feedback)
        return adjoint / np.conj(voltage)

    @property
    def _is_small(self) -> bool:
        return self.port_count <= _DENSE_PORTS

    @cached_property
    def _factors(self) -> Any:
        from scipy.sparse.linalg import splu

        return splu(self.admittance, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)

    @cached_property
    def _ports(self) -> Any:
        return self.observer[: self.port_count]

    @cached_property
    def _injector(self) -> Any:
        return sparse.csr_array(1e3 * self._ports.T)

    @cached_property
    def _impedance(self) -> Complexes:
        """Ports by quantities."""
        return self._through(self._injector, self.observer, np.eye(self.port_count, dtype=complex), "N")

    @cached_property
    def _port_impedance(self) -> Complexes:
        return np.ascontiguousarray(self._impedance[:, : self.port_count])

    def _impedance_rows(self, quantity: Indices) -> Complexes:
        if self._is_small:
            return self._impedance.T[quantity]
        picked = np.eye(len(quantity), dtype=complex)
        return self._through(self.observer[quantity].T, self._injector.T, picked, "T")

    def _port_response(self, currents: Complexes) -> Complexes:
        if self._is_small:
            return currents @ self._port_impedance
        return self._through(self._injector, self._ports, currents, "N")

    def _port_response_transposed(self, weights: Complexes) -> Complexes:
        if self._is_small:
            return weights @ self._port_impedance.T
        return self._through(self._injector, self._ports, weights, "T")

    def _through(self, inward: Any, outward: Any, rows: Complexes, transpose: str) -> Complexes:
        result = np.empty((len(rows), outward.shape[0]), complex)
        for first in range(0, len(rows), _SOLVED_TOGETHER):
            block = slice(first, first + _SOLVED_TOGETHER)
            result[block] = (outward @ self._factors.solve(inward @ rows[block].T, transpose)).T
        return result


def distinct_rows(probes: Complexes, resolution: float) -> tuple[Indices, Indices]:
    """Group linear functions that give the same values (one row each) at a few random inputs.

    Returns one member of each group, and every row's group.
    """
    keys = np.round(np.log(np.where(probes == 0, 1e-300, probes)) / resolution)
    _, members, groups = np.unique(
        np.hstack([keys.real, keys.imag]), axis=0, return_index=True, return_inverse=True
    )
    return members, groups.ravel()


def random_phasors(*shape: int) -> Complexes:
    """Fixed, generic inputs for `distinct_rows`."""
    random = np.random.default_rng(0)
    return random.normal(size=shape) + 1j * random.normal(size=shape)
