"""The linear network's rows in each interval, and which of them the joint programme needs."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gridfence_central.allocation import LinearRows
from gridfence_central.allocation.programme import Capacity, Claims, Programme, SolverError
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals
from gridfence_central.study import Case, Forecast
from gridfence_simulators.assessment.conditions import Outlook

_NEGLIGIBLE = 1e-6
"""As a share of the largest gradient in a row."""
_ALIKE = 0.95
"""The cosine above which two rows are taken to be one."""
_LEAST_ROOM = 1e-3
_KVAR_COST = 1e-4


class Rows(NamedTuple):
    """`a.real @ p + a.imag @ q <= b`, each in its own interval."""

    interval: NDArray[np.intp]
    a: Complexes
    b: Reals


class Network(NamedTuple):
    a: Complexes
    """Rows by sites."""
    b: Reals
    """Intervals by rows."""
    quantity: Indices
    """By row: the voltage or current that it limits."""

    @classmethod
    def of(cls, case: Case, days: Sequence[Forecast], outlook: Outlook) -> Self:
        """A row that demand alone breaks is eased to that level, so that buying nothing is feasible."""
        rows, idle = LinearRows(case), -outlook.demand_kva
        parts = rows.a.view(float)
        a = (parts * (np.abs(parts) > _NEGLIGIBLE * np.abs(parts).max(axis=1, keepdims=True))).view(complex)
        strict = cls(a, np.vstack([rows.b(day) for day in days]), rows.quantity)
        band = outlook.demand_uncertainty * np.abs(idle.real)
        return strict._replace(b=strict.b + strict.excess(idle - band, idle + band).clip(0))

    def only(self, present: Mask) -> Rows:
        intervals, rows = np.nonzero(present)
        return Rows(intervals, self.a[rows], self.b[present])

    def excess(self, low: Complexes, high: Complexes) -> Reals:
        """Intervals by rows, with each site at the worst corner of its rectangle."""
        p, q = self.a.real.T, self.a.imag.T
        worst = high.real @ p.clip(0) + low.real @ p.clip(None, 0)
        return np.asarray(worst + high.imag @ q.clip(0) + low.imag @ q.clip(None, 0) - self.b)

    def most_telling(self, pressure: Reals) -> Mask:
        """Neighbouring rows are much alike, so of those under pressure take the worst of each like group."""
        chosen = np.zeros(pressure.shape, bool)
        for interval in np.flatnonzero(pressure.max(axis=1, initial=0) > 0):
            rows = np.flatnonzero(pressure[interval] > 0)
            lengths = np.linalg.norm(self.a[rows], axis=1)
            order = np.argsort(-pressure[interval, rows] / lengths, kind="stable")
            rows, directions = rows[order], (self.a[rows] / lengths[:, None])[order].view(float)
            while len(rows):
                chosen[interval, rows[0]] = True
                unlike = directions @ directions[0] < _ALIKE
                rows, directions = rows[unlike], directions[unlike]
        return self.with_next_faces(chosen)

    def likely(self, idle: Complexes, wanted_kw: Reals, kvar: Reals) -> Mask:
        """The rows that fill when each interval, on its own, grants as much as it can of what sites want.

        Each site's reactive power may be anything within `kvar` of its idle value.
        """
        chosen, room = np.zeros(self.b.shape, bool), np.maximum(-self.excess(idle, idle), _LEAST_ROOM)
        wanted = wanted_kw + 1j * idle.imag
        broken, nothing = self.excess(wanted, wanted).max(axis=1, initial=0) > 0, np.zeros(len(kvar))
        tight = np.zeros(len(self.a), bool)
        for interval in np.flatnonzero(broken):
            change_kw = (wanted - idle)[interval].real
            points = np.column_stack(
                [p + 1j * q for p in (nothing, change_kw) for q in (-kvar, nothing, kvar)]
            )
            gain_kw = np.abs(points.real) - _KVAR_COST * np.abs(points.imag)
            claims = Claims(points, gain_kw, nothing + 0j, nothing, nothing + 1, gain_kw[:, :0])
            with suppress(SolverError):  # This is only a first guess.
                tight = (
                    Programme(claims, Capacity(self.a, room[interval])).best_mix("throughput", tight).tight
                )
            chosen[interval] = tight
        return self.with_next_faces(chosen)

    def with_next_faces(self, chosen: Mask) -> Mask:
        """Given one face of a current's polygon, the solver would slide along it and break the others."""
        widened = chosen.copy()
        for row in np.flatnonzero(chosen.any(axis=0)):
            faces = np.flatnonzero(self.quantity == self.quantity[row])
            alongside = faces[(self.a[faces] @ np.conj(self.a[row])).real > 0]
            widened[:, alongside] |= chosen[:, [row]]
        return widened
