"""What every approach faces: demand, sun and prices, and what each site may buy."""

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import Self

import numpy as np

from gridfence_central.allocation.terms import energised_sites
from gridfence_central.network.arrays import Complexes, Indices, Reals
from gridfence_central.study import Case, Forecast, Window
from gridfence_edge.planning import Brief, Horizon, Sizing, System
from gridfence_edge.planning import Forecast as SiteForecast
from gridfence_edge.planning.settings import Objective
from gridfence_edge.planning.tariff import tariff_prices
from gridfence_edge.planning.timeline import Timeline
from gridfence_simulators.assessment.period import Period, intervals_per_day
from gridfence_simulators.assessment.settings import Settings

_CLEAR_NOON_PER_KW = 0.8
_PV_PER_CONNECTION_KW = 2.0
_BATTERY_PER_CONNECTION_KW = 0.5
_BATTERY_KWH_PER_CONNECTION_KW = 1.0
_HEEDLESS_OF_POWER_FACTOR = {"central", "paper-equal", "paper-inverse-sensitivity"}


@dataclass(frozen=True, eq=False)
class Outlook:
    """What sites expect of some intervals, which need not be consecutive. Arrays are intervals by sites."""

    hours: float
    per_day: int
    sun_uncertainty: float
    demand_uncertainty: float
    sun_per_kw: Reals
    demand_kva: Complexes
    buy: Reals
    sell: Reals

    def __len__(self) -> int:
        return len(self.buy)

    def during(self, rows: Indices | range) -> Self:
        sun, demand = self.sun_per_kw[rows], self.demand_kva[rows]
        return replace(self, sun_per_kw=sun, demand_kva=demand, buy=self.buy[rows], sell=self.sell[rows])

    def of_sites(self, sites: slice) -> Self:
        return replace(self, sun_per_kw=self.sun_per_kw[:, sites], demand_kva=self.demand_kva[:, sites])

    def horizon(self, site: int, planes: Reals) -> Horizon:
        demand = self.demand_kva[:, site]
        sun, kw, kvar, buy, sell = np.array(
            [self.sun_per_kw[:, site], demand.real, demand.imag, self.buy, self.sell]
        )
        forecast = SiteForecast.around(sun, kw, kvar, self.demand_uncertainty)
        forecast = replace(forecast, pv_box=np.outer(sun, [-self.sun_uncertainty, self.sun_uncertainty]))
        return Horizon(np.full(len(self), self.hours), forecast, buy, sell, planes.astype(float))


@dataclass(frozen=True, eq=False)
class Conditions:
    case: Case
    settings: Settings
    period: Period
    forecast: Forecast
    outlook: Outlook
    notes: tuple[str, ...]

    @classmethod
    def of(cls, case: Case, settings: Settings) -> Self:
        connected_kw = case.sites.max_export_kw * energised_sites(case)
        case = replace(case, sites=replace(case.sites, max_export_kw=connected_kw))
        window, notes = case.window(), []
        per_day = intervals_per_day(window)
        sun = _sun_per_kw(case, window)
        if window.count < per_day and not sun.any():
            window = case.window(count=per_day)
            sun = _sun_per_kw(case, window)
            notes.append("The study's period has no sun, so the whole day from its start was assessed.")
        if case.study.solar.source is None:
            notes.append(
                "The study names no solar table, so every day is taken to be clear from 06:00 to 18:00. "
                "That overstates what PV earns."
            )
        if case.sites.min_power_factor.any() and _HEEDLESS_OF_POWER_FACTOR & set(settings.approaches):
            notes.append(
                "The central optimum and the paper's polygons do not keep to the least power factor."
            )
        forecast = case.forecast(window)
        timeline = Timeline.regular(window.start.timestamp(), window.interval.total_seconds(), window.count)
        prices = tariff_prices(timeline, settings.tariff, case.zone)
        outlook = Outlook(
            window.hours,
            per_day,
            settings.sun_uncertainty,
            min(case.study.demand.uncertainty, 1.0),
            sun,
            case.sites.total(forecast.demand_kva),
            prices.buy,
            prices.sell,
        )
        total_kw = forecast.demand_kva.real.sum(axis=1)
        series = np.column_stack([sun.mean(axis=1), total_kw, prices.buy, prices.sell])
        period = Period.of(window, series, len(case.sites), settings.representative_days)
        return cls(case, settings, period, forecast, outlook, (*notes, *prices.notes))

    @cached_property
    def chunks(self) -> list[range]:
        return self.period.chunks(len(self.case.sites), self.settings.every_day)

    @cached_property
    def representative_days(self) -> list[range]:
        return self.period.chunks(len(self.case.sites), every_day=False)

    @property
    def most_pv_kw(self) -> Reals:
        """By site: the most that it may install."""
        return np.array([brief.sizing.max_pv_kw or 0.0 for brief in self.briefs("cost", reactive=False)])

    @property
    def sunniest(self) -> int:
        """The interval of the representative days in which PV would yield most."""
        rows = self.period.representative
        return int(rows[self.outlook.sun_per_kw[rows].sum(axis=1).argmax()])

    def briefs(self, objective: Objective, reactive: bool) -> tuple[Brief, ...]:
        """By site. Without `reactive`, even a site that could control reactive power does not."""
        sites, equipment = self.case.sites, self.settings.equipment
        connection_kw = np.where(sites.max_export_kw > 0, sites.max_export_kw, sites.max_import_kw)
        briefs = []
        for size_kw, able in zip(connection_kw.tolist(), (sites.reactive & reactive).tolist(), strict=True):
            limits = {
                "max_pv_kw": _PV_PER_CONNECTION_KW * size_kw,
                "max_battery_kw": _BATTERY_PER_CONNECTION_KW * size_kw,
                "max_battery_kwh": _BATTERY_KWH_PER_CONNECTION_KW * size_kw,
            }
            sizing = Sizing(**limits | equipment.model_dump(exclude={"efficiency"}, exclude_none=True))
            system = System(efficiency=equipment.efficiency, pv_reactive=able, battery_reactive=able)
            briefs.append(Brief(self.settings.costs, sizing, system, objective))
        return tuple(briefs)


def _sun_per_kw(case: Case, window: Window) -> Reals:
    """Intervals by sites."""
    if case.study.solar.source is not None:
        return np.asarray(case.sites.total(case.solar_per_kw(window).clip(0)) / case.sites.sizes)
    middles = [(start + window.interval / 2).astimezone(case.zone) for start in window.starts]
    hours = np.array([(at - at.replace(hour=0, minute=0, second=0)) / timedelta(hours=1) for at in middles])
    sun = _CLEAR_NOON_PER_KW * np.sin((hours - 6) / 12 * np.pi).round(9).clip(0)
    return np.tile(sun[:, None], len(case.sites))
