"""Central's live allocator in a closed loop with the AC power flow, for one scenario of one interval."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridfence_central.allocation.geometry import as_polygons, as_region
from gridfence_central.live import LEASE_CYCLES, LiveAllocator, Measurement, SiteState
from gridfence_central.network import Flow
from gridfence_central.network.arrays import Complexes, Reals
from gridfence_central.study import Case, Forecast
from gridfence_shared.polygon import Polygon

CYCLES = 5
"""The first leases have run out by the fourth, and total export has reached its level."""
_CYCLES_KEPT = 2
"""Leases keep moving about that level, and the limits hold as means."""
_PRESSED_KW = 0.01


class Street(NamedTuple):
    """One scenario, held still."""

    demand_kva: Complexes
    """By customer."""
    available_kw: Reals
    """By site: its net export with no envelope."""
    answer: Callable[[Complexes], Complexes]
    """Where the sites operate within these rings."""


@dataclass(frozen=True, eq=False)
class LeaseLoop:
    case: Case
    forecast: Forecast
    """The one interval, as central expects it."""
    firm: Complexes

    def run(self, street: Street) -> list[Complexes]:
        """Each site's lease, or else its firm envelope, in the last cycles from a start with nothing lent."""
        if not (street.available_kw > self.firm.real.max(axis=1) + _PRESSED_KW).any():
            return [self.firm]
        allocator, rings = LiveAllocator(self.case), [self.firm]
        issued: deque[dict[int, Polygon]] = deque(maxlen=LEASE_CYCLES - 1)
        for _ in range(CYCLES):
            point = street.answer(rings[-1])
            readings = np.column_stack(
                [point.real, point.imag, self._volts(point, street), street.available_kw]
            )
            states = [
                SiteState(firm, measured=Measurement(*reading), leases=[e[site] for e in issued if site in e])
                for site, (firm, reading) in enumerate(zip(self._polygons, readings.tolist(), strict=True))
            ]
            offers = allocator.cycle(self.forecast, states).offers
            issued.append({site: offer.polygon for site, offer in offers.items()})
            in_force = [issued[-1].get(site, firm) for site, firm in enumerate(self._polygons)]
            rings.append(as_region([polygon.vertices for polygon in in_force]))
        return rings[-_CYCLES_KEPT:]

    def _volts(self, point: Complexes, street: Street) -> Reals:
        """By site: the mean across its terminals. NaN if it has none, or if there is no solution."""
        case, forecast = self.case, self.forecast
        injection = case.sites.inject(point, street.demand_kva)
        flow = case.feeder.solve(injection, forecast.der_kva[0], forecast.source_pu[0], after=self._controls)
        owner, count = [each.customer for each in case.feeder.terminals], len(case.feeder.customers)
        volts = flow.voltage_pu * np.array([each.nominal_volts for each in case.feeder.terminals])
        total, terminals = (case.sites.total(np.bincount(owner, each, count)) for each in (volts, None))
        return np.asarray(total / np.where(terminals > 0, terminals, np.nan))

    @cached_property
    def _polygons(self) -> tuple[Polygon, ...]:
        return as_polygons(self.firm)

    @cached_property
    def _controls(self) -> Flow | None:
        return self.case.settled(self.forecast, 0)
