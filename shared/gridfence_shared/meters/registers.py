"""Cumulative registers: telling them from interval readings, and taking their differences."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridfence_shared.meters.table import DAY_S, HOUR_S, Flags, Floats

_IMPLAUSIBLE_KW = 100.0  # As interval readings, register values imply far more than any home draws.
_IMPOSSIBLE_KW = 500.0
_CONVINCING_RISES = 20
_SUGGESTIVE_RISES = 6
_LARGE_STEPS = 20  # A change of this many usual rises is a fault, and not consumption.
_RECOVERY_S = 7 * DAY_S


@dataclass(frozen=True, eq=False)
class Steps:
    """The energy between successive readings, and the counts of readings `discarded` and of `restarts`."""

    starts_s: Floats
    ends_s: Floats
    kwh: Floats
    discarded: int
    restarts: int


def is_register(kwh: Floats, step_s: float, named_so: bool) -> bool | None:
    """Whether readings in order of time accumulate. None if that cannot be told."""
    kwh = kwh[~np.isnan(kwh)]
    steps = np.diff(kwh)
    rises, falls = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    if not rises or rises < 3 * falls or kwh.min() < 0:
        return False
    towering = np.median(kwh) > max(
        _IMPLAUSIBLE_KW * step_s / HOUR_S, _LARGE_STEPS * np.median(steps[steps > 0])
    )
    if named_so or (towering and rises >= 5 * falls) or rises >= _CONVINCING_RISES * max(5 * falls, 1):
        return True
    only_resets = np.all(kwh[1:][steps < 0] < 0.1 * kwh[:-1][steps < 0])
    return None if only_resets and rises >= _SUGGESTIVE_RISES * max(falls, 1) else False


def never_falls(kwh: Floats) -> bool:
    """Whether this may be an idle register. Only the company of other registers shows that it is one."""
    steps = np.diff(kwh[~np.isnan(kwh)])
    return bool(np.sum(steps < 0) <= np.sum(steps >= 0) / 50)


def rest_together(series_kwh: Sequence[Floats], step_s: float) -> bool:
    """Whether a few readings are of registers: none falls, one rises, and one rests very high."""
    steps = [np.diff(kwh) for kwh in series_kwh]
    resting = [kwh[0] for kwh, each in zip(series_kwh, steps, strict=True) if not each.any()]
    rising = any(each.any() for each in steps) and all((each >= 0).all() for each in steps)
    return rising and bool(max(resting, default=0) > _IMPLAUSIBLE_KW * step_s / HOUR_S)


def differences(times_s: Floats, kwh: Floats) -> Steps:
    """What a register counted, allowing for glitches, resets, rolling over and a change of meter."""
    rises = np.diff(kwh)[np.diff(kwh) > 0]
    large_kwh = _LARGE_STEPS * float(np.quantile(rises, 0.5, method="lower")) if len(rises) else 0.0
    sound = _sound(times_s, kwh, large_kwh)
    times_s, kwh = times_s[sound], kwh[sound]
    steps = np.diff(kwh)
    leaps = (steps > 5 * large_kwh) & (steps / np.diff(times_s) * HOUR_S > _IMPOSSIBLE_KW)
    falls = np.flatnonzero(steps < 0)
    steps[falls] = [_across_restart(kwh[at], kwh[at + 1], large_kwh) for at in falls]
    known = ~leaps & ~np.isnan(steps)
    restarts = len(falls) + int(leaps.sum())
    return Steps(times_s[:-1][known], times_s[1:][known], steps[known], int(np.sum(~sound)), restarts)


def _sound(times_s: Floats, kwh: Floats, large_kwh: float) -> Flags:
    """All but spikes, dips that jump back, and small slips backwards."""
    sound = np.ones(len(kwh), dtype=bool)
    for at in np.flatnonzero(np.diff(kwh) < 0):
        if not sound[at]:
            continue
        high, low = kwh[at], kwh[at + 1]
        large = high - low > large_kwh
        if large and at and sound[at - 1] and low >= kwh[at - 1] > 0:
            sound[at] = False
            continue
        ahead = kwh[at + 1 : np.searchsorted(times_s, times_s[at] + _RECOVERY_S) + 1]
        recovers = bool((ahead >= high).any())
        below = int(np.argmax(ahead >= high)) if recovers else len(ahead)
        jumps_back = recovers and large and ahead[below] - ahead[below - 1] >= 0.9 * (high - low)
        if jumps_back or (low >= 0.9 * high and (recovers or not large)):
            sound[at + 1 : at + 1 + below] = False
    return sound


def _across_restart(before_kwh: float, after_kwh: float, large_kwh: float) -> float:
    """The energy in a step in which the register began again. NaN if another meter took its place."""
    if not 0 <= after_kwh <= large_kwh:
        return np.nan
    full_kwh = 10.0 ** max(len(str(int(before_kwh))), 4)
    return after_kwh + (full_kwh - before_kwh if full_kwh - before_kwh <= large_kwh else 0.0)
