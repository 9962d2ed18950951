"""Forecasts from a site's own past: for each half-hour of the day, a mean and a range of recent days.

A band is an array whose last axis holds (expected, low, high), and is NaN where the history says nothing.
"""

from collections.abc import Callable
from datetime import UTC, tzinfo

import numpy as np

from gridfence_edge.planning.program import Flags, Floats, Indices
from gridfence_edge.planning.timeline import DAY_S, HALF_HOUR_S, Series, Timeline, iso_weekday, local_s

_SLOTS = DAY_S // HALF_HOUR_S
_HALF_LIFE_DAYS = 10.0
_OTHER_KIND_OF_DAY = 0.4
"""The weight of a weekday in a weekend's forecast, and the reverse."""
_TRUSTED_DAYS = 10
"""With fewer days than this, the range seen so far is too narrow to be believed."""
_SUNRISE_DRIFT_S_PER_DAY = 30
_YEAR_S = 364 * DAY_S
"""Whole weeks, so that a year ago is the same day of the week."""


def demand_band(
    history: Series, now_s: float, instants_s: Floats, zone: tzinfo, days: int, coverage: float
) -> Floats:
    """Habits follow the local clock and the working week. A range pools neighbouring half-hours."""
    past = _recent(history, now_s, days)
    if past is None:
        return unknown(instants_s)
    values, day_starts_s = _by_day(past, history.until(now_s).means(past), zone)
    pooled = np.vstack([np.roll(values, shift, axis=1) for shift in (-1, 0, 1)])
    bounds = _range(pooled, coverage, (~np.isnan(values)).sum(axis=0), stretch=2.0)
    weekend = iso_weekday(day_starts_s) > 5
    means = np.array(
        [_mean(values, np.where(weekend == kind, 1.0, _OTHER_KIND_OF_DAY)) for kind in (False, True)]
    )
    clock_s = local_s(instants_s, zone)
    slot = _slot(clock_s)
    return band(means[(iso_weekday(clock_s) > 5).astype(int), slot], *np.moveaxis(bounds[slot], -1, 0))


def sun_band(
    history: Series,
    curtailed: Series | None,
    clear_day: Callable[[Floats], Floats],
    now_s: float,
    instants_s: Floats,
    days: int,
    coverage: float,
) -> Floats:
    """The sun ignores the clock's changes, so its days are those of UTC."""
    past = _recent(history, now_s, days)
    if past is None:
        return unknown(instants_s)
    values, _ = _by_day(past, history.until(now_s).means(past), UTC)
    ceiling = np.zeros(_SLOTS)
    if curtailed is not None and (marks := curtailed.until(now_s).means(past) > 0).any():
        held = (_by_day(past, marks.astype(float), UTC)[0] > 0) & ~np.isnan(values)
        today_s = now_s // DAY_S * DAY_S + HALF_HOUR_S * (np.arange(_SLOTS) + 0.5)
        ceiling = clear_day(today_s) * held.any(axis=0)
        values = _uncurtailed(values, held, ceiling)
    low, high = _range(values, coverage, (~np.isnan(values)).sum(axis=0), stretch=1.0).T
    # The days were longer or shorter than today, so allow for part of the step to the next half-hour.
    drift = min(_SUNRISE_DRIFT_S_PER_DAY * days / 2 / HALF_HOUR_S, 1.0)
    low += drift * (np.fmin(low, np.fmin(np.roll(low, 1), np.roll(low, -1))) - low)
    high += drift * (np.fmax(high, np.fmax(np.roll(high, 1), np.roll(high, -1))) - high)
    brightest = np.fmax.reduce(values, axis=0, initial=1.0)
    return band(
        _mean(values, np.ones(len(values))), low, np.clip(high, ceiling, np.maximum(brightest, ceiling))
    )[_slot(instants_s)]


def band(expected: Floats, low: Floats, high: Floats) -> Floats:
    return np.stack((expected, np.minimum(low, expected), np.maximum(high, expected)), axis=-1)


def unknown(instants_s: Floats) -> Floats:
    return np.full((*instants_s.shape, 3), np.nan)


def _recent(history: Series, now_s: float, days: int) -> Timeline | None:
    """The half-hours to learn from: the latest, or this season in an earlier year if the latest are stale."""
    known = np.flatnonzero(~np.isnan(history.until(now_s).values))
    if not len(known):
        return None
    end_s = history.start_s + (known[-1] + 1) * history.step_s
    if now_s - end_s > days * DAY_S:
        centred_s = now_s + days * DAY_S / 2
        season_s = min(centred_s - np.ceil((now_s - end_s) / _YEAR_S) * _YEAR_S, end_s)
        if season_s - days * DAY_S / 2 >= history.start_s + known[0] * history.step_s:
            end_s = season_s
    return Timeline.regular(
        np.ceil(end_s / HALF_HOUR_S) * HALF_HOUR_S - days * DAY_S, HALF_HOUR_S, days * _SLOTS
    )


def _slot(clock_s: Floats) -> Indices:
    return (clock_s % DAY_S // HALF_HOUR_S).astype(np.intp)


def _by_day(past: Timeline, values: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    """Days x half-hours of the clock, and each day's start. An hour that a clock skips stays unknown."""
    clock_s = local_s(past.starts_s, zone)
    day = (clock_s // DAY_S).astype(np.intp)
    table = np.full((day.max() - day.min() + 1, _SLOTS), np.nan)
    table[day - day.min(), _slot(clock_s)] = values
    return table, np.arange(day.min(), day.max() + 1, dtype=float) * DAY_S


def _mean(values: Floats, likeness: Floats) -> Floats:
    recency = 0.5 ** (np.arange(len(values))[::-1] / _HALF_LIFE_DAYS)
    weights = (recency * likeness)[:, None] * ~np.isnan(values)
    totals = weights.sum(axis=0)
    return np.asarray(np.nansum(weights * values, axis=0) / np.where(totals > 0, totals, np.nan))


def _range(values: Floats, coverage: float, days_seen: Floats, stretch: float) -> Floats:
    """For each column, the central range in which one more value like these falls with that probability.

    The k-th smallest of n values is above a new one with probability k / (n + 1). A thin history's range
    is widened towards zero, and upwards by as much as `stretch` times its top.
    """
    ordered, counts = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)
    tails = np.array([[1 - coverage], [1 + coverage]]) / 2
    ranks = np.clip(tails * (counts + 1) - 1, 0, np.maximum(counts - 1, 0))
    below, above = (np.take_along_axis(ordered, rank.astype(np.intp), 0) for rank in (ranks, np.ceil(ranks)))
    low, high = below + (above - below) * (ranks % 1)
    doubt = np.maximum(1 - days_seen / _TRUSTED_DAYS, 0.0) ** 2
    return np.column_stack((low - doubt * np.abs(low), high + doubt * stretch * np.abs(high)))


def _uncurtailed(values: Floats, held: Flags, clear: Floats) -> Floats:
    """Replace each held-back value with the mean of the brighter days that it might have been.

    Leaving such days out would not do, because it is the sunny days that are curtailed.
    """
    brighter = ~held[None] & (values[None] > values[:, None])
    totals = np.where(brighter, values[None], 0.0).sum(axis=1) + np.fmax(clear, values)
    return np.where(held, totals / (brighter.sum(axis=1) + 1), values)
