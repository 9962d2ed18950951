"""A few weighted days that stand for a year."""

from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from gridfence_edge.planning.horizon import Horizon
from gridfence_edge.planning.model import Calendar
from gridfence_edge.planning.program import Floats, Indices

DAYS_PER_YEAR = 365
_NOON_TO_DAWN_HOURS = 7
_BLOCKS = 8
"""Days are compared by their means over this many parts: a battery evens out anything shorter."""


def intervals_per_day(horizon: Horizon) -> int:
    count = round(24 / float(horizon.hours[0]))
    if not np.allclose(horizon.hours * count, 24) or len(horizon) % count:
        raise ValueError("sizing needs whole days of equal intervals")
    return count


def from_dawn(year: Horizon) -> Horizon:
    """The year, turned so that each day starts near dawn and its sun serves the night that follows."""
    per_day = intervals_per_day(year)
    noon = year.forecast.pv_per_kw.reshape(-1, per_day).sum(axis=0).argmax()
    return year[np.roll(np.arange(len(year)), -((noon - _NOON_TO_DAWN_HOURS * per_day // 24) % per_day))]


def every_day(year: Horizon) -> tuple[Horizon, Calendar]:
    """All the days in their order, weighted to make up a year."""
    per_day = intervals_per_day(year)
    return from_dawn(year), Calendar.loop(len(year), per_day, DAYS_PER_YEAR * per_day / len(year))


def typical_days(year: Horizon, count: int) -> tuple[Horizon, Calendar]:
    """At most `count` days, each a real one scaled to the mean energy of the like days that it stands for."""
    per_day = intervals_per_day(year)
    if len(year) <= count * per_day:
        return every_day(year)
    year = from_dawn(year)
    features = _features(year, per_day)
    labels = fcluster(linkage(features, "ward"), count, "maxclust")
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    chosen = np.array([_most_central(features, group) for group in groups])
    days = year[(chosen[:, None] * per_day + np.arange(per_day)).ravel()]

    def scale(values: Floats) -> Floats:
        energy = values.reshape(-1, per_day).sum(axis=1)
        wanted = np.array([energy[group].mean() for group in groups])
        return np.repeat(
            np.divide(wanted, energy[chosen], out=np.ones(len(groups)), where=energy[chosen] > 0), per_day
        )

    sun, demand, forecast = scale(year.forecast.pv_per_kw), scale(year.forecast.demand_kw), days.forecast
    forecast = replace(
        forecast,
        pv_per_kw=forecast.pv_per_kw * sun,
        pv_box=forecast.pv_box * sun[:, None],
        demand_kw=forecast.demand_kw * demand,
        demand_box=forecast.demand_box * demand[:, None],
    )
    weights = np.array([len(group) for group in groups]) * DAYS_PER_YEAR / len(features)
    return replace(days, forecast=forecast), Calendar.separate_days(weights, per_day)


def _features(year: Horizon, per_day: int) -> Floats:
    """Each day as a point, in which every quantity counts by the power that it could move."""
    forecast = year.forecast
    usual_kw = max(float(np.abs(forecast.demand_kw).mean()), 1e-6)
    array_kw = usual_kw / max(float(forecast.pv_per_kw.mean()), 0.05)
    _, room_kw = year.p_range_kw(-forecast.demand_kvar)
    per_price = usual_kw / (float(np.abs(year.buy).mean()) or 1.0)
    series = (
        forecast.demand_kw,
        forecast.pv_per_kw * array_kw,
        np.clip(room_kw, 0.0, 2 * forecast.pv_per_kw * array_kw) / 2,
        year.buy * per_price,
        year.sell * per_price * 2,
    )
    parts = [np.array_split(values.reshape(-1, per_day), min(_BLOCKS, per_day), axis=1) for values in series]
    return np.column_stack([block.mean(axis=1) for blocks in parts for block in blocks])


def _most_central(features: Floats, group: Indices) -> int:
    return int(group[np.square(features[group] - features[group].mean(axis=0)).sum(axis=1).argmin()])
