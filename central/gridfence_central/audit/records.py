"""What an audit checks a meter against: what each site was allowed, and what its gateway reported."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Protocol

from sqlalchemy import Connection, func, select

from gridfence_central.compliance import Allowance, Judged, Leased, Totals
from gridfence_central.compliance.history import load_readings
from gridfence_central.compliance.totals import MAX_WINDOW
from gridfence_central.store.schema import envelopes, feeders, hours, sites
from gridfence_central.store.site_leases import load_leases
from gridfence_central.store.timeline import load_timelines, timeline_of
from gridfence_shared.messages import Schedule


@dataclass(frozen=True, slots=True)
class Enrolment:
    """A site, and the period for which its envelopes and leases are known."""

    site: str
    feeder: str
    start: datetime
    end: datetime
    leases_pruned: bool = False
    """Whether `start` is where retention has removed leases, and not where the envelopes begin."""


@dataclass(frozen=True, slots=True)
class Reports:
    """A gateway's `readings`. Before `pruned_until`, only the totals of its `hours` remain."""

    readings: list[Judged]
    hours: dict[datetime, Totals]
    pruned_until: datetime | None


class Records(Protocol):
    def enrolments(self) -> list[Enrolment]: ...

    def timeline(self, site: str, start: datetime, end: datetime) -> list[Allowance]: ...

    def leases(self, site: str, start: datetime, end: datetime) -> list[Leased]: ...

    def reports(self, site: str, start: datetime, end: datetime) -> Reports | None: ...


class FileRecords:
    """Schedules that are taken to have been in force, whenever they were issued, as one `feeder`."""

    def __init__(self, schedules: Iterable[Schedule], feeder: str) -> None:
        self._schedules = {schedule.site: schedule for schedule in schedules if schedule.envelopes}
        self._feeder = feeder

    def enrolments(self) -> list[Enrolment]:
        return [
            Enrolment(site, self._feeder, schedule.envelopes[0].start, schedule.envelopes[-1].end)
            for site, schedule in self._schedules.items()
        ]

    def timeline(self, site: str, start: datetime, end: datetime) -> list[Allowance]:
        return [replace(each, issued_at=each.start) for each in timeline_of(self._schedules[site])]

    def leases(self, site: str, start: datetime, end: datetime) -> list[Leased]:
        return []

    def reports(self, site: str, start: datetime, end: datetime) -> None:
        return None


class StoredRecords:
    """Central's own history, up to `now`."""

    def __init__(self, connection: Connection, now: datetime) -> None:
        self._connection, self._now = connection, now
        first = select(func.min(envelopes.c.start)).where(envelopes.c.site_id == sites.c.id).scalar_subquery()
        columns = (
            sites.c.id,
            sites.c.name,
            sites.c.retired_at,
            sites.c.pruned_until,
            sites.c.leases_pruned_until,
        )
        query = select(*columns, feeders.c.name.label("feeder"), first.label("start")).join_from(
            sites, feeders
        )
        self._sites = {row.name: row for row in connection.execute(query) if row.start is not None}

    def enrolments(self) -> list[Enrolment]:
        return [
            Enrolment(
                row.name,
                row.feeder,
                max(row.start, row.leases_pruned_until or row.start),
                min(row.retired_at or self._now, self._now),
                leases_pruned=(row.leases_pruned_until or row.start) > row.start,
            )
            for row in self._sites.values()
        ]

    def timeline(self, site: str, start: datetime, end: datetime) -> list[Allowance]:
        site_id = self._sites[site].id
        return load_timelines(self._connection, [site_id], start, end)[site_id]

    def leases(self, site: str, start: datetime, end: datetime) -> list[Leased]:
        site_id = self._sites[site].id
        return load_leases(self._connection, [site_id], start, end)[site_id]

    def reports(self, site: str, start: datetime, end: datetime) -> Reports:
        row = self._sites[site]
        query = select(hours.c.start, *(hours.c[name] for name in Totals._fields))
        during = hours.c.start > start - MAX_WINDOW, hours.c.start < min(end, row.pruned_until or start)
        rolled_up = self._connection.execute(query.where(hours.c.site_id == row.id, *during))
        readings = load_readings(self._connection, row.id, start - MAX_WINDOW, end)
        return Reports(readings, {hour: Totals(*sums) for hour, *sums in rolled_up}, row.pruned_until)
