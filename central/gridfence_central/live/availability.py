"""What each site could export in the next cycle, as a few weighted guesses."""

from collections import deque
from typing import NamedTuple

import numpy as np

from gridfence_central.network.arrays import Mask, Reals

WEIGHTS = np.array([0.25, 0.4, 0.25, 0.1])
"""Of the guesses: less than in the last cycle, the same, more, and the most of late."""
_REMEMBERED_CYCLES = 10
_LEAST_SPREAD = 0.02
"""Of the connection limit."""
_PRESSED = 0.7
"""A site that used less than this part of its limit was not held back by it for long."""
_AT_LIMIT = 0.9
_SLACK_KW = 0.1
_UNPROVEN = 0.15
"""Of the connection limit: the most by which a claim is believed beyond what such a site exported."""


class Guesses(NamedTuple):
    kw: Reals
    """Sites by guesses."""
    is_proven: Mask
    """By site: it used all that it was allowed, so it will use more."""


class Availability:
    def __init__(self, max_export_kw: Reals) -> None:
        self._max_export_kw, self._limit_kw = max_export_kw, np.full(len(max_export_kw), np.inf)
        self._claims_kw: deque[Reals] = deque(maxlen=_REMEMBERED_CYCLES)

    def guess(self, available_kw: Reals, p_kw: Reals, limit_kw: Reals) -> Guesses:
        """From the last cycle's means, and the export limit that each site was given for it."""
        most_kw = self._max_export_kw
        # A window that is not aligned with the cycle may mostly predate that limit.
        is_pressed = p_kw >= _PRESSED * np.minimum(limit_kw, self._limit_kw) - _SLACK_KW
        self._limit_kw = limit_kw
        unproven_kw = np.minimum(_UNPROVEN * most_kw, np.maximum(p_kw, 1.0))
        last_kw = np.fmax(available_kw, p_kw)
        last_kw = np.minimum(last_kw, np.where(is_pressed, 1.1 * most_kw, p_kw + unproven_kw))
        self._claims_kw.append(last_kw)
        recent_kw = np.array(self._claims_kw)
        changes_kw = np.abs(np.diff(recent_kw, axis=0))
        seen = np.isfinite(changes_kw).sum(axis=0).clip(1)  # A cycle in which a site was silent is NaN.
        spread_kw = 1.5 * np.nansum(changes_kw, axis=0) / seen + _LEAST_SPREAD * most_kw
        peak_kw = np.fmax.reduce(recent_kw) + np.minimum(spread_kw, unproven_kw)
        step_kw = np.minimum(spread_kw, peak_kw - last_kw)
        guesses_kw = np.column_stack([last_kw - step_kw, last_kw, last_kw + step_kw, peak_kw])
        return Guesses(guesses_kw, p_kw >= _AT_LIMIT * limit_kw - _SLACK_KW)
