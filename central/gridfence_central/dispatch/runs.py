"""One run of one feeder: gathering its inputs, allocating, and storing the result.

Sites take up a schedule at different moments, and some never do. So the allocator is given every region
that each site may still be using, and returns polygons that are safe beside any mix of those. Room is
therefore given up at once, but changes hands only in a run after its holder has acknowledged.
"""

import gzip
import json
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

import numpy as np
from sqlalchemy import Connection, insert, select

from gridfence_central.allocation import Allocation, Allocator, Bounds
from gridfence_central.dispatch.demand import freshest_forecast, read_forecast_file
from gridfence_central.dispatch.forecast import load_forecasts
from gridfence_central.dispatch.holdings import Grant, Room
from gridfence_central.dispatch.issuing import issue, load_holdings
from gridfence_central.dispatch.models import FeederModel
from gridfence_central.settings import ComplianceSettings
from gridfence_central.store import Store
from gridfence_central.store.alerts import Causes, Kind, set_alerts
from gridfence_central.store.fleet import SiteRow, is_acknowledged, lock_sites
from gridfence_central.store.schema import requests, runs, sites
from gridfence_central.study import Case, Forecast, Window
from gridfence_shared.errors import InputError
from gridfence_shared.messages import Request
from gridfence_shared.polygon import Polygon

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """All that a worker needs, on this machine or another."""

    case: Case
    forecast: Forecast
    bounds: Bounds
    reserved: list[dict[str, list[Polygon]]]


@dataclass(frozen=True)
class Basis:
    """What a job was made from."""

    site_names: tuple[str, ...]
    unacknowledged: frozenset[int]
    last_run: int | None
    inputs: bytes


def allocate_feeder(job: Job | str) -> Allocation | str:
    """Text stands for a failure, which must not keep the other feeders' jobs from being done."""
    if isinstance(job, str):
        return job
    try:
        allocation = Allocator(job.case).allocate(job.forecast, job.bounds, job.reserved)
    except Exception as error:
        return describe_failure(error)
    for start, interval in zip(allocation.window.starts, allocation.intervals, strict=True):
        if not interval.certificate.certified:
            return f"{start.isoformat()} could not be certified: {'; '.join(interval.certificate.flags)}"
    return allocation


def describe_failure(error: Exception) -> str:
    if not isinstance(error, InputError):
        log.error("a run failed unexpectedly", exc_info=error)
        return f"{type(error).__name__}: {error}"
    return str(error)


def prepare(store: Store, model: FeederModel, feeder_id: int, window: Window) -> tuple[Job, Basis]:
    with store.read() as connection:
        rows = connection.execute(select(sites).where(sites.c.feeder_id == feeder_id)).all()
        holdings = load_holdings(connection, [site.id for site in rows])
        asked = (
            select(sites.c.name, requests.c.payload)
            .join_from(sites, requests)
            .where(sites.c.feeder_id == feeder_id)
        )
        wishes = {name: Request.decode(text, None) for name, text in connection.execute(asked)}
        uploads = load_forecasts(connection, feeder_id, window.start)
        last_run = last_certified_run(connection, feeder_id)
    in_use = {
        site.name: holdings[site.id].in_use(is_acknowledged(site)).from_then_on(window.start)
        for site in rows
        if site.id in holdings
    }
    members = len(model.site_names)
    # A site that has left the study goes on using its room until it hears so, or the room runs out.
    if leavers := [site.name for site in rows if site.retired_at and in_use.get(site.name, Room()).grants]:
        model = model.including(leavers)

    forecast, sources = freshest_forecast(model.case, window, read_forecast_file(model), uploads)
    low_kw, high_kw = _requested_kw([wishes.get(name) for name in model.site_names], window)
    cap_kw = np.full(low_kw.shape, np.nan)
    cap_kw[:, members:] = 0.0
    held = {
        load: in_use[name]
        for load, name in zip(model.case.sites.names, model.site_names, strict=True)
        if name in in_use
    }
    reserved = [
        {
            load: regions
            for load, room in held.items()
            if (regions := room.regions(start, start + window.interval))
        }
        for start in window.starts
    ]
    job = Job(model.case, forecast, Bounds(low_kw, high_kw, cap_kw), reserved)
    silent = frozenset(site.id for site in rows if not is_acknowledged(site))
    return job, Basis(model.site_names[:members], silent, last_run, _pack_inputs(job, model, sources, rows))


def last_certified_run(connection: Connection, feeder_id: int) -> int | None:
    certified = select(runs.c.id).where(runs.c.feeder_id == feeder_id, runs.c.error.is_(None))
    return max(connection.scalars(certified.order_by(runs.c.id.desc()).limit(1)), default=None)


@dataclass(frozen=True)
class Run:
    feeder: str
    feeder_id: int
    window: Window
    cause: str

    def succeed(
        self,
        connection: Connection,
        allocation: Allocation,
        basis: Basis,
        rules: ComplianceSettings,
        now: datetime,
    ) -> None:
        """The run and its schedules commit together, and only what is committed is ever published."""
        certificate = [
            {"start": start.isoformat(), "end": (start + self.window.interval).isoformat()}
            | {key: _finite(value) for key, value in asdict(interval.certificate).items()}
            for start, interval in zip(self.window.starts, allocation.intervals, strict=True)
        ]
        self._insert(connection, now, certificate=certificate, inputs=basis.inputs)
        firm_kw = (
            allocation.fallback_export_kw
        )  # It lies in every core, so a site may drop to it at any time.
        rooms = {
            name: _room(allocation, index, firm_kw[index]) for index, name in enumerate(basis.site_names)
        }
        locked = lock_sites(connection, sites.c.feeder_id == self.feeder_id)
        told = [site for site in locked if site.name in rooms or site.issued_at]
        issue(connection, told, {site.id: rooms.get(site.name, Room()) for site in told}, rules, now)
        set_alerts(connection, Kind.RUN_FAILED, self.feeder_id, {}, now)
        set_alerts(connection, Kind.CONSTRAINED, self.feeder_id, self._constraints(certificate), now)

    def fail(self, connection: Connection, error: str, basis: Basis | None, now: datetime) -> None:
        error = "".join(filter(str.isprintable, error))[:1000]
        self._insert(connection, now, error=error, inputs=basis and basis.inputs)
        message = f"{self.feeder}: a run failed, and the last good schedules stay in force: {error}"
        set_alerts(connection, Kind.RUN_FAILED, self.feeder_id, {None: message}, now)

    def _insert(self, connection: Connection, now: datetime, **outcome: object) -> None:
        span = {"start": self.window.start, "end": self.window.end}
        connection.execute(
            insert(runs).values(feeder_id=self.feeder_id, at=now, cause=self.cause, **span, **outcome)
        )

    def _constraints(self, certificate: Sequence[Mapping[str, Any]]) -> Causes:
        if not (flagged := [interval for interval in certificate if interval["flags"]]):
            return {}
        first = f"from {flagged[0]['start']}: {flagged[0]['flags'][0]}"
        return {None: f"{self.feeder}: {len(flagged)} of {len(certificate)} intervals are flagged, {first}"}


def _room(allocation: Allocation, site: int, fallback_kw: float | None) -> Room:
    window = allocation.window
    grants = tuple(
        Grant(
            start,
            start + window.interval,
            one.polygons[site],
            one.binding[site] or None,
            one.certificate.flags,
        )
        for start, one in zip(window.starts, allocation.intervals, strict=True)
    )
    return Room(grants, fallback_kw or 0.0)


def _requested_kw(wishes: Sequence[Request | None], window: Window) -> np.typing.NDArray[np.float64]:
    """Least and most power, intervals by sites. NaN unless a site's request covers the whole interval."""
    bounds = np.full((2, window.count, len(wishes)), np.nan)
    opens_s = window.start.timestamp() + window.interval.total_seconds() * np.arange(window.count)[:, None]
    closes_s = opens_s + window.interval.total_seconds()
    for site, request in enumerate(wishes):
        if request and request.intervals:
            table = [
                (r.start.timestamp(), r.end.timestamp(), r.p_min_kw, r.p_max_kw) for r in request.intervals
            ]
            starts_s, ends_s, low_kw, high_kw = np.array(table).T
            overlap_s = np.clip(np.minimum(ends_s, closes_s) - np.maximum(starts_s, opens_s), 0, None)
            covered = overlap_s.sum(axis=1) >= window.interval.total_seconds() - 1e-3
            bounds[0, covered, site] = np.where(overlap_s > 0, low_kw, np.inf).min(axis=1)[covered]
            bounds[1, covered, site] = np.where(overlap_s > 0, high_kw, -np.inf).max(axis=1)[covered]
    return bounds


def _pack_inputs(job: Job, model: FeederModel, sources: Mapping[str, int], rows: Sequence[SiteRow]) -> bytes:
    forecast = job.forecast
    arrays = {
        "demand_kw": forecast.demand_kva.real,
        "demand_kvar": forecast.demand_kva.imag,
        "der_kw": forecast.der_kva.real,
        "der_kvar": forecast.der_kva.imag,
        "source_pu": forecast.source_pu,
        "request_min_kw": job.bounds.request_min_kw,
        "request_max_kw": job.bounds.request_max_kw,
    }
    inputs = {
        "format": 1,
        "study": job.case.study.model_dump(exclude_defaults=True, warnings=False),
        "customers": job.case.feeder.customers,
        "sites": model.site_names,
        "forecast_sources": sources,
        "unacknowledged_since": {site.name: site.unacked_since for site in rows if site.unacked_since},
        **{
            name: [list(map(_finite, row)) for row in np.round(values, 4).tolist()]
            for name, values in arrays.items()
            if values is not None
        },
    }
    return gzip.compress(json.dumps(inputs, default=str, separators=(",", ":")).encode(), compresslevel=6)


def _finite(value: object) -> object:
    return None if isinstance(value, float) and not math.isfinite(value) else value
