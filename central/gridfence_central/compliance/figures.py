"""Figures per site and per feeder for any period: whole hours from roll-ups, the ends from readings."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from sqlalchemy import (
    BigInteger,
    ColumnElement,
    Connection,
    Double,
    case,
    cast,
    func,
    literal,
    select,
    type_coerce,
)

from gridfence_central.compliance.totals import HOUR, MAX_WINDOW, Totals, floor_hour
from gridfence_central.compliance.verdicts import Verdict
from gridfence_central.store.database import AnyRow, AnySelect
from gridfence_central.store.fleet import find_feeder, find_site
from gridfence_central.store.schema import EPOCH, Instant, events, feeders, hours, readings, sites

_Which = ColumnElement[bool]
_Key = ColumnElement[int]


@dataclass(frozen=True, slots=True)
class Figures:
    """The five times add up to the part of the period, up to now, for which the sites were enrolled."""

    feeder: str
    site: str | None
    sites: int
    compliant_s: float
    breach_s: float
    unavoidable_s: float
    fallback_s: float
    no_data_s: float
    export_kwh: float
    import_kwh: float
    excess_kwh: float
    breaches: int
    """Events that touch the period. `peak_excess_kw` is the highest of their peaks."""
    peak_excess_kw: float
    compliance: float | None
    """The share of time that was neither breach nor silence."""
    leased_kwh: float = 0.0
    """The part of `export_kwh` that leases allowed beyond the firm envelope."""


def figures_of(
    feeder: str, site: str | None, sites: int, total: Totals, watched_s: float, breaches: int, peak_kw: float
) -> Figures:
    """Whatever part of `watched_s` has no verdict had no data."""
    watched_s = max(watched_s, total.reported_s)
    return Figures(
        feeder=feeder,
        site=site,
        sites=sites,
        **{name: round(value, 6) + 0.0 for name, value in total._asdict().items()},
        no_data_s=round(watched_s - total.reported_s, 6),
        breaches=breaches,
        peak_excess_kw=round(peak_kw, 6),
        compliance=round((total.reported_s - total.breach_s) / watched_s, 6) if watched_s else None,
    )


def site_figures(
    connection: Connection,
    start: datetime,
    end: datetime,
    now: datetime,
    *,
    feeder: str | None = None,
    site: str | None = None,
    limit: int | None = None,
    offset: int = 0,
) -> list[Figures]:
    """One page of sites, in order of name."""
    page = select(sites.c.id).where(enrolled_at(start)).order_by(sites.c.name).limit(limit).offset(offset)
    if feeder is not None:
        page = page.where(sites.c.feeder_id == find_feeder(connection, feeder))
    if site is not None:
        page = page.where(sites.c.id == find_site(connection, site).id)
    found = _figures(connection, sites.c.id.in_(page.correlate(None)), sites.c.id, start, min(end, now))
    return sorted(found, key=lambda figures: figures.site or "")


def feeder_figures(
    connection: Connection,
    start: datetime,
    end: datetime,
    now: datetime,
    *,
    feeder: str | None = None,
    limit: int | None = None,
    offset: int = 0,
) -> list[Figures]:
    """One page of feeders, in order of name."""
    page = select(feeders.c.id).order_by(feeders.c.name).limit(limit).offset(offset)
    if feeder is not None:
        page = page.where(feeders.c.id == find_feeder(connection, feeder))
    which = sites.c.feeder_id.in_(page.correlate(None)) & enrolled_at(start)
    found = _figures(connection, which, sites.c.feeder_id, start, min(end, now))
    return sorted(found, key=lambda figures: figures.feeder)


def enrolled_at(start: datetime) -> _Which:
    return sites.c.retired_at.is_(None) | (sites.c.retired_at > start)


def _figures(
    connection: Connection, which: _Which, key: _Key, start: datetime, end: datetime
) -> Iterator[Figures]:
    """The figures of the sites in `which`, gathered by `key`."""
    end = max(end, EPOCH).astimezone(UTC)
    start = min(max(start, EPOCH), end).astimezone(UTC)
    totals: dict[int, Totals] = defaultdict(Totals)
    for query, share in _sums(which, key, start, end):
        for number, *sums in connection.execute(query):
            totals[number] = totals[number].plus(sums, times=share)
    breaches = {row[0]: row[1:] for row in connection.execute(_breaches(which, key, start, end))}

    members: dict[int, list[AnyRow]] = defaultdict(list)
    columns = sites.c.name, feeders.c.name.label("feeder"), sites.c.added_at, sites.c.retired_at
    for row in connection.execute(
        select(key.label("number"), *columns).join_from(sites, feeders).where(which)
    ):
        members[row.number].append(row)
    for number, rows in members.items():
        site = rows[0].name if key is sites.c.id else None
        watched_s = _enrolled_s(rows, start, end)
        yield figures_of(
            rows[0].feeder, site, len(rows), totals[number], watched_s, *breaches.get(number, (0, 0.0))
        )


def _enrolled_s(rows: Sequence[AnyRow], start: datetime, end: datetime) -> float:
    spans = (min(end, row.retired_at or end) - max(start, row.added_at) for row in rows)
    return float(sum(max(span.total_seconds(), 0.0) for span in spans))


def _sums(which: _Which, key: _Key, start: datetime, end: datetime) -> Iterator[tuple[AnySelect, float]]:
    """Queries for `Totals` by `key`, each with the share of its result that lies in the period."""
    first = floor_hour(start) if start == floor_hour(start) else floor_hour(start) + HOUR
    last = floor_hour(end)
    if first < last:
        yield _from_hours(which, key, first, last), 1.0
    for since, until in [(start, end)] if first > last else [(start, first), (last, end)]:
        if since == until:
            continue
        hour = floor_hour(since)
        pruned = func.coalesce(sites.c.pruned_until, literal(EPOCH, Instant)) > hour
        # The hour in progress is all in the period, so a live view of the fleet needs no readings.
        whole = (sites.c.reported_until <= until) & literal(since == hour)
        yield _from_hours(which & whole, key, hour, hour + HOUR), 1.0
        yield _from_hours(which & ~whole & pruned, key, hour, hour + HOUR), (until - since) / HOUR
        yield _from_readings(which & ~whole & ~pruned, key, since, until), 1.0


def _from_hours(which: _Which, key: _Key, start: datetime, end: datetime) -> AnySelect:
    sums = (func.sum(hours.c[name]) for name in Totals._fields)
    query = select(key, *sums).join_from(sites, hours)
    return query.where(which, hours.c.start >= start, hours.c.start < end).group_by(key)


def _from_readings(which: _Which, key: _Key, start: datetime, end: datetime) -> AnySelect:
    """`tally`, done by the database."""
    c = readings.c
    seconds = _overlap_s(c.start, func.coalesce(c.cut_at, c.end), start, end)
    parts = {
        **{f"{verdict}_s": (c.verdict == verdict.value, seconds) for verdict in Verdict},
        "export_kwh": (c.p_kw > 0, c.p_kw * seconds / 3600.0),
        "import_kwh": (c.p_kw < 0, -c.p_kw * seconds / 3600.0),
        "excess_kwh": (c.verdict == "breach", c.excess_kw * _overlap_s(c.start, c.end, start, end) / 3600.0),
        "leased_kwh": (c.leased_kw > 0, c.leased_kw * seconds / 3600.0),
    }
    query = select(key, *(func.sum(case(parts[name], else_=0.0)) for name in Totals._fields))
    during = c.start > start - MAX_WINDOW, c.start < end, c.end > start
    return query.join_from(sites, readings).where(which, *during).group_by(key)


def _overlap_s(
    since: ColumnElement[datetime], until: ColumnElement[datetime], start: datetime, end: datetime
) -> ColumnElement[float]:
    opens = type_coerce(case((since > start, since), else_=literal(start, Instant)), BigInteger)
    closes = type_coerce(case((until < end, until), else_=literal(end, Instant)), BigInteger)
    return case((until > start, cast(closes - opens, Double) * 1e-6), else_=0.0)


def _breaches(which: _Which, key: _Key, start: datetime, end: datetime) -> AnySelect:
    query = select(key, func.count(), func.max(events.c.peak_excess_kw)).join_from(sites, events)
    during = events.c.verdict == "breach", events.c.end > start, events.c.start < end
    return query.where(which, *during, literal(start < end)).group_by(key)
