"""Joining readings into events. Joining is associative, so the order of arrival cannot matter."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

from gridfence_central.compliance.verdicts import Judged, Verdict

EVENTFUL = (Verdict.BREACH, Verdict.UNAVOIDABLE)


class Event(NamedTuple):
    """An unbroken stretch of breach, or of unavoidable demand, at one site."""

    verdict: Verdict
    start: datetime
    end: datetime
    peak_excess_kw: float
    peak_excess_kva: float
    excess_kwh: float
    readings: int


def join_events(readings: Iterable[Judged], gap_s: float, known: Iterable[Event] = ()) -> list[Event]:
    """The events of one site in order of start, given those `known` from its other readings."""
    singles = (_event_of(r) for r in readings if r.verdict in EVENTFUL)
    gap = timedelta(seconds=gap_s)
    joined: list[Event] = []
    for event in sorted((*known, *singles)):
        if joined and joined[-1].verdict == event.verdict and event.start <= joined[-1].end + gap:
            joined[-1] = _merge(joined[-1], event)
        else:
            joined.append(event)
    return sorted(joined, key=lambda event: event.start)


def _event_of(reading: Judged) -> Event:
    excess_kwh = reading.excess_kw * ((reading.end - reading.start) / timedelta(hours=1))
    peaks = reading.excess_kw, reading.excess_kva
    return Event(reading.verdict, reading.start, reading.end, *peaks, excess_kwh, readings=1)


def _merge(earlier: Event, later: Event) -> Event:
    return earlier._replace(
        end=max(earlier.end, later.end),
        peak_excess_kw=max(earlier.peak_excess_kw, later.peak_excess_kw),
        peak_excess_kva=max(earlier.peak_excess_kva, later.peak_excess_kva),
        excess_kwh=earlier.excess_kwh + later.excess_kwh,
        readings=earlier.readings + later.readings,
    )
