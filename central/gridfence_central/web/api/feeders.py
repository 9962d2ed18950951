"""Feeders: their maps, their state now, and their voltage and power over time."""

from collections import defaultdict
from datetime import datetime, timedelta
from itertools import accumulate
from typing import Any

from fastapi import APIRouter
from sqlalchemy import BigInteger, Row, and_, func, select, type_coerce

from gridfence_central.compliance.figures import feeder_figures
from gridfence_central.store.schema import EPOCH, MICROSECOND, envelopes, feeders, sites, trends
from gridfence_central.store.timeline import envelopes_at
from gridfence_central.web.api.context import Central, Snapshot, snapshot
from gridfence_central.web.api.leases import LEASE_STATE, LeaseState, Lending, lending_on
from gridfence_central.web.api.paging import Answer, Page, Paging
from gridfence_central.web.api.parameters import End, FeederFilter, Name, Start, period
from gridfence_central.web.api.states import IN_SERVICE, SiteCounts, State, state_counts
from gridfence_central.web.schematic import lay_out
from gridfence_shared.errors import InputError

router = APIRouter(tags=["feeders"])

_TREND_POINTS = 288
_LONGEST_TREND = timedelta(days=32)


class Sample(Answer):
    """The model, solved at the sites' readings. Voltages are the extremes over all customers."""

    at: datetime
    v_min_pu: float
    v_max_pu: float
    loading: float
    """Of the most loaded line or transformer. 1 is its rating."""
    measured_v_min_pu: float | None
    measured_v_max_pu: float | None
    p_kw: float
    """The net export of the sites that were reporting."""
    lent_kw: float
    """What leases added to the sites' firm export limits."""


class LatestSample(Sample):
    v_min_volts: float | None
    """Across the terminals that are lowest and highest in pu."""
    v_max_volts: float | None
    max_loading: float | None
    """The study's limit on `loading`."""


class Feeder(Answer):
    feeder: str
    timezone: str
    v_min_pu: float | None
    """The limits. Null until the feeder's study has been loaded."""
    v_max_pu: float | None
    leases: LeaseState
    """`suspended` and `broken` follow the open alerts, which the feeder's `state` gives."""
    sites: SiteCounts
    latest: LatestSample | None


class Bus(Answer):
    name: str
    x: float
    y: float


class Branch(Answer):
    name: str
    kind: str
    buses: tuple[int, int]
    """Indices into `buses`."""


class Customer(Answer):
    name: str
    bus: int
    site: str | None
    """Null for a customer that takes no part."""


class FeederMap(Answer):
    schematic: bool
    """The model has no coordinates, so these show only what is joined to what."""
    buses: list[Bus]
    """The source comes first."""
    branches: list[Branch]
    customers: list[Customer]


class Binding(Answer):
    limit: str
    sites: int
    export_kw: float
    """The export room of those sites together."""


class FeederState(Answer):
    at: datetime | None
    v_pu: list[float | None]
    """For each customer of the map."""
    v_volts: list[float | None]
    """The same, in volts."""
    nominal_volts: float | None
    """What 1 pu is, if it is the same for every customer that has voltage limits."""
    exempt: list[int]
    """The customers that the study exempts from the voltage limits, as indices."""
    loading: list[float | None]
    """For each branch of the map."""
    export_room_kw: float
    binding: list[Binding]
    """The limits that set the sites' export room now, commonest first."""
    flags: list[str]
    lending: Lending | None
    """Null unless the feeder's study turns leases on."""


class Room(Answer):
    start: datetime
    end: datetime
    export_kw: float


class Trend(Answer):
    step_s: float
    samples: list[Sample]
    """At most one a step, with the step's extremes and its mean power."""
    room: list[Room]
    """The firm export limits of all sites together."""
    leased_kwh: float
    """Exported under leases in the period, beyond those limits."""


@router.get("/feeders")
def list_feeders(central: Central, paging: Paging, feeder: FeederFilter = None) -> Page[Feeder]:
    """Feeders, with the most sites in breach first, and then the most offline."""
    with snapshot(central) as view:
        chosen = [] if feeder is None else [feeders.c.id == view.feeder_id(feeder)]
        counts = state_counts(view)
        query = (
            select(*feeders.c["id", "name", "timezone", "v_min_pu", "v_max_pu"], *counts)
            .add_columns(LEASE_STATE.label("leases"))
            .outerjoin(sites, and_(sites.c.feeder_id == feeders.c.id, IN_SERVICE))
            .where(*chosen)
            .group_by(feeders.c.id)
            .order_by(*(count.desc() for count in counts if count.name in (State.BREACH, State.OFFLINE)))
            .order_by(feeders.c.name)
        )
        rows, total = paging.rows(view.connection, query)
        latest = _latest_samples(view, [row.id for row in rows])
        return paging.page([_feeder(row, latest.get(row.id)) for row in rows], total)


@router.get("/feeders/{feeder:path}/map")
def get_feeder_map(central: Central, feeder: Name) -> FeederMap:
    """Buses, branches and customers. It is empty until the feeder's study has been loaded."""
    with snapshot(central) as view:
        geometry = view.connection.scalar(
            select(feeders.c.geometry).where(feeders.c.id == view.feeder_id(feeder))
        )
    return _map(**{part: geometry[part] if geometry else [] for part in ("buses", "branches", "customers")})


@router.get("/feeders/{feeder:path}/state")
def get_feeder_state(central: Central, feeder: Name) -> FeederState:
    """The model's latest voltages and loadings, and the limits that bind."""
    with snapshot(central) as view:
        feeder_id = view.feeder_id(feeder)
        flow = view.connection.execute(
            select(*feeders.c["state", "state_at", "cycle_s"]).where(feeders.c.id == feeder_id)
        ).one()
        query = envelopes_at(view.now).with_only_columns(*envelopes.c["export_kw", "binding", "flags"])
        present = view.connection.execute(query.where(sites.c.feeder_id == feeder_id, IN_SERVICE)).all()
        lending = lending_on(view, feeder_id, flow.cycle_s) if flow.cycle_s else None
    rooms: dict[str, list[float]] = defaultdict(list)
    for envelope in present:
        if envelope.binding:
            rooms[envelope.binding].append(envelope.export_kw)
    binding = [Binding(limit=limit, sites=len(kw), export_kw=sum(kw)) for limit, kw in rooms.items()]
    state = flow.state or {"v_pu": [], "loading": []}  # One that an older release stored has only these.
    return FeederState(
        at=flow.state_at,
        v_pu=state["v_pu"],
        v_volts=state.get("v_volts", [None] * len(state["v_pu"])),
        nominal_volts=state.get("nominal_volts"),
        exempt=state.get("exempt", []),
        loading=state["loading"],
        export_room_kw=sum(envelope.export_kw for envelope in present),
        binding=sorted(binding, key=lambda each: (-each.sites, each.limit)),
        flags=sorted({flag for envelope in present for flag in envelope.flags or ()}),
        lending=lending,
    )


@router.get("/feeders/{feeder:path}/trend")
def get_feeder_trend(central: Central, feeder: Name, start: Start = None, end: End = None) -> Trend:
    """Voltage, loading, power and export room over a period of up to 32 days (the last day by default)."""
    with snapshot(central) as view:
        feeder_id = view.feeder_id(feeder)
        start, end = period(start, end, view.now)
        if end - start > _LONGEST_TREND:
            raise InputError(
                "start", f"the period is over {_LONGEST_TREND.days} days", "Ask for it in parts."
            )
        step = max((end - start) / _TREND_POINTS, timedelta(seconds=1))
        figures = feeder_figures(view.connection, start, end, view.now, feeder=feeder)
        return Trend(
            step_s=step.total_seconds(),
            samples=_samples(view, feeder_id, start, end, step),
            room=_room(view, feeder_id, start, end),
            leased_kwh=sum(each.leased_kwh for each in figures),
        )


def _latest_samples(view: Snapshot, feeder_ids: list[int]) -> dict[int, LatestSample]:
    latest = and_(trends.c.feeder_id == feeders.c.id, trends.c.at == feeders.c.state_at)
    of_state = (
        feeders.c.state[key].as_float().label(key) for key in ("v_min_volts", "v_max_volts", "max_loading")
    )
    query = select(trends, *of_state).join_from(feeders, trends, latest).where(feeders.c.id.in_(feeder_ids))
    return {row.feeder_id: LatestSample.model_validate(row) for row in view.connection.execute(query)}


def _feeder(row: Row[Any], latest: LatestSample | None) -> Feeder:
    return Feeder(
        feeder=row.name,
        timezone=row.timezone or "UTC",
        v_min_pu=row.v_min_pu,
        v_max_pu=row.v_max_pu,
        leases=row.leases,
        sites=SiteCounts.model_validate(row),
        latest=latest,
    )


def _map(
    buses: list[dict[str, Any]], branches: list[dict[str, str]], customers: list[dict[str, Any]]
) -> FeederMap:
    index = {bus["name"]: number for number, bus in enumerate(buses)}
    links = [(index[branch["from"]], index[branch["to"]]) for branch in branches]
    positions, schematic = lay_out(
        [None if bus["x"] is None else (bus["x"], bus["y"]) for bus in buses], links
    )
    return FeederMap(
        schematic=schematic,
        buses=[Bus(name=bus["name"], x=x, y=y) for bus, (x, y) in zip(buses, positions, strict=True)],
        branches=[
            Branch(name=branch["name"], kind=branch["kind"], buses=link)
            for branch, link in zip(branches, links, strict=True)
        ],
        customers=[
            Customer(name=each["name"], bus=index[each["bus"]], site=each["site"]) for each in customers
        ],
    )


def _samples(view: Snapshot, feeder_id: int, start: datetime, end: datetime, step: timedelta) -> list[Sample]:
    since_start_us = type_coerce(trends.c.at, BigInteger) - (start - EPOCH) // MICROSECOND
    lowest = trends.c["v_min_pu", "measured_v_min_pu"]
    highest = trends.c["at", "v_max_pu", "measured_v_max_pu", "loading"]
    query = (
        select(
            *(func.min(column).label(column.name) for column in lowest),
            *(func.max(column).label(column.name) for column in highest),
            func.avg(trends.c.p_kw).label("p_kw"),
            func.avg(trends.c.lent_kw).label("lent_kw"),
        )
        .where(trends.c.feeder_id == feeder_id, trends.c.at >= start, trends.c.at < end)
        .group_by(since_start_us // (step // MICROSECOND))
        .order_by(func.max(trends.c.at))
    )
    return [Sample.model_validate(row) for row in view.connection.execute(query)]


def _room(view: Snapshot, feeder_id: int, start: datetime, end: datetime) -> list[Room]:
    """Sites' envelopes are cut at different moments, so their total is found by a sweep."""
    members = select(sites.c.id).where(sites.c.feeder_id == feeder_id, IN_SERVICE)
    query = (
        select(envelopes.c.start, envelopes.c.end, func.sum(envelopes.c.export_kw))
        .where(envelopes.c.site_id.in_(members), envelopes.c.end > start, envelopes.c.start < end)
        .group_by(envelopes.c.start, envelopes.c.end)
    )
    changes: dict[datetime, float] = defaultdict(float)
    for opens, closes, export_kw in view.connection.execute(query):
        changes[max(opens, start)] += export_kw
        changes[min(closes, end)] -= export_kw
    cuts = sorted(changes)
    totals = accumulate(changes[cut] for cut in cuts)
    return [
        Room(start=opens, end=closes, export_kw=round(total, 6))
        for opens, closes, total in zip(cuts, cuts[1:], totals, strict=False)
    ]
