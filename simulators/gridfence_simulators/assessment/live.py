"""The live approach: sites buy for the leases that they can expect, plan on firm envelopes, and borrow."""

from dataclasses import dataclass

import numpy as np

from gridfence_central.network.arrays import Complexes, Reals
from gridfence_central.study import Case, Forecast
from gridfence_simulators.assessment.clamp import Devices
from gridfence_simulators.assessment.envelopes import CONNECTION_LIMIT, Envelopes, joined
from gridfence_simulators.assessment.leases import LeaseLoop, Street
from gridfence_simulators.assessment.scenarios import Operated, Simulation, Trial, operate

_NEAR = 0.98
_THE_NETWORK = "the network, with leases"
_THE_SUN = "the sun on the most PV that a site may install"


@dataclass(frozen=True, eq=False)
class ExpectedLeasesJob:
    """The leases on the forecast if every site had the most PV that it may, and so asked for all it could."""

    case: Case
    forecast: Forecast
    firm: Envelopes
    sun_per_kw: Reals
    pv_kw: Reals

    def run(self) -> list[Envelopes]:
        sites, rings, binding = self.case.sites, [], []
        none, rating_kva = np.zeros((len(sites), 1)), (self.pv_kw * sites.reactive)[:, None]
        for index, demand_kva in enumerate(self.forecast.demand_kva):
            sun_kw = (self.pv_kw * np.minimum(self.sun_per_kw[index], 1))[:, None]
            rest = -sites.total(demand_kva)[:, None]
            devices = Devices(rest, sun_kw, none, none, sun_kw, none, none, rating_kva, none)
            street = _street(devices, demand_kva)
            loop = LeaseLoop(self.case, self.forecast.part(index, 1), self.firm.rings[index])
            rings.append(leases := loop.run(street)[-1])
            is_enough = leases.real.max(axis=1) >= _NEAR * np.array(
                [sites.max_export_kw, street.available_kw]
            )
            binding.append(np.select(list(is_enough), [CONNECTION_LIMIT, _THE_SUN], _THE_NETWORK).tolist())
        return [Envelopes.of(joined([each[None] for each in rings]), binding, self.firm.flagged)]


class LiveSimulation(Simulation):
    """Its `rings` are the firm envelopes. Each scenario gets its own leases, and the clamp is always on."""

    def _operate(self, index: int, devices: Devices, demand_kva: Complexes, trial: Trial) -> Operated:
        if (
            self.outlook.sell[index] >= 0
        ):  # A gateway follows its plan's curtailment only at a negative price.
            devices = devices._replace(pv_kw=devices.sun_kw)
        loop, scenarios = LeaseLoop(self.case, self.forecast.part(index, 1), self.rings[index]), []
        for scenario in range(trial.scenarios):
            own = Devices._make(each[:, [scenario]] for each in devices)
            cycles = [operate(own, rings, True) for rings in loop.run(_street(own, demand_kva[:, scenario]))]
            scenarios.append([np.mean(each, axis=0) for each in zip(*cycles, strict=True)])
        return Operated._make(np.hstack(each) for each in zip(*scenarios, strict=True))


def _street(devices: Devices, demand_kva: Complexes) -> Street:
    """`devices` are sites by one scenario."""
    return Street(
        demand_kva, devices.wanted().real[:, 0], lambda rings: operate(devices, rings, True).point[:, 0]
    )
