"""The physical side: simulated homes on the feeder, solved in AC after every cycle."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from gridfence_central.network import Flow
from gridfence_central.study import Case
from gridfence_shared.errors import InputError
from gridfence_simulators.demo.extremes import Extremes
from gridfence_simulators.demo.weather import Weather
from gridfence_simulators.devices import BatterySpec, Faults, Home, HomeSpec, InverterSpec

_MEAN_S = 600


@dataclass(frozen=True)
class Equipment:
    """What every participant has installed."""

    pv_kw: float
    battery_kw: float
    battery_kwh: float


@dataclass(frozen=True)
class Outcome:
    """What a street has been through. Voltages and loading are the worst of any cycle or 10-minute mean."""

    exported_kwh: float
    imported_kwh: float
    curtailed_kwh: float
    v_max_pu: float
    v_min_pu: float
    loading: float
    minutes_outside_limits: float
    v_max_volts: float
    v_min_volts: float
    """Across the terminals that were highest and lowest in pu."""
    mean_v_max_pu: float
    mean_v_min_pu: float
    mean_loading: float
    mean_minutes_outside_limits: float
    mean_v_max_volts: float
    mean_v_min_volts: float
    charge_change_kwh: float
    net_kwh: float
    """Export less import, plus the change in charge, so that emptying a battery gains nothing."""


class Street:
    """With `self_consumption`, each battery balances its own home and waits for no gateway."""

    def __init__(
        self, case: Case, equipment: Equipment, *, self_consumption: bool, disobedient: Collection[str] = ()
    ) -> None:
        self._case = case
        self.homes = {
            site: Home(home_spec(equipment, self_consumption, site in disobedient))
            for site in case.sites.names
        }
        self._terminals = [case.feeder.terminals_of(loads) for loads in case.sites.customers]
        self._nominal_volts = np.array([terminal.nominal_volts for terminal in case.feeder.terminals])
        self._flow: Flow | None = None
        self._instants, self._means = Extremes(case, span_s=0), Extremes(case, _MEAN_S)
        self._first_charge_kwh = sum(home.stored_kwh for home in self.homes.values())

    def show(self, weather: Weather, cycle: int) -> None:
        """Give each home the sun and demand of one cycle."""
        demands_kva = self._case.sites.total(weather.street.demand_kva[cycle]).tolist()
        suns = weather.sun_per_kw[cycle].tolist()
        for home, demand_kva, sun in zip(self.homes.values(), demands_kva, suns, strict=True):
            home.sun, home.load_kw, home.load_kvar = sun, demand_kva.real, demand_kva.imag

    def run(self, weather: Weather, cycle: int) -> None:
        """One cycle. The feeder is solved at its worst moment, before any gateway has seen the change."""
        street = weather.street
        cycle_s = street.window.interval.total_seconds()
        self.show(weather, cycle)
        for home in self.homes.values():
            home.step(cycle_s)
        site_kva = np.array([complex(home.p_kw, home.q_kvar) for home in self.homes.values()])
        injection_kva = self._case.sites.inject(site_kva, street.demand_kva[cycle])
        # Taps and capacitors stay as they were left.
        before = self._flow or self._case.settled(street, cycle)
        flow = self._case.feeder.solve(injection_kva, street.der_kva[cycle], street.source_pu[cycle], before)
        if not flow.converged:
            cause = "the feeder cannot carry these homes: its power flow has no solution"
            raise InputError(self._case.study.path, cause, "Lower --pv-kw, or let fewer sites take part.")

        self._flow = flow
        volts = flow.voltage_pu * self._nominal_volts
        for home, terminals in zip(self.homes.values(), self._terminals, strict=True):
            home.volts = float(volts[terminals].mean()) if len(terminals) else 0.0
        self._instants.add(flow, cycle_s)
        self._means.add(flow, cycle_s)

    @property
    def outcome(self) -> Outcome:
        homes = self.homes.values()
        exported_kwh = sum(home.exported_kwh for home in homes)
        imported_kwh = sum(home.imported_kwh for home in homes)
        change_kwh = sum(home.stored_kwh for home in homes) - self._first_charge_kwh
        return Outcome(
            exported_kwh=round(exported_kwh, 1),
            imported_kwh=round(imported_kwh, 1),
            curtailed_kwh=round(sum(home.curtailed_kwh for home in homes), 1),
            **self._instants.worst._asdict(),
            **{f"mean_{key}": value for key, value in self._means.worst._asdict().items()},
            charge_change_kwh=round(change_kwh, 1),
            net_kwh=round(exported_kwh - imported_kwh + change_kwh, 1),
        )


def home_spec(equipment: Equipment, self_consumption: bool, disobedient: bool) -> HomeSpec:
    inverter = InverterSpec(rated_kw=equipment.pv_kw, faults=Faults(ignores_commands=disobedient))
    if not (equipment.battery_kw and equipment.battery_kwh):
        return HomeSpec(inverter=(inverter,))
    battery = BatterySpec(
        rated_kw=equipment.battery_kw, capacity_kwh=equipment.battery_kwh, self_use=self_consumption
    )
    return HomeSpec(inverter=(inverter,), battery=(battery,))
