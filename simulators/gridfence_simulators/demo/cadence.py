"""How often the demo's gateways act and report, and how often central lends."""

import math
from dataclasses import dataclass
from typing import Self

from gridfence_central.study import Case

_CYCLES_PER_WINDOW = 4
_WINDOWS_PER_INTERVAL = 6
_SHORTEST_LEASE_CYCLE_S = 5
_LONGEST_WINDOW_S = 600


@dataclass(frozen=True)
class Cadence:
    """Each control cycle costs every gateway a round of Modbus, so there are far fewer than in service."""

    interval_s: float
    cycles_per_interval: int
    cycles_per_window: int
    leases: bool
    """Central then lends once in each window."""

    @classmethod
    def of(cls, case: Case, longest_cycle_s: float | None = None) -> Self:
        interval_s, live = case.window().interval.total_seconds(), case.study.live
        longest_window_s = min(_LONGEST_WINDOW_S, _CYCLES_PER_WINDOW * (longest_cycle_s or math.inf))
        fewest = max(_WINDOWS_PER_INTERVAL, math.ceil(interval_s / longest_window_s))
        # A gateway's window is a whole number of seconds.
        windows = next((n for n in range(fewest, int(interval_s) + 1) if interval_s % n == 0), fewest)
        cycles = windows * _CYCLES_PER_WINDOW
        per_window = _lease_window(interval_s, cycles, live.cycle_s) if live.enabled else _CYCLES_PER_WINDOW
        return cls(interval_s, cycles, per_window, live.enabled)

    @property
    def cycle_s(self) -> float:
        return self.interval_s / self.cycles_per_interval

    @property
    def window_s(self) -> float:
        return self.interval_s * self.cycles_per_window / self.cycles_per_interval


def _lease_window(interval_s: float, cycles: int, wanted_s: float) -> int:
    """The fewest control cycles that last as long as the study's live cycle, or else the most that may.

    A gateway takes a lease up one control cycle after its issue, so a window needs at least two of them.
    """
    lengths_s = {n: interval_s * n / cycles for n in range(2, cycles + 1) if cycles % n == 0}
    fit = [
        n for n, s in lengths_s.items() if s % 1 == 0 and _SHORTEST_LEASE_CYCLE_S <= s <= _LONGEST_WINDOW_S
    ]
    return next((n for n in fit if lengths_s[n] >= wanted_s), max(fit, default=cycles))
