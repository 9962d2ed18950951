"""How far to believe the time of day.

When the clock steps, nothing on the gateway says whether the old time or the new one is right. So both are
kept, and the site suits the envelopes of both, until a fresh schedule's issue time sides with the new one.
"""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from gridfence_edge.control.faults import Fault, State
from gridfence_edge.daemon.schedules import CLOCK_SLACK
from gridfence_shared.clock import Clock

_EARLIEST = datetime(2005, 1, 1, tzinfo=UTC)  # Clocks with no battery start in 1970 or 2000.
_JUMP = timedelta(seconds=2)
_DOUBT_S = 3600.0


class Time(NamedTuple):
    now: datetime | None
    """None while the clock is unset. After a jump it runs on from before the jump."""
    rival: datetime | None = None
    """The clock's own reading, while it is in doubt."""

    @property
    def latest(self) -> datetime | None:
        return max(self.now, self.rival) if self.now and self.rival else self.now

    @property
    def fault(self) -> Fault | None:
        if self.now is None:
            return Fault(State.CLOCK_UNSET, "the time of day is earlier than it can be")
        if self.rival:
            jump_s = (self.rival - self.now).total_seconds()
            return Fault(State.CLOCK_JUMPED, f"by {jump_s:+.0f} s, so the limits of both times apply")
        return None


class Timekeeper:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._origin: datetime | None = None  # The time of day at which the monotonic clock read zero.
        self._doubt_until_s: float | None = None

    def read(self, issued_at: datetime | None) -> Time:
        """The time now. It cannot be much before `issued_at`, the issue time of the stored schedule."""
        now_s, shown = self._clock.monotonic_s(), self._clock.now()
        elapsed = timedelta(seconds=now_s)
        is_possible = shown >= (issued_at - CLOCK_SLACK if issued_at else _EARLIEST)
        expected = self._origin and self._origin + elapsed
        if expected and abs(shown - expected) > _JUMP:
            if self._doubt_until_s is None:
                self._doubt_until_s = now_s + _DOUBT_S
            if now_s < self._doubt_until_s or not is_possible:
                return Time(expected, shown)
        elif not expected and not is_possible:
            return Time(None)
        self._origin, self._doubt_until_s = shown - elapsed, None
        return Time(shown)

    def weigh(self, issued_at: datetime, time: Time) -> None:
        """A new schedule bears the time by central's clock, which settles a doubt one way or the other."""
        if time.now and time.rival:
            sides_with_rival = abs(issued_at - time.rival) <= max(abs(issued_at - time.now), CLOCK_SLACK)
            self._doubt_until_s = self._clock.monotonic_s() + (0.0 if sides_with_rival else _DOUBT_S)
