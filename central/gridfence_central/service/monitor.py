"""Watching a feeder: its modelled state, how that compares with the meters, and who needs attention."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from sqlalchemy import ColumnElement, Connection, bindparam, select, update

from gridfence_central.allocation.allocator import single_threaded
from gridfence_central.dispatch.demand import freshest_forecast, read_forecast_file
from gridfence_central.dispatch.forecast import load_forecasts
from gridfence_central.dispatch.models import FeederModel
from gridfence_central.network import Flow
from gridfence_central.network.arrays import Mask
from gridfence_central.settings import Settings, VoltageSettings
from gridfence_central.store import Store
from gridfence_central.store.alerts import Kind, clear_alerts, set_alerts
from gridfence_central.store.database import upsert
from gridfence_central.store.fleet import SiteRow, lock_sites, update_sites
from gridfence_central.store.lent import lent_kw
from gridfence_central.store.schema import feeders, readings, sites, trends
from gridfence_central.study import Forecast
from gridfence_shared.errors import InputError


@dataclass(frozen=True, slots=True)
class _Comparison:
    site: SiteRow
    measured_pu: float
    modelled_pu: float
    is_limited: bool


def watch_sites(connection: Connection, feeder_id: int, settings: Settings, now: datetime) -> None:
    """Bring the alerts about a feeder's sites into line with their rows."""
    rows = lock_sites(connection, _active_on(feeder_id))
    voltage = settings.voltage
    offline = {
        site.id: f"{site.name} has sent no reading since {site.last_end:%Y-%m-%dT%H:%M:%SZ}"
        for site in rows
        if site.last_end and not _is_reporting(site, settings, now)
    }
    refused = {site.id: f"{site.name} refused its schedule: {site.refusal}" for site in rows if site.refusal}
    astray = {
        site.id: f"{site.name} measures {_voltage_error(site)} against the feeder model"
        for site in rows
        if site.v_samples >= voltage.samples and abs(site.v_error_pu) > voltage.tolerance_pu
    }
    set_alerts(connection, Kind.OFFLINE, feeder_id, offline, now)
    set_alerts(connection, Kind.REFUSED, feeder_id, refused, now)
    set_alerts(connection, Kind.VOLTAGE_MODEL, feeder_id, astray, now)
    # Silence does not end a breach.
    clear_alerts(
        connection, Kind.BREACH, feeder_id, {site.id for site in rows if site.verdict == "breach"}, now
    )


def watch_broker(
    connection: Connection, feeder: str, feeder_id: int, problem: str | None, now: datetime
) -> None:
    causes = (
        {None: f"{feeder}: no schedule or curtailment can reach the broker: {problem}"} if problem else {}
    )
    set_alerts(connection, Kind.BROKER_LOST, feeder_id, causes, now)


def model_voltages(
    store: Store, model: FeederModel, feeder_id: int, settings: Settings, now: datetime
) -> None:
    """Solve the feeder with each reporting site at its latest reading, and everyone else at the forecast."""
    window = model.present(now)
    with store.read() as connection:
        rows = connection.execute(select(sites).where(_active_on(feeder_id))).all()
        uploads = load_forecasts(connection, feeder_id, window.start)
    position = {name: index for index, name in enumerate(model.site_names)}
    reporting = {position[s.name]: s for s in rows if s.name in position and _is_reporting(s, settings, now)}
    try:
        forecast, _ = freshest_forecast(model.case, window, read_forecast_file(model), uploads)
    except InputError:
        return  # The run that needs the same forecast raises the alert.
    with single_threaded():
        flow = _solve(model, forecast, reporting)
    if not flow.converged:
        return
    limited = model.case.limited_terminals
    comparisons = [
        _Comparison(
            site,
            site.v_volts / site.nominal_volts,
            float(flow.voltage_pu[list(model.terminals[i])].mean()),
            bool(limited[list(model.terminals[i])].any()),
        )
        for i, site in reporting.items()
        if site.v_volts and site.nominal_volts  # A meter that shows 0 V has no voltage to report.
    ]
    with store.write() as connection:
        _store_state(connection, model, feeder_id, flow, now)
        _store_trend(connection, feeder_id, flow, limited, list(reporting.values()), comparisons, now)
        _store_errors(connection, comparisons, settings.voltage)


def _voltage_error(site: SiteRow) -> str:
    volts = f" ({site.v_error_pu * site.nominal_volts:+.1f} V)" if site.nominal_volts else ""
    return f"{site.v_error_pu:+.3f} pu{volts}"


def _active_on(feeder_id: int) -> ColumnElement[bool]:
    return (sites.c.feeder_id == feeder_id) & sites.c.retired_at.is_(None)


def _is_reporting(site: SiteRow, settings: Settings, now: datetime) -> bool:
    return bool(
        site.last_end and now - site.last_end <= timedelta(seconds=settings.compliance.offline_after_s)
    )


def _solve(model: FeederModel, forecast: Forecast, reporting: Mapping[int, SiteRow]) -> Flow:
    members, demand_kva = model.case.sites, forecast.demand_kva[0]
    site_kva = -members.total(demand_kva)
    for index, site in reporting.items():
        site_kva[index] = complex(site.p_kw, site.q_kvar)
    return model.case.feeder.solve(
        members.inject(site_kva, demand_kva),
        forecast.der_kva[0],
        forecast.source_pu[0],
        after=model.case.settled(forecast, 0),
    )


def _store_state(
    connection: Connection, model: FeederModel, feeder_id: int, flow: Flow, now: datetime
) -> None:
    """A customer is shown at the terminal that is furthest from the middle of the limits."""
    feeder, limits = model.case.feeder, model.case.study.network
    pu, nominal_volts = flow.voltage_pu, np.array([each.nominal_volts for each in feeder.terminals])
    volts, limited = (pu * nominal_volts).round(2), np.flatnonzero(model.case.limited_terminals)
    order = np.argsort(np.abs(pu - (limits.v_min_pu + limits.v_max_pu) / 2))
    furthest = {feeder.terminals[terminal].customer: terminal for terminal in order}
    shown = [furthest.get(customer) for customer in range(len(feeder.customers))]
    nominals = np.unique(nominal_volts[limited].round(2)).tolist()
    state = {
        "v_pu": [None if at is None else round(float(pu[at]), 4) for at in shown],
        "v_volts": [None if at is None else float(volts[at]) for at in shown],
        "loading": flow.loading.round(3).tolist(),
        "v_min_volts": float(volts[limited[pu[limited].argmin()]]),
        "v_max_volts": float(volts[limited[pu[limited].argmax()]]),
        "nominal_volts": nominals[0] if len(nominals) == 1 else None,
        "max_loading": limits.max_loading,
        "exempt": sorted(each for each, at in furthest.items() if not model.case.limited_terminals[at]),
    }
    connection.execute(update(feeders).where(feeders.c.id == feeder_id).values(state=state, state_at=now))


def _store_trend(
    connection: Connection,
    feeder_id: int,
    flow: Flow,
    limited: Mask,
    reporting: Sequence[SiteRow],
    comparisons: Sequence[_Comparison],
    now: datetime,
) -> None:
    measured_pu = [one.measured_pu for one in comparisons if one.is_limited]
    row = {
        "feeder_id": feeder_id,
        "at": now,
        "reporting": len(reporting),
        "p_kw": sum(site.p_kw for site in reporting),
        "measured_v_min_pu": min(measured_pu, default=None),
        "measured_v_max_pu": max(measured_pu, default=None),
        "v_min_pu": float(flow.voltage_pu[limited].min()),
        "v_max_pu": float(flow.voltage_pu[limited].max()),
        "loading": float(flow.max_loading),
        "lent_kw": sum(lent_kw(connection, feeder_id, now)),
    }
    connection.execute(upsert(connection, trends).on_conflict_do_nothing(), row)


def _store_errors(
    connection: Connection, comparisons: Sequence[_Comparison], voltage: VoltageSettings
) -> None:
    """Each reading counts once in its site's running mean, however long it remains the latest."""
    fresh = [one for one in comparisons if one.site.v_compared_start != one.site.last_start]
    if not fresh:
        return
    lock_sites(connection, sites.c.id.in_([one.site.id for one in fresh]))
    changes, marks = {}, []
    for one in fresh:
        site, volts = one.site, one.modelled_pu * one.site.nominal_volts
        mean_pu = site.v_error_pu or 0.0
        mean_pu += (one.measured_pu - one.modelled_pu - mean_pu) / min(site.v_samples + 1, voltage.samples)
        changes[site.id] = {
            "v_model_volts": volts,
            "v_error_pu": mean_pu,
            "v_samples": site.v_samples + 1,
            "v_compared_start": site.last_start,
        }
        marks.append({"site": site.id, "since": site.last_start, "v_model_volts": volts})
    update_sites(connection, changes)
    reading = readings.c.site_id == bindparam("site"), readings.c.start == bindparam("since")
    connection.execute(update(readings).where(*reading), marks)
