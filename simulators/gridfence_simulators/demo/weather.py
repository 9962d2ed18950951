"""What is forecast for a period, and what then happens, cycle by cycle."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from gridfence_central.network.arrays import Complexes, Reals
from gridfence_central.study import Case, Forecast, Window
from gridfence_simulators.example.profiles import clear_day_per_kw

SUN_ERROR = 0.2
DEMAND_ERROR = 0.25
"""The most that a participant's sun and demand differ from their forecasts, as a share of them."""

_ERROR_LASTS = timedelta(minutes=30)


@dataclass(frozen=True, eq=False)
class Weather:
    """One row for each control cycle."""

    street: Forecast
    """Every customer's demand, and the feeder's generators and sources."""
    sun_per_kw: Reals
    """By site."""


def forecast_sun_per_kw(case: Case, window: Window) -> Reals:
    """Intervals by sites. A study with no solar table gets a clear day."""
    if case.study.solar.source is not None:
        first_loads = [loads[0] for loads in case.sites.customers]
        return case.solar_per_kw(window, repeat=True)[:, first_loads]
    middles = [(start + window.interval / 2).astimezone(case.zone) for start in window.starts]
    day = [clear_day_per_kw(middle.hour + middle.minute / 60) for middle in middles]
    return np.outer(day, np.ones(len(case.sites)))


def draw_weather(case: Case, window: Window, cycles_per_interval: int, rng: np.random.Generator) -> Weather:
    """Participants drift from their forecasts. Other customers do so within the study's band."""
    forecast, members = case.forecast(window, repeat=True), case.sites.members
    cycles = Window(window.start, window.interval / cycles_per_interval, window.count * cycles_per_interval)

    demand_kva: Complexes = forecast.demand_kva.repeat(cycles_per_interval, axis=0)
    demand_kva[:, members] = _smooth(forecast.demand_kva[:, members], cycles.count)
    reach = np.full(demand_kva.shape[1], case.study.demand.background_uncertainty)
    reach[members] = DEMAND_ERROR
    demand_kva *= 1 + reach * _drift(cycles, len(reach), rng)

    # Most of a cloud falls on the whole street at once.
    cloud = 0.75 * _drift(cycles, 1, rng) + 0.25 * _drift(cycles, len(case.sites), rng)
    sun_per_kw = _smooth(forecast_sun_per_kw(case, window), cycles.count).real * (1 + SUN_ERROR * cloud)

    der_kva = forecast.der_kva.repeat(cycles_per_interval, axis=0)
    source_pu = forecast.source_pu.repeat(cycles_per_interval, axis=0)
    return Weather(Forecast(cycles, demand_kva, der_kva, source_pu), sun_per_kw.clip(0, None))


def _drift(cycles: Window, columns: int, rng: np.random.Generator) -> Reals:
    """Series that wander between -1 and 1."""
    turns = max(round((cycles.end - cycles.start) / _ERROR_LASTS), 1)
    return _smooth(rng.uniform(-1, 1, (turns, columns)), cycles.count).real


def _smooth(means: Reals | Complexes, steps: int) -> Complexes:
    """Straight lines through the middles of equal intervals, sampled at the middles of `steps` finer ones."""
    positions = (np.arange(steps) + 0.5) * len(means) / steps - 0.5
    return np.column_stack([np.interp(positions, np.arange(len(means)), column) for column in means.T])
