"""How long readings last, where a file gives only one stamp for each."""

import numpy as np

from gridfence_shared.meters.source import Source
from gridfence_shared.meters.table import DAY_S, HOUR_S, Floats

_CUSTOMARY_S = np.array([60, 300, 600, 900, 1800, 3600])
_SUSTAINED_STEPS = 6  # This many equal steps in a row are a new interval, and not a run of gaps.


def usual_step_s(steps_s: Floats) -> float:
    """The commonest step forward, or zero if there is none. Of equally common steps, the shortest."""
    lengths_s, counts = np.unique(steps_s[steps_s > 0], return_counts=True)
    return float(lengths_s[counts.argmax()]) if len(counts) else 0.0


def snap_jitter(times_s: Floats) -> Floats:
    """Stamps that all lie a moment off a regular beat, moved onto it."""
    steps_s = np.diff(np.unique(times_s))
    if not len(steps_s) or not (times_s % 60).any():
        return times_s
    beat_s = _nearest_customary_s(float(np.median(steps_s)))
    phase_s = np.round(times_s[0] / 60) * 60
    snapped_s = np.round((times_s - phase_s) / beat_s) * beat_s + phase_s
    return snapped_s if np.abs(snapped_s - times_s).max() <= min(beat_s / 10, 30) else times_s


def cadence(times_s: Floats, source: Source) -> tuple[Floats, float]:
    """The length of the interval that starts at each of the ordered `times_s`, and the grid that suits them.

    Regular readings keep their length across a gap. Irregular ones last until the next.
    """
    steps_s = np.diff(times_s)
    if not len(steps_s):
        if not source.options.interval_minutes:
            raise source.ambiguity("one reading does not show how long it lasts", "interval_minutes", "30")
        return np.array([source.options.interval_minutes * 60]), source.options.interval_minutes * 60
    if steps_s.min() > DAY_S + HOUR_S:
        raise source.fault("its readings are more than a day apart", "Ask for interval data.")
    beats_s = _beats(steps_s)
    base_s = float(np.gcd.reduce(np.unique(beats_s[beats_s > 0]).astype(int)))
    if not base_s or np.mean(beats_s > 0) < 0.5 or np.mean(steps_s % min(base_s, HOUR_S) == 0) < 0.98:
        interval_s = _irregular_interval_s(steps_s)
        return np.append(steps_s, min(interval_s, steps_s[-1])), interval_s
    known = np.flatnonzero(beats_s)
    in_force_s = beats_s[known[np.maximum(np.searchsorted(known, np.arange(len(times_s)), "right") - 1, 0)]]
    to_next_s = np.append(steps_s, in_force_s[-1])
    long_day = (in_force_s == DAY_S) & (to_next_s == DAY_S + HOUR_S)
    return np.where(long_day, to_next_s, np.minimum(in_force_s, to_next_s)), base_s


def _beats(steps_s: Floats) -> Floats:
    """Each step that is a reading's true length, and zero for the others."""
    firsts = np.flatnonzero(np.diff(steps_s, prepend=np.nan) != 0)
    runs = np.diff(firsts, append=len(steps_s))
    sustained = (np.repeat(runs, runs) >= _SUSTAINED_STEPS) & (steps_s <= HOUR_S)
    whole = (steps_s % 1 == 0) & (DAY_S % steps_s == 0)
    return np.where(whole & (sustained | (steps_s == usual_step_s(steps_s))), steps_s, 0)


def _irregular_interval_s(steps_s: Floats) -> float:
    """The customary interval nearest to the spacing at which most of the time was logged."""
    close_s = np.sort(steps_s[steps_s <= 1.1 * HOUR_S])
    if not len(close_s):
        return HOUR_S
    elapsed_s = np.cumsum(close_s)
    return _nearest_customary_s(close_s[np.searchsorted(elapsed_s, elapsed_s[-1] / 2)])


def _nearest_customary_s(step_s: float) -> float:
    return float(_CUSTOMARY_S[np.abs(np.log(_CUSTOMARY_S / step_s)).argmin()])
