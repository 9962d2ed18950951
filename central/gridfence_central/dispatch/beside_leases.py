"""Keeping a run's firm envelopes safe beside leases, which go on being issued while it is computed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from sqlalchemy import Connection

from gridfence_central.allocation import Allocation
from gridfence_central.allocation.result import IntervalAllocation
from gridfence_central.dispatch.inputs import Job
from gridfence_central.dispatch.leasing import held_leases, is_stranded, leased_sites
from gridfence_central.dispatch.runs import Run
from gridfence_central.live import fit_beside_leases
from gridfence_central.store.schema import FOREVER
from gridfence_shared.polygon import Polygon

_Held = Sequence[Sequence[Polygon]]


@dataclass(frozen=True)
class Lent:
    """The leases on a feeder at one moment."""

    regions: Mapping[str, Sequence[tuple[datetime, Polygon]]] = field(default_factory=dict)
    """By site name: each lease, with the last instant at which it may be in use."""
    stranded: frozenset[int] = frozenset()
    """The sites that fell silent under a lease."""
    until: datetime | None = None
    """The latest expiry of the other sites' leases."""


def lent_on(connection: Connection, feeder_id: int, cycle_s: float, now: datetime) -> Lent:
    rows = leased_sites(connection, feeder_id)
    held = held_leases(connection, rows, now)
    stranded = frozenset(site.id for site in rows if is_stranded(site, cycle_s, now))
    regions = {
        site.name: [
            (FOREVER if site.id in stranded else max(lease.expires_at, now), lease.polygon)
            for lease in held[site.id]
        ]
        for site in rows
        if site.id in held
    }
    expiries = (site.lease_expires_at for site in rows if site.id in held and site.id not in stranded)
    return Lent(regions, stranded, max(expiries, default=None))


class LeaseFit:
    """It remembers each interval, so a second fit inside a transaction redoes only what has changed."""

    def __init__(self, run: Run, job: Job, wanted: Allocation) -> None:
        self._prefix, self._job, self._wanted = run.model.settings.site_prefix, job, wanted
        self._fitted: dict[int, tuple[_Held, IntervalAllocation]] = {}

    def beside(self, lent: Lent) -> Allocation:
        intervals = (self._interval(index, lent) for index in range(self._wanted.window.count))
        return replace(self._wanted, intervals=tuple(intervals))

    def has_cut(self, fitted: Allocation) -> bool:
        pairs = zip(fitted.intervals, self._wanted.intervals, strict=True)
        return any(mine.polygons != wanted.polygons for mine, wanted in pairs)

    def _interval(self, index: int, lent: Lent) -> IntervalAllocation:
        job, wanted = self._job, self._wanted.intervals[index]
        start = self._wanted.window.start + index * self._wanted.window.interval
        leases = {
            load: [polygon for until, polygon in lent.regions.get(self._prefix + load, ()) if until >= start]
            for load in job.case.sites.names
        }
        if not any(leases.values()):
            return wanted
        held = [[*job.reserved[index].get(load, ()), *own] for load, own in leases.items()]
        if index not in self._fitted or self._fitted[index][0] != held:
            self._fitted[index] = held, fit_beside_leases(job.case, job.forecast, index, wanted, held)
        return self._fitted[index][1]
