"""What a run is made from, and the job that allocates it.

Sites take up a schedule at different moments, and some never do. So the allocator is given every region
that each site may still be using, and returns polygons that are safe beside any mix of those. Room is
therefore given up at once, but changes hands only in a run after its holder has acknowledged.
"""

import gzip
import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from sqlalchemy import select

from gridfence_central.allocation import Allocation, Allocator, Bounds
from gridfence_central.dispatch.demand import freshest_forecast, read_forecast_file
from gridfence_central.dispatch.forecast import load_forecasts
from gridfence_central.dispatch.holdings import Holding, Room
from gridfence_central.dispatch.issuing import load_holdings
from gridfence_central.dispatch.models import FeederModel
from gridfence_central.dispatch.runs import Basis, Run, finite, last_certified_run
from gridfence_central.store import Store
from gridfence_central.store.database import describe_fault
from gridfence_central.store.fleet import SiteRow, is_acknowledged, reactive_of
from gridfence_central.store.schema import requests, sites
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


def allocate_feeder(job: Job | str) -> Allocation | str:
    """Text stands for a failure, which must not keep the other feeders' jobs from being done."""
    if isinstance(job, str):
        return job
    try:
        allocation = Allocator(job.case).allocate(job.forecast, job.bounds, job.reserved)
    except Exception as error:
        return describe_failure(error)
    return uncertified(allocation) or allocation


def uncertified(allocation: Allocation) -> str | None:
    for start, interval in zip(allocation.window.starts, allocation.intervals, strict=True):
        if not interval.certificate.certified:
            return f"{start.isoformat()} could not be certified: {'; '.join(interval.certificate.flags)}"
    return None


def describe_failure(error: Exception) -> str:
    if not isinstance(error, InputError):
        log.error("a run failed unexpectedly", exc_info=error)
        return f"{type(error).__name__}: {describe_fault(error)}"
    return str(error)


def prepare(store: Store, run: Run) -> tuple[Job, Basis]:
    window, on_feeder = run.window, sites.c.feeder_id == run.feeder_id
    with store.read() as connection:
        rows = connection.execute(select(sites).where(on_feeder)).all()
        holdings = load_holdings(connection, [site.id for site in rows])
        asked = connection.execute(
            select(sites.c.name, requests.c.payload).join(requests).where(on_feeder)
        ).all()
        uploads = load_forecasts(connection, run.feeder_id, window.start)
        last_run = last_certified_run(connection, run.feeder_id)
    in_use = {
        site.name: holdings.get(site.id, Holding()).in_use(is_acknowledged(site)).from_then_on(window.start)
        for site in rows
    }
    # A site that has left the study goes on using its room, and then its fallback, until it hears so.
    leaving = [site.name for site in rows if site.retired_at and in_use[site.name] != Room()]
    model = run.model.including(leaving)
    loads = dict(zip(model.site_names, model.case.sites.names, strict=True))
    wishes = [
        Request.decode(text, None).model_copy(update={"site": loads[n]}) for n, text in asked if n in loads
    ]
    cap_kw = np.full((window.count, len(loads)), np.nan)
    cap_kw[:, len(run.model.site_names) :] = 0.0

    forecast, sources = freshest_forecast(model.case, window, read_forecast_file(model), uploads)
    bounds = replace(Bounds.from_requests(wishes, model.case.sites, window), export_cap_kw=cap_kw)
    reports = {loads[s.name]: report for s in rows if s.name in loads and (report := reactive_of(s))}
    case = model.case.with_reactive_reports(reports)
    job = Job(case, forecast, bounds, _reserved({loads[name]: in_use[name] for name in loads}, window))
    silent = frozenset(site.id for site in rows if not is_acknowledged(site))
    return job, Basis(silent, last_run, _pack_inputs(job, model, sources, rows))


def _reserved(rooms: Mapping[str, Room], window: Window) -> list[dict[str, list[Polygon]]]:
    spans = ((start, start + window.interval) for start in window.starts)
    return [{load: found for load, room in rooms.items() if (found := room.regions(*span))} for span in spans]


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
        "reactive": {site.name: site.reactive for site in rows if site.reactive},
        "unacknowledged_since": {site.name: site.unacked_since for site in rows if site.unacked_since},
        **{
            name: [list(map(finite, row)) for row in np.round(values, 4).tolist()]
            for name, values in arrays.items()
            if values is not None
        },
    }
    return gzip.compress(json.dumps(inputs, default=str, separators=(",", ":")).encode(), compresslevel=6)
