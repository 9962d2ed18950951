"""Time and energy by verdict, over any span."""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from gridfence_central.compliance.verdicts import Judged, Verdict

HOUR = timedelta(hours=1)
MAX_WINDOW = HOUR
"""The longest reading that is stored. A longer mean could hide any breach."""


class Totals(NamedTuple):
    """Time that is in none of the four verdicts had no data."""

    compliant_s: float = 0.0
    breach_s: float = 0.0
    unavoidable_s: float = 0.0
    fallback_s: float = 0.0
    export_kwh: float = 0.0
    import_kwh: float = 0.0
    excess_kwh: float = 0.0
    """Of breaches only."""
    leased_kwh: float = 0.0
    """The part of `export_kwh` that leases allowed beyond the firm envelope."""

    @property
    def reported_s(self) -> float:
        return self.compliant_s + self.breach_s + self.unavoidable_s + self.fallback_s

    def plus(self, other: Iterable[float], times: float = 1.0) -> "Totals":
        return Totals(*(mine + times * theirs for mine, theirs in zip(self, other, strict=True)))


def floor_hour(instant: datetime) -> datetime:
    return instant.replace(minute=0, second=0, microsecond=0)


def tally(readings: Sequence[Judged], start: datetime, end: datetime) -> Totals:
    """The totals of one site's readings, which are in order of start, pro rata where the span cuts one."""
    sums = dict.fromkeys(Totals._fields, 0.0)
    for reading, until in counted_until(readings):
        _add(sums, reading, until, start, end)
    return Totals(**sums)


def tally_hours(readings: Sequence[Judged]) -> dict[datetime, Totals]:
    """`tally` of each clock hour that the readings touch."""
    sums: dict[datetime, dict[str, float]] = {}
    for reading, until in counted_until(readings):
        hour = floor_hour(reading.start)
        while hour < reading.end:
            if hour not in sums:
                sums[hour] = dict.fromkeys(Totals._fields, 0.0)
            _add(sums[hour], reading, until, hour, hour + HOUR)
            hour += HOUR
    return {hour: Totals(**values) for hour, values in sums.items()}


def counted_until(readings: Sequence[Judged]) -> Iterable[tuple[Judged, datetime]]:
    """Each reading counts until the next one starts, so overlapping windows cannot make up for silence."""
    for index, reading in enumerate(readings, start=1):
        yield reading, min(reading.end, readings[index].start) if index < len(readings) else reading.end


def _add(sums: dict[str, float], reading: Judged, until: datetime, start: datetime, end: datetime) -> None:
    since = max(reading.start, start)
    seconds = max((min(until, end) - since).total_seconds(), 0.0)
    sums[f"{reading.verdict}_s"] += seconds
    sums["export_kwh" if reading.p_kw > 0 else "import_kwh"] += abs(reading.p_kw) * seconds / 3600
    sums["leased_kwh"] += reading.leased_kw * seconds / 3600
    if reading.verdict is Verdict.BREACH:  # In full, as in its event: an overlap does not excuse it.
        sums["excess_kwh"] += reading.excess_kw * max((min(reading.end, end) - since) / HOUR, 0.0)
