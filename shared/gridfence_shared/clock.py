"""Time as a supplied part, so that simulations and tests can run it at their own pace."""

import time
from datetime import UTC, datetime, timedelta
from typing import Protocol


class Clock(Protocol):
    def now(self) -> datetime:
        """The time of day in UTC. It can jump, and is unset when some gateways boot."""

    def monotonic_s(self) -> float:
        """Seconds from an arbitrary origin, for durations. It never jumps."""


class SystemClock:
    def now(self) -> datetime:
        return datetime.now(UTC)

    def monotonic_s(self) -> float:
        return time.monotonic()


class ManualClock:
    """A clock that moves only when it is told to."""

    def __init__(self, start: datetime) -> None:
        self._now = start.astimezone(UTC)
        self._elapsed_s = 0.0

    def now(self) -> datetime:
        return self._now

    def monotonic_s(self) -> float:
        return self._elapsed_s

    def advance(self, seconds: float) -> None:
        self._now += timedelta(seconds=seconds)
        self._elapsed_s += seconds

    def jump_to(self, instant: datetime) -> None:
        """Step the time of day alone, as NTP or a flat clock battery would."""
        self._now = instant.astimezone(UTC)
