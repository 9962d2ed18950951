"""A study's period as days, and the few days that stand for all of them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage

from gridfence_central.network.arrays import Indices, Reals
from gridfence_central.study import Window
from gridfence_edge.planning.model import Calendar

HOURS_PER_YEAR = 8760

_MOST_DAYS, _FEWEST_DAYS = 12, 2
_SITE_INTERVALS_SIZED = 4000
"""The size of problem that the central optimum solves in a minute or two."""
_SITE_INTERVALS_IN_A_CHUNK = 2400
_DAYS_IN_A_CHUNK = 7
_PARTS_OF_A_DAY = 8


@dataclass(frozen=True, eq=False)
class Period:
    window: Window
    per_day: int
    day_weights: Reals
    """How many days each one stands for: zero unless it is a representative day."""

    @classmethod
    def of(cls, window: Window, series: Reals, site_count: int, wanted_days: int | None) -> Self:
        """`series` is intervals by quantities: what makes one day unlike another."""
        per_day = intervals_per_day(window)
        affordable = round(_SITE_INTERVALS_SIZED / (site_count * per_day))
        count = wanted_days or min(max(affordable, _FEWEST_DAYS), _MOST_DAYS)
        weights = np.ones(-(-window.count // per_day))
        if count < len(weights):
            whole = window.count // per_day
            days = series[: whole * per_day].reshape(whole, per_day, -1)
            weights[:whole] = _medoid_weights(days, count) * window.count / (whole * per_day)
            weights[whole:] = 0
        return cls(window, per_day, weights)

    @property
    def weights(self) -> Reals:
        """By interval. They sum to the number of intervals."""
        return self.day_weights.repeat(self.per_day)[: self.window.count]

    @property
    def representative(self) -> Indices:
        """The intervals of the representative days."""
        return np.flatnonzero(self.weights)

    @property
    def is_sampled(self) -> bool:
        return not self.day_weights.all()

    @property
    def years(self) -> float:
        return self.window.count * self.window.hours / HOURS_PER_YEAR

    def chunks(self, site_count: int, every_day: bool) -> list[range]:
        """Runs of whole days, each one job. They follow from the study alone, never from the workers."""
        if every_day:
            days = min(max(_SITE_INTERVALS_IN_A_CHUNK // (site_count * self.per_day), 1), _DAYS_IN_A_CHUNK)
            firsts = list(range(0, len(self.day_weights), days))
        else:
            days, firsts = 1, np.flatnonzero(self.day_weights).tolist()
        count = self.window.count
        return [range(first * self.per_day, min((first + days) * self.per_day, count)) for first in firsts]


def intervals_per_day(window: Window) -> int:
    return max(round(24 / window.hours), 1)


def daily_cycles(weights: Reals, per_day: int) -> Calendar:
    """Days that each end with the charge that they began with. The last may be short."""
    steps = np.arange(len(weights))
    first = steps % per_day == 0
    return Calendar(
        np.where(first, np.minimum(steps + per_day, len(steps)), steps) - 1, first, weights.astype(float)
    )


def _medoid_weights(days: Reals, count: int) -> Reals:
    """Group like days, and give each group's size to the real day nearest its mean."""
    if count >= len(days):
        return np.ones(len(days))
    spread = days.std(axis=(0, 1))
    parts = np.array_split(days / np.where(spread > 1e-9, spread, 1), min(_PARTS_OF_A_DAY, days.shape[1]), 1)
    features = np.hstack([part.mean(axis=1) for part in parts])
    labels = cut_tree(linkage(features, "ward"), count).ravel()
    weights = np.zeros(len(days))
    for label in np.unique(labels):
        group = np.flatnonzero(labels == label)
        distances = np.square(features[group] - features[group].mean(axis=0)).sum(axis=1)
        weights[group[distances.argmin()]] = len(group)
    return weights
