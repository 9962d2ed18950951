"""Steps 4 to 7 of the paper's Figure 4: run the policies in each scenario, and solve the AC power flow."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridfence_central.network.arrays import Complexes, Mask, Reals
from gridfence_central.study import Case, Forecast
from gridfence_simulators.assessment.clamp import Devices, clamp
from gridfence_simulators.assessment.conditions import Outlook
from gridfence_simulators.assessment.draws import Draws, draw
from gridfence_simulators.assessment.envelopes import half_planes
from gridfence_simulators.assessment.sites import Policies

OUTSIDE_KVA = 1e-3
"""Envelopes are published to a tenth of this."""
LIMIT_TOLERANCE = 1e-5
"""In pu, or of a rating: the accuracy of the power flow."""
_CLAMPED_TOGETHER = 512
"""Cases whose working arrays fit the processor's cache."""


class Trial(NamedTuple):
    """One way of drawing scenarios and answering them."""

    scenarios: int
    seed: int
    width: float = 1.0
    """How many times the size of their boxes the sites' deviations may be."""
    clamped: bool = False


class Tally(NamedTuple):
    """Means or extremes over the scenarios. The first seven are intervals by sites, the rest by interval."""

    exported_kwh: Reals
    imported_kwh: Reals
    curtailed_kwh: Reals
    cost: Reals
    shortfall_kwh: Reals
    """Export that the envelope demands and the site does not deliver."""
    outside: Reals
    """The share of scenarios in which the site is outside its envelope."""
    over_export: Reals
    """The share in which it is exporting, and beyond a side that limits export."""
    over_voltages: Reals
    under_voltages: Reals
    """Both count customers' terminals, other than those that the study exempts."""
    overloads: Reals
    """The share of scenarios in which some branch is beyond its limit."""
    unsolved: Reals
    v_max_pu: Reals
    v_min_pu: Reals
    loading: Reals
    v_max_volts: Reals
    v_min_volts: Reals
    """Across the terminals that were highest and lowest in pu."""


class Operated(NamedTuple):
    """Sites by scenarios. The last two are as in `Tally`, and may be shares of the time."""

    point: Complexes
    pv_kw: Reals
    battery_kw: Reals
    outside: Mask | Reals
    over_export: Mask | Reals


@dataclass(frozen=True, eq=False)
class Simulation:
    """Whole days, starting at interval `first` of the study."""

    case: Case
    first: int
    forecast: Forecast
    outlook: Outlook
    rings: Complexes
    policies: Policies
    reactive: Mask
    efficiency: float

    def run(self, trial: Trial) -> Tally:
        per_day, count = self.outlook.per_day, len(self.outlook)
        rows = []
        for index in range(count):
            if index % per_day == 0:  # Each day is planned to end with the charge that it starts with.
                last = min(index + per_day, count) - 1
                stored_kwh = np.tile(self.policies.stored_kwh[last][:, None], trial.scenarios)
            draws = draw(trial.seed, self.first + index, trial.scenarios, len(self.case.feeder.customers))
            demand_kva = self._demand_kva(index, draws, trial.width)
            devices, stored_kwh = self._follow_policy(index, draws, trial.width, demand_kva, stored_kwh)
            done = self._operate(index, devices, demand_kva, trial)
            loss = np.maximum(done.battery_kw * self.efficiency, done.battery_kw / self.efficiency)
            stored_kwh = stored_kwh - loss * self.outlook.hours
            by_site = self._tally_sites(index, done, devices.sun_kw)
            rows.append((*by_site, *self._tally_network(index, done.point, demand_kva)))
        return Tally(*map(np.array, zip(*rows, strict=True)))

    def _operate(self, index: int, devices: Devices, demand_kva: Complexes, trial: Trial) -> Operated:
        return operate(devices, self.rings[index], trial.clamped)

    def _demand_kva(self, index: int, draws: Draws, width: float) -> Complexes:
        """Customers by scenarios. As in (36), only a site's real power is uncertain."""
        expected, members = self.forecast.demand_kva[index], self.case.sites.members
        swing = expected * min(self.case.study.demand.background_uncertainty, 1.0)
        swing[members] = expected.real[members] * self.outlook.demand_uncertainty * width
        demand_kva: Complexes = expected[:, None] + swing[:, None] * draws.demand
        if width > 1:  # A load can fall to nothing, but not turn into a generator.
            demand_kva.real *= demand_kva.real * expected.real[:, None] > 0
        return demand_kva

    def _follow_policy(
        self, index: int, draws: Draws, width: float, demand_kva: Complexes, stored_kwh: Reals
    ) -> tuple[Devices, Reals]:
        """The affine rules (38), as far as the devices can follow them. Arrays are sites by scenarios."""
        outlook, efficiency = self.outlook, self.efficiency
        pv_kw, battery_kw, battery_kwh = self.policies.sizes.T[:, :, None]
        expected_sun = outlook.sun_per_kw[index][:, None]
        own_kva = self.case.sites.total(demand_kva.T).T
        deviations = np.ones((len(pv_kw), 3, len(draws.sun)))
        deviations[:, 1] = expected_sun * np.maximum(outlook.sun_uncertainty * width * draws.sun, -1)
        deviations[:, 2] = own_kva.real - outlook.demand_kva[index].real[:, None]
        curtail, pv_kvar, charge, discharge, battery_kvar = (
            self.policies.rules[index] @ deviations
        ).swapaxes(0, 1)
        available_kw = pv_kw * (expected_sun + deviations[:, 1])
        sun_kw = np.minimum(available_kw, pv_kw)
        # A policy that charges and discharges in one interval takes turns at them, and pays the losses.
        both_kw = np.maximum(np.minimum(charge, discharge), 0)
        stored_kwh = stored_kwh - both_kw * (1 / efficiency - efficiency) * outlook.hours
        least_kw = _within((stored_kwh - battery_kwh) / (efficiency * outlook.hours), -battery_kw, battery_kw)
        most_kw = _within(
            stored_kwh * np.where(stored_kwh > 0, efficiency, 1 / efficiency) / outlook.hours,
            least_kw,
            battery_kw,
        )
        reactive = self.reactive[:, None]
        devices = Devices(
            -own_kva,
            _within(available_kw - curtail, 0.0, sun_kw),
            _within(discharge - charge, least_kw, most_kw),
            pv_kvar + battery_kvar,
            sun_kw,
            least_kw,
            most_kw,
            np.broadcast_to(pv_kw * reactive, sun_kw.shape),
            np.broadcast_to(battery_kw * reactive, sun_kw.shape),
        )
        return devices, stored_kwh

    def _tally_sites(self, index: int, done: Operated, sun_kw: Reals) -> tuple[Reals, ...]:
        hours, p_kw = self.outlook.hours, done.point.real
        exported = np.maximum(p_kw, 0).mean(axis=1) * hours
        imported = exported - p_kw.mean(axis=1) * hours
        obliged_kw = self.rings[index].real.min(axis=1, keepdims=True).clip(0)
        return (
            exported,
            imported,
            (sun_kw - done.pv_kw).mean(axis=1) * hours,
            imported * self.outlook.buy[index] - exported * self.outlook.sell[index],
            _within(obliged_kw - p_kw, 0.0, obliged_kw).mean(axis=1) * hours,
            done.outside.mean(axis=1),
            done.over_export.mean(axis=1),
        )

    def _tally_network(self, index: int, point: Complexes, demand_kva: Complexes) -> tuple[float, ...]:
        case, forecast, limits = self.case, self.forecast, self.case.study.network
        injection = case.sites.inject(point.T, demand_kva.T)
        settled = case.settled(forecast, index)
        flow = case.feeder.solve(injection, forecast.der_kva[index], forecast.source_pu[index], after=settled)
        voltage, loading = flow.voltage_pu[:, case.limited_terminals], flow.max_loading
        highest, lowest, scenarios = np.fmax.reduce(voltage), np.fmin.reduce(voltage), len(injection)
        high, low = highest.argmax(), lowest.argmin()
        return (
            np.count_nonzero(voltage > limits.v_max_pu + LIMIT_TOLERANCE) / scenarios,
            np.count_nonzero(voltage < limits.v_min_pu - LIMIT_TOLERANCE) / scenarios,
            np.count_nonzero(loading > limits.max_loading + LIMIT_TOLERANCE) / scenarios,
            np.count_nonzero(~flow.converged) / scenarios,
            highest[high],
            lowest[low],
            np.fmax.reduce(loading),
            highest[high] * self._nominal_volts[high],
            lowest[low] * self._nominal_volts[low],
        )

    @cached_property
    def _nominal_volts(self) -> Reals:
        """Of the terminals that have limits."""
        terminals = self.case.feeder.terminals
        return np.array([each.nominal_volts for each in terminals])[self.case.limited_terminals]


def operate(devices: Devices, rings: Complexes, is_clamped: bool) -> Operated:
    """What the sites do in their envelopes, with or without the gateway's clamp."""
    planes = half_planes(rings)
    sides = planes[:, planes[:, :, :2].any(axis=(0, 2))]
    point, pv_kw, battery_kw = devices.wanted(), devices.pv_kw, devices.battery_kw
    if is_clamped:
        point, pv_kw, battery_kw = _clamp_strays(devices, point, rings, sides)
    beyond = _excess(sides, point) > OUTSIDE_KVA
    over_export = (beyond & (sides[:, :, :1] > 0)).any(axis=1) & (point.real > OUTSIDE_KVA)
    return Operated(point, pv_kw, battery_kw, np.asarray(beyond.any(axis=1)), over_export)


def _clamp_strays(
    devices: Devices, point: Complexes, rings: Complexes, sides: Reals
) -> tuple[Complexes, Reals, Reals]:
    """Clamp the scenarios that are outside their envelopes."""
    results = point.copy(), devices.pv_kw.copy(), devices.battery_kw.copy()
    sites, scenarios = np.nonzero(_excess(sides, point).max(axis=1) > OUTSIDE_KVA / 10)
    rings = rings[:, : 1 + np.flatnonzero((rings != rings[:, :1]).any(axis=0)).max(initial=0)]
    for first in range(0, len(sites), _CLAMPED_TOGETHER):
        cases = sites[first : first + _CLAMPED_TOGETHER], scenarios[first : first + _CLAMPED_TOGETHER]
        strays = devices.only(cases)
        for result, values in zip(results, clamp(strays, rings[cases[0]], sides[cases[0]]), strict=True):
            result[cases] = values
    return results


def _excess(sides: Reals, point: Complexes) -> Reals:
    """Sites by sides by scenarios."""
    return np.asarray(sides @ np.stack([point.real, point.imag, np.full(point.shape, -1.0)], axis=1))


def _within(values: Reals, low: Reals | float, high: Reals) -> Reals:
    return np.minimum(np.maximum(values, low), high)
