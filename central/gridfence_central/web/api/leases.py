"""Leases: what each site has been lent, and how lending stands on each feeder."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from datetime import datetime, timedelta
from enum import StrEnum
from itertools import pairwise
from typing import Any

from fastapi import APIRouter
from sqlalchemy import ColumnElement, Row, and_, case, exists, func, select

from gridfence_central.compliance.totals import HOUR, floor_hour
from gridfence_central.store.alerts import Kind
from gridfence_central.store.database import AnySelect
from gridfence_central.store.lent import lent_kw
from gridfence_central.store.schema import alerts, curtailments, feeders, hours, site_leases, sites
from gridfence_central.store.site_leases import IS_LATEST, LONGEST_LEASE
from gridfence_central.web.api.context import Central, Snapshot, snapshot
from gridfence_central.web.api.control import in_force
from gridfence_central.web.api.paging import Answer, Page, Paging
from gridfence_central.web.api.parameters import DAY, End, Name, Start, Step, period, step_end, step_number

router = APIRouter(tags=["leases"])

_BROKEN_PROMISES = (Kind.SHORT_TERM_LIMITS, Kind.TEN_MINUTE_MEANS)
_SUSPENSIONS = (Kind.LEASES_SUSPENDED, Kind.LEASES_UNDELIVERED, Kind.BROKER_LOST)
_LEASE_ALERTS = (*_BROKEN_PROMISES, *_SUSPENSIONS, Kind.VOLTAGE_DOUBTED)
_MOST_ALERTS = 10


class Lease(Answer):
    """Capacity that is lent to a site. It contains the firm envelope, and may be no more than that."""

    issued_at: datetime
    expires_at: datetime
    export_kw: float
    vertices: list[tuple[float, float]]
    """`[p_kw, q_kvar]`, anticlockwise."""
    v_max_volts: float | None
    """The gateway gives the lease up if its own voltage passes either bound."""
    v_min_volts: float | None


class LeaseSpan(Lease):
    start: datetime
    end: datetime
    """When it expired or was replaced. With `step_s`, it starts with the first lease of its step."""


class LeaseState(StrEnum):
    """Worst first."""

    BROKEN = "broken"
    SUSPENDED = "suspended"
    ON = "on"
    OFF = "off"


class LeaseAlert(Answer):
    kind: str
    site: str | None
    message: str
    raised_at: datetime


class Lending(Answer):
    cycle_s: float
    sites: int
    """Those whose lease lets them export more than their firm envelope."""
    lent_kw: float
    """How much more, together."""
    curtailments: int
    """Those in force on the feeder or its sites. They bind leases too."""
    alerts: list[LeaseAlert]
    """Up to ten open ones that bear on leases, with broken promises first."""


class FeederCounts(Answer):
    broken: int
    suspended: int
    on: int
    off: int


class FleetLeases(Answer):
    feeders: FeederCounts
    since: datetime
    """The start of the first of 24 hours, of which the last is in progress."""
    leased_kwh: float
    """Exported under leases since then, beyond the firm export limits."""


@router.get("/leases")
def list_leases(
    central: Central, paging: Paging, site: Name, start: Start = None, end: End = None, step_s: Step = None
) -> Page[LeaseSpan]:
    """A site's leases that touch the period (the last day by default), oldest first.

    With `step_s`, the one that allows most export stands for all that were issued in its step.
    """
    with snapshot(central) as view:
        start, end = period(start, end, view.now)
        return paging.fetch(view.connection, _spans(view.site_id(site), start, end, step_s), LeaseSpan)


@router.get("/overview/leases")
def get_fleet_leases(central: Central) -> FleetLeases:
    """Feeders by the state of their leases, and the energy that leases have gained in a day."""
    with snapshot(central) as view:
        since = floor_hour(view.now) + HOUR - DAY
        states = view.connection.scalars(select(LEASE_STATE).select_from(feeders)).all()
        energy = select(func.coalesce(func.sum(hours.c.leased_kwh), 0.0)).where(
            hours.c.site_id.in_(select(sites.c.id).where(sites.c.lease_expires_at > since)),
            hours.c.start >= since,
        )
        return FleetLeases(
            feeders=FeederCounts(**{state.value: states.count(state.value) for state in LeaseState}),
            since=since,
            leased_kwh=round(view.connection.execute(energy).scalar_one(), 6),
        )


def _spans(site_id: int, start: datetime, end: datetime, step_s: int | None) -> AnySelect:
    """Steps are summed up first, so that only the lease that stands for each one is read whole."""
    c, rival = site_leases.c, site_leases.alias("rival").c
    steps = (
        select(
            func.min(c.issued_at).label("start"),
            func.max(c.issued_at).label("last_issue"),
            func.min(c.expires_at).label("first_expiry"),
            func.max(c.expires_at).label("last_expiry"),
        )
        .where(c.site_id == site_id, c.issued_at < end)
        .where(c.expires_at > start, c.expires_at <= end + LONGEST_LEASE)
        .group_by(step_number(c.issued_at, step_s))
        .subquery()
    )
    step = steps.c
    widest = (
        select(rival.issued_at)
        .where(rival.site_id == site_id, rival.expires_at.between(step.first_expiry, step.last_expiry))
        .where(rival.issued_at.between(step.start, step.last_issue))
        .order_by(rival.export_kw.desc(), rival.issued_at.desc())
        .limit(1)
        .correlate(steps)
    )
    chosen = select(steps, widest.scalar_subquery().label("widest")).cte().prefix_with("MATERIALIZED")
    step = chosen.c
    is_chosen = and_(c.issued_at == step.widest, c.expires_at.between(step.first_expiry, step.last_expiry))
    # Or a lease that a curtailment cut within its step would be drawn until its expiry.
    until = _earlier(case((step.widest < step.last_issue, step_end(step.widest, step_s))), step.last_expiry)
    until = _earlier(func.lead(step.start).over(order_by=step.start), until)
    query = select(*c, step.start, until.cast(c.expires_at.type).label("end"))
    return query.join_from(chosen, site_leases, is_chosen).where(c.site_id == site_id).order_by(step.start)


def _earlier(perhaps_null: ColumnElement[Any], instant: ColumnElement[Any]) -> ColumnElement[Any]:
    return case((perhaps_null < instant, perhaps_null), else_=instant)


def _open_alerts(kinds: Collection[Kind]) -> ColumnElement[bool]:
    return and_(alerts.c.cleared_at.is_(None), alerts.c.kind.in_([kind.value for kind in kinds]))


def _feeder_has(kinds: Collection[Kind]) -> ColumnElement[bool]:
    return exists().where(alerts.c.feeder_id == feeders.c.id, _open_alerts(kinds)).correlate(feeders)


LEASE_STATE = case(
    (feeders.c.cycle_s.is_(None), LeaseState.OFF.value),
    (_feeder_has(_BROKEN_PROMISES), LeaseState.BROKEN.value),
    (_feeder_has(_SUSPENSIONS), LeaseState.SUSPENDED.value),
    else_=LeaseState.ON.value,
)
"""Of each row of `feeders`."""


def lending_on(view: Snapshot, feeder_id: int, cycle_s: float) -> Lending:
    more_kw = lent_kw(view.connection, feeder_id, view.now)
    curtailed = select(func.count()).where(curtailments.c.feeder_id == feeder_id, in_force(view.now))
    rank = case({kind.value: rank for rank, kind in enumerate(_LEASE_ALERTS)}, value=alerts.c.kind)
    troubles = (
        select(*alerts.c["kind", "message", "raised_at"], sites.c.name.label("site"))
        .outerjoin(sites, sites.c.id == alerts.c.site_id)
        .where(alerts.c.feeder_id == feeder_id, _open_alerts(_LEASE_ALERTS))
        .order_by(rank, alerts.c.id)
        .limit(_MOST_ALERTS)
    )
    return Lending(
        cycle_s=cycle_s,
        sites=len(more_kw),
        lent_kw=round(sum(more_kw), 6),
        curtailments=view.connection.execute(curtailed).scalar_one(),
        alerts=[LeaseAlert.model_validate(row) for row in view.connection.execute(troubles)],
    )


def leases_in_force(view: Snapshot, site_ids: Collection[int]) -> dict[int, Row[Any]]:
    query = select(site_leases).join_from(sites, site_leases, IS_LATEST)
    query = query.where(sites.c.id.in_(site_ids), sites.c.lease_expires_at > view.now)
    return {row.site_id: row for row in view.connection.execute(query)}


def leases_of_readings(view: Snapshot, site_rows: Mapping[int, Row[Any]]) -> dict[int, list[Row[Any]]]:
    """By site id: the leases that its latest reading was allowed to use, in order of issue."""
    c = site_leases.c
    during = and_(c.site_id == sites.c.id, c.expires_at > sites.c.last_start, c.issued_at < sites.c.last_end)
    query = select(site_leases).join_from(sites, site_leases, during).where(sites.c.id.in_(site_rows))
    found: dict[int, list[Row[Any]]] = defaultdict(list)
    for lease in view.connection.execute(query.order_by(c.issued_at)):
        found[lease.site_id].append(lease)
    grace = timedelta(seconds=view.settings.compliance.grace_s)
    usable: dict[int, list[Row[Any]]] = {site_id: [] for site_id in site_rows}
    for site_id, leases in found.items():
        since = site_rows[site_id].last_start - grace
        usable[site_id] = [old for old, new in pairwise(leases) if new.issued_at > since] + leases[-1:]
    return usable
