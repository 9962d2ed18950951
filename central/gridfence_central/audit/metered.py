"""Revenue meters' files as judged readings."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from datetime import datetime

import numpy as np

from gridfence_central.compliance import Allowance, Judged, Leased, judge
from gridfence_central.settings import ComplianceSettings
from gridfence_shared.meters import Meter


def sees_export(meter: Meter) -> bool:
    """Whether the file would show export if there were any. One of import alone proves nothing."""
    roles = {channel.role for channel in meter.channels}
    if roles & {"export", "net"} or {"solar", "demand"} <= roles:
        return True
    return meter.export_kwh > 0 and "solar" not in roles


def judge_meters(
    meters: Iterable[Meter],
    start: datetime,
    end: datetime,
    timeline: Sequence[Allowance],
    rules: ComplianceSettings,
    leases: Sequence[Leased] = (),
) -> list[Judged]:
    """One site's measured intervals that touch a period, in order. Where files overlap, the later stands."""
    judged: list[Judged] = []
    for meter in filter(sees_export, meters):
        later = _judge_meter(meter, start, end, timeline, rules, leases)
        judged = sorted([*(reading for reading in judged if not _overlaps(reading, later)), *later])
    return judged


def _judge_meter(
    meter: Meter,
    start: datetime,
    end: datetime,
    timeline: Sequence[Allowance],
    rules: ComplianceSettings,
    leases: Sequence[Leased],
) -> list[Judged]:
    """Estimates are not evidence, whether they fill gaps or come from the meter's provider."""
    table, p_kw, q_kvar = meter.table, meter.p_kw.tolist(), _reactive(meter)
    starts_s, length_s = table.starts_s, table.interval.total_seconds()
    measured = ~table.select(["import_kw"]).filled[:, 0] & ~meter.estimated
    known = starts_s >= timeline[0].start.timestamp() if timeline else False
    wanted = (starts_s + length_s > start.timestamp()) & (starts_s < end.timestamp())
    judged = []
    for row in np.flatnonzero(measured & known & wanted).tolist():
        since = table.start + row * table.interval
        judged.append(judge(since, since + table.interval, p_kw[row], q_kvar[row], timeline, rules, leases))
    return judged


def _reactive(meter: Meter) -> list[float | None]:
    """Reactive power where it was measured. A meter that counts it only one way does not give its mean."""
    roles = {channel.role for channel in meter.channels}
    if "reactive" not in roles and not {"reactive import", "reactive export"} <= roles:
        return [None] * len(meter.table)
    series = meter.table.select(["q_kvar"])
    return [
        None if filled else q for q, filled in zip(series.column().tolist(), series.filled[:, 0], strict=True)
    ]


def _overlaps(reading: Judged, others: Sequence[Judged]) -> bool:
    index = bisect_right(others, reading.start, key=lambda other: other.end)
    return index < len(others) and others[index].start < reading.end
