"""Periods of time, and what the feeder's customers are expected to do in them."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from gridfence_central.network.arrays import Complexes, Reals


@dataclass(frozen=True)
class Window:
    """Consecutive, equal intervals."""

    start: datetime
    interval: timedelta
    count: int

    def __post_init__(self) -> None:
        if self.start.tzinfo is None or self.interval <= timedelta(0) or self.count < 1:
            raise ValueError(
                "a window needs a start with a time zone, and at least one interval of some length"
            )
        # Adding to a local time would skip or repeat an hour when the clocks change.
        object.__setattr__(self, "start", self.start.astimezone(UTC))

    @property
    def starts(self) -> list[datetime]:
        return [self.start + index * self.interval for index in range(self.count)]

    @property
    def end(self) -> datetime:
        return self.start + self.count * self.interval

    @property
    def hours(self) -> float:
        """The length of one interval."""
        return self.interval / timedelta(hours=1)

    def part(self, first: int, count: int) -> "Window":
        return Window(self.start + first * self.interval, self.interval, min(count, self.count - first))


@dataclass(frozen=True, eq=False)
class Forecast:
    """One row for each interval of `window`."""

    window: Window
    demand_kva: Complexes
    """By customer, with consumption positive."""
    der_kva: Complexes
    """By existing generator, with output positive."""
    source_pu: Reals
    """By source."""

    def part(self, first: int, count: int) -> "Forecast":
        rows = slice(first, first + count)
        return Forecast(
            self.window.part(first, count), self.demand_kva[rows], self.der_kva[rows], self.source_pu[rows]
        )
