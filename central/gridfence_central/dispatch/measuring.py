"""What the sites of a feeder measured in the cycle that has just ended."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta
from statistics import fmean

from sqlalchemy import Connection, select

from gridfence_central.live.cycle import Measurement
from gridfence_central.store.database import AnyRow
from gridfence_central.store.fleet import SiteRow
from gridfence_central.store.schema import readings, sites

_LEAST_COVERED = 0.5
"""The share of a cycle that a site's readings must cover."""


def readings_are_in(connection: Connection, feeder_id: int, end: datetime, cycle: timedelta) -> bool:
    """Whether some sites reported in the cycle up to `end`, and none of them owes another reading for it."""
    c = sites.c
    query = select(c.last_start, c.last_end).where(c.feeder_id == feeder_id, c.last_end >= end - cycle)
    latest = [(until, until - since) for since, until in connection.execute(query) if until - since <= cycle]
    return bool(latest) and all(until + window > end for until, window in latest)


def measure(
    connection: Connection, rows: Sequence[SiteRow], end: datetime, cycle: timedelta, now: datetime
) -> dict[int, Measurement]:
    """By site id. Sites that are left out are silent, or report in windows that are longer than a cycle."""
    # Windows need not divide a cycle, so each site's means run up to the end of its own last reading.
    ends = {site.id: min(site.last_end, end) for site in rows if _is_current(site, end, cycle, now)}
    if not ends:
        return {}
    c = readings.c
    query = select(c.site_id, c.start, c.end, c.cut_at, c.p_kw, c.q_kvar, c.v_volts, c.available_kw)
    since = min(ends.values()) - cycle
    during = c.site_id.in_(ends), c.start > since - cycle, c.start < end, c.end > since
    parts: dict[int, list[tuple[AnyRow, float]]] = defaultdict(list)
    for reading in connection.execute(query.where(*during).order_by(c.site_id, c.start)):
        until = ends[reading.site_id]
        share = (min(reading.cut_at or reading.end, until) - max(reading.start, until - cycle)) / cycle
        if share > 0 and reading.end - reading.start <= cycle:
            parts[reading.site_id].append((reading, share))
    return {
        site_id: _means(own) for site_id, own in parts.items() if sum(s for _, s in own) >= _LEAST_COVERED
    }


def _is_current(site: SiteRow, end: datetime, cycle: timedelta, now: datetime) -> bool:
    """Under a clock that runs far ahead, the readings that are stamped with this cycle are old ones."""
    if site.heard_at is None or site.heard_at <= end - cycle or site.last_end > now + cycle:
        return False
    return bool(end - site.last_end < max(site.last_end - site.last_start, cycle / 2))


def _means(parts: Sequence[tuple[AnyRow, float]]) -> Measurement:
    def mean(values: Sequence[float | None]) -> float | None:
        known = [(value, share) for value, (_, share) in zip(values, parts, strict=True) if value is not None]
        return fmean([value for value, _ in known], [share for _, share in known]) if known else None

    own = [reading for reading, _ in parts]
    return Measurement(
        mean([reading.p_kw for reading in own]) or 0.0,
        mean([reading.q_kvar for reading in own]) or 0.0,
        mean(
            [reading.v_volts or None for reading in own]
        ),  # A meter that shows 0 V has no voltage to report.
        None if own[-1].available_kw is None else mean([reading.available_kw for reading in own]),
    )
