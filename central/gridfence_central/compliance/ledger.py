"""Storing judged readings, with roll-ups and events kept in step by the same transaction.

The caller holds the sites' rows (`lock_sites`). What is stored depends only on the set of readings and
on the envelopes and leases, never on the order in which they arrived.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import Connection, func, insert, select, update

from gridfence_central.compliance.event_log import add_to_events, rebuild_events
from gridfence_central.compliance.history import load_readings
from gridfence_central.compliance.totals import MAX_WINDOW, Totals, counted_until, floor_hour, tally_hours
from gridfence_central.compliance.verdicts import Allowance, Judged, Leased, judge
from gridfence_central.settings import ComplianceSettings
from gridfence_central.store.database import upsert
from gridfence_central.store.fleet import SiteRow, update_sites
from gridfence_central.store.schema import FOREVER, MICROSECOND, hours, readings
from gridfence_central.store.site_leases import load_leases
from gridfence_central.store.timeline import load_timelines
from gridfence_shared.messages import Reading

_Values = dict[str, object]

_OUT_OF_CONTROL = ("meter-", "device-", "clock-unset", "unavoidable", "dry-run")
"""How a gateway's state begins if its devices may not have taken its limits, or if it may hide that."""
_IN_CONTROL = (None, "normal", "fallback", "device-asleep")


class _InForce(NamedTuple):
    timeline: list[Allowance]
    leases: list[Leased]


def record_readings(
    connection: Connection,
    sites: Sequence[SiteRow],
    arrivals: Mapping[int, Sequence[Reading]],
    rules: ComplianceSettings,
    now: datetime,
) -> int:
    """Judge and store what has arrived for each site id, and return how many readings were new."""
    sites = [site for site in sites if arrivals.get(site.id)]
    in_force = _in_force(connection, {site.id: arrivals[site.id] for site in sites}, rules)
    rows: list[_Values] = []
    changes: list[_Values] = []
    summaries: dict[int, _Values] = {}
    added: dict[int, list[Judged]] = {}
    for site in sites:
        before = _neighbours(connection, site, arrivals[site.id])
        fresh = {reading.start: reading for reading in reversed(arrivals[site.id])}  # The first copy stands.
        for known in before:
            fresh.pop(known.start, None)
        if not fresh:
            continue
        judged = sorted(_judge(reading, in_force[site.id], rules) for reading in fresh.values())
        after = sorted(before + judged)
        for reading, until in counted_until(after):
            cut_at = until if until < reading.end else None
            if sent := fresh.get(reading.start):
                extras = {"site_id": site.id, "cut_at": cut_at, "state": sent.state, **_unjudged(sent)}
                rows.append(reading._asdict() | extras)
            elif cut_at:
                _amend(connection, site.id, reading.start, cut_at=cut_at)
        changes += _hourly_changes(site.id, before, after)
        summaries[site.id] = _summary(site, judged, fresh[judged[-1].start], now)
        summaries[site.id]["in_control_at"] = _in_control_at(site, fresh.values(), now)
        added[site.id] = judged
    if rows:
        connection.execute(insert(readings), rows)
        _roll_up(connection, changes)
        update_sites(connection, summaries)
        add_to_events(connection, sites, added, rules.event_gap_s, now)
    return len(rows)


def rejudge(
    connection: Connection,
    sites: Collection[SiteRow],
    since: datetime,
    rules: ComplianceSettings,
    now: datetime,
) -> None:
    """Judge again the readings that end after `since`, because what is in force has changed from then."""
    for site in sites:
        if site.reported_until is None or site.reported_until <= since:
            continue
        before = load_readings(connection, site.id, since - MAX_WINDOW, FOREVER)
        in_force = _in_force(connection, {site.id: before}, rules)[site.id]
        after = [_judge(reading, in_force, rules) if reading.end > since else reading for reading in before]
        if after == before:
            continue
        for reading in set(after) - set(before):
            _amend(connection, site.id, reading.start, leased_kw=reading.leased_kw, **_judgement(reading))
        _roll_up(connection, _hourly_changes(site.id, before, after))
        update_sites(connection, {site.id: _judgement(after[-1])})
        rebuild_events(connection, site, since, rules.event_gap_s, now)


def _judge(reading: Reading | Judged, in_force: _InForce, rules: ComplianceSettings) -> Judged:
    timeline, leases = in_force
    return judge(reading.start, reading.end, reading.p_kw, reading.q_kvar, timeline, rules, leases)


def _unjudged(reading: Reading) -> _Values:
    return {"v_volts": reading.v_volts, "available_kw": reading.available_kw}


def _judgement(reading: Judged) -> _Values:
    return {"verdict": reading.verdict, "excess_kw": reading.excess_kw, "excess_kva": reading.excess_kva}


def _in_force(
    connection: Connection, arrivals: Mapping[int, Sequence[Reading | Judged]], rules: ComplianceSettings
) -> dict[int, _InForce]:
    """One query for sites whose readings span the same hours, so that one site's backlog slows no other."""
    spans = {site: (min(r.start for r in sent), max(r.end for r in sent)) for site, sent in arrivals.items()}
    groups: dict[tuple[datetime, datetime], list[int]] = defaultdict(list)
    for site_id, (start, end) in spans.items():
        groups[floor_hour(start), floor_hour(end)].append(site_id)
    found: dict[int, _InForce] = {}
    for group in groups.values():
        start, end = min(spans[site_id][0] for site_id in group), max(spans[site_id][1] for site_id in group)
        timelines = load_timelines(connection, group, start - timedelta(seconds=rules.grace_s), end)
        leases = load_leases(connection, group, start, end)
        found |= {site_id: _InForce(timelines[site_id], leases[site_id]) for site_id in group}
    return found


def _neighbours(connection: Connection, site: SiteRow, arrived: Sequence[Reading]) -> list[Judged]:
    """The stored readings that new ones may repeat, cut short or be cut short by. Usually there are none."""
    start, end = min(r.start for r in arrived), max(r.end for r in arrived)
    if site.reported_until is None or start >= site.reported_until:
        return []
    c = readings.c
    previous = select(func.max(c.start)).where(c.site_id == site.id, c.start < start).scalar_subquery()
    following = select(func.min(c.start)).where(c.site_id == site.id, c.start >= end).scalar_subquery()
    first, last = connection.execute(select(previous, following)).one()
    return load_readings(connection, site.id, first or start, (last or end) + MICROSECOND)


def _amend(connection: Connection, site_id: int, start: datetime, **values: object) -> None:
    connection.execute(
        update(readings).where(readings.c.site_id == site_id, readings.c.start == start).values(values)
    )


def _hourly_changes(site_id: int, before: Sequence[Judged], after: Sequence[Judged]) -> list[_Values]:
    totals = tally_hours(after)
    for hour, counted in tally_hours(before).items():
        totals[hour] = totals[hour].plus(counted, times=-1)
    return [{"site_id": site_id, "start": hour, **change._asdict()} for hour, change in totals.items()]


def _roll_up(connection: Connection, changes: Sequence[_Values]) -> None:
    add = upsert(connection, hours)
    sums = {name: hours.c[name] + add.excluded[name] for name in Totals._fields}
    connection.execute(add.on_conflict_do_update(index_elements=["site_id", "start"], set_=sums), changes)


def _summary(site: SiteRow, judged: Sequence[Judged], sent: Reading, now: datetime) -> _Values:
    """The site's row once these readings, which are in order of start, are in. The last was `sent` so."""
    last = judged[-1]
    latest: _Values = {"last_start": last.start, "last_end": last.end, "p_kw": last.p_kw}
    latest |= {"q_kvar": last.q_kvar, **_unjudged(sent), **_judgement(last)}
    if site.last_start is not None and site.last_start > last.start:
        latest = {name: getattr(site, name) for name in latest}
    heard_at = min(last.end, now)
    return latest | {
        "heard_at": max(site.heard_at or heard_at, heard_at),
        "added_at": min(site.added_at, judged[0].start),
        "reported_until": max(site.reported_until or last.end, *(reading.end for reading in judged)),
    }


def _in_control_at(site: SiteRow, sent: Collection[Reading], now: datetime) -> datetime | None:
    ends = [min(reading.end, now) for reading in sent if _shows_control(reading)]
    return max(filter(None, [site.in_control_at, *ends]), default=None)


def _shows_control(reading: Reading) -> bool:
    """A reading names only its worst state. Any other may hide a dry run, which never asks for leases."""
    if reading.state in _IN_CONTROL:
        return True
    return reading.available_kw is not None and not str(reading.state).startswith(_OUT_OF_CONTROL)
