"""Where a gateway's reports disagree with the revenue meter."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from datetime import datetime
from enum import StrEnum
from typing import NamedTuple

from gridfence_central.audit.records import Reports
from gridfence_central.compliance import Judged, Totals, tally
from gridfence_central.compliance.totals import HOUR, MAX_WINDOW, tally_hours
from gridfence_central.settings import ComplianceSettings

_FULL = 0.98  # The share of an interval that must be reported for its mean to be compared.


class Kind(StrEnum):
    UNDER = "under-reported"
    """The gateway reported less export, or more import, than the meter."""
    OVER = "over-reported"
    REVERSED = "reversed"
    """The same power with the other sign, as a current transformer on backwards gives."""
    SILENT = "silent"
    """The meter shows a breach in an interval that the gateway did not report in full."""


class Disagreement(NamedTuple):
    """An unbroken stretch of one kind. Energies are net, with export positive."""

    kind: Kind
    start: datetime
    end: datetime
    meter_kwh: float
    gateway_kwh: float
    peak_difference_kw: float
    hides_breach: bool


class _Pair(NamedTuple):
    start: datetime
    end: datetime
    meter: Totals
    gateway: Totals

    def is_full(self, totals: Totals) -> bool:
        return totals.reported_s >= _FULL * (self.end - self.start).total_seconds()


def compare(
    metered: Sequence[Judged], reports: Reports, rules: ComplianceSettings
) -> tuple[list[Disagreement], float]:
    """The disagreements in order, and the seconds for which both had enough data to be compared."""
    found: list[Disagreement] = []
    compared_s = 0.0
    for pair in _pairs(metered, reports):
        if pair.is_full(pair.meter) and pair.is_full(pair.gateway):
            compared_s += pair.meter.reported_s
        if disagreement := _disagreement(pair, rules):
            joins = found and (found[-1].kind, found[-1].end) == (disagreement.kind, disagreement.start)
            found.append(_join(found.pop(), disagreement) if joins else disagreement)
    return found, compared_s


def _pairs(metered: Sequence[Judged], reports: Reports) -> Iterator[_Pair]:
    """Both accounts of each of the meter's intervals, or of each hour where only roll-ups remain."""
    old = bisect_left(metered, reports.pruned_until, key=_start) if reports.pruned_until else 0
    for hour, totals in tally_hours(metered[:old]).items():
        if reports.pruned_until and hour < reports.pruned_until:
            yield _Pair(hour, hour + HOUR, totals, reports.hours.get(hour, Totals()))
    for reading in metered[old:]:
        span = reading.start, reading.end
        first, last = (
            bisect_left(reports.readings, at, key=_start) for at in (span[0] - MAX_WINDOW, span[1])
        )
        yield _Pair(*span, tally([reading], *span), tally(reports.readings[first:last], *span))


def _start(reading: Judged) -> datetime:
    return reading.start


def _disagreement(pair: _Pair, rules: ComplianceSettings) -> Disagreement | None:
    meter_kwh, gateway_kwh = (side.export_kwh - side.import_kwh for side in (pair.meter, pair.gateway))
    hides_breach = pair.meter.breach_s > 0 and pair.gateway.breach_s == 0
    if not pair.is_full(pair.gateway):
        silent = Disagreement(Kind.SILENT, pair.start, pair.end, meter_kwh, gateway_kwh, 0.0, True)
        return silent if hides_breach else None
    if not pair.is_full(pair.meter):
        return None
    meter_kw, gateway_kw = (
        meter_kwh * 3600 / pair.meter.reported_s,
        gateway_kwh * 3600 / pair.gateway.reported_s,
    )
    tolerance_kw = max(rules.tolerance_kva, rules.tolerance_share * abs(meter_kw))
    difference_kw = abs(meter_kw - gateway_kw)
    if difference_kw <= tolerance_kw:
        return None
    kind = Kind.UNDER if gateway_kw < meter_kw else Kind.OVER
    if abs(meter_kw + gateway_kw) <= tolerance_kw:
        kind = Kind.REVERSED
    return Disagreement(kind, pair.start, pair.end, meter_kwh, gateway_kwh, difference_kw, hides_breach)


def _join(earlier: Disagreement, later: Disagreement) -> Disagreement:
    return earlier._replace(
        end=later.end,
        meter_kwh=earlier.meter_kwh + later.meter_kwh,
        gateway_kwh=earlier.gateway_kwh + later.gateway_kwh,
        peak_difference_kw=max(earlier.peak_difference_kw, later.peak_difference_kw),
        hides_breach=earlier.hides_breach or later.hides_breach,
    )
