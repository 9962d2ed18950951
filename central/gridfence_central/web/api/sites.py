"""Sites: their state now, and their readings and envelopes over time."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, Literal

from fastapi import APIRouter
from sqlalchemy import (
    BigInteger,
    ColumnElement,
    Double,
    Row,
    Select,
    case,
    cast,
    func,
    or_,
    select,
    type_coerce,
)

from gridfence_central.compliance import Verdict
from gridfence_central.store.database import AnySelect
from gridfence_central.store.schema import curtailments, envelopes, feeders, readings, sites
from gridfence_central.store.timeline import envelopes_at
from gridfence_central.web.api.context import Central, Snapshot, snapshot
from gridfence_central.web.api.control import in_force
from gridfence_central.web.api.leases import Lease, leases_in_force, leases_of_readings
from gridfence_central.web.api.paging import Answer, Page, Paging
from gridfence_central.web.api.parameters import (
    DAY,
    End,
    FeederFilter,
    Name,
    Search,
    SiteFilter,
    Start,
    Step,
    period,
    step_number,
)
from gridfence_central.web.api.states import IN_SERVICE, State, severity, site_state

router = APIRouter(tags=["sites"])


class Envelope(Answer):
    """What a site is allowed over a span. A reissue or a curtailment can cut an interval in two."""

    start: datetime
    end: datetime
    issued_at: datetime
    export_kw: float
    import_kw: float | None
    vertices: list[tuple[float, float]] | None
    """`[p_kw, q_kvar]`, anticlockwise. Null where no envelope is in force: `export_kw` is the fallback."""
    binding: str | None
    """The limit that sets the export room."""
    flags: list[str] | None


class Reading(Answer):
    start: datetime
    end: datetime
    p_kw: float
    q_kvar: float
    available_kw: float | None
    """The net export that the site says it would have had with no envelope."""
    v_volts: float | None
    v_model_volts: float | None
    """What the feeder's model gave, where the two were compared."""
    verdict: Verdict
    excess_kw: float
    excess_kva: float


class Gateway(Answer):
    """The gateway's own account, which is shown and never judged by."""

    state: str
    reason: str | None
    faults: list[str] | None
    at: datetime | None


class Reactive(Answer):
    """The reactive power of a site's devices, with injection positive."""

    min_kvar: float
    max_kvar: float
    steered: bool
    """The gateway has proved that it can set any of it. Otherwise it is what the devices do by themselves."""


class Site(Answer):
    site: str
    feeder: str
    timezone: str
    bus: str | None
    nominal_volts: float | None
    state: State
    reading: Reading | None
    """The latest, however old."""
    reading_envelope: Envelope | None
    """In force when that reading began."""
    envelope: Envelope | None
    """In force now. Both of these are firm envelopes."""
    reading_leases: list[Lease]
    """Those that the latest reading was allowed to use, oldest first."""
    lease: Lease | None
    """In force now."""
    curtailed_kw: float | None
    """The tightest curtailment in force, which binds both the envelope and any lease."""
    reactive: Reactive | None
    """As its gateway last reported."""
    gateway: Gateway | None
    issued_at: datetime | None
    """Of the latest schedule."""
    acknowledged: bool
    refusal: str | None
    """Why the gateway refused that schedule."""
    v_error_pu: float | None
    """Measured minus modelled voltage, as a running mean."""


@router.get("/sites")
def list_sites(
    central: Central,
    paging: Paging,
    feeder: FeederFilter = None,
    site: SiteFilter = None,
    state: State | None = None,
    search: Search = None,
    order: Literal["worst", "name"] = "worst",
) -> Page[Site]:
    """Sites in service, worst first: the largest breach, then the longest silence."""
    with snapshot(central) as view:
        query = select(sites.c.id).where(IN_SERVICE, *view.sites_in(feeder, site))
        if state:
            query = query.where(site_state(view) == state.value)
        if search:
            query = query.where(matches(search))
        keys = _worst_first(view) if order == "worst" else ()
        rows, total = paging.rows(view.connection, query.order_by(*keys, sites.c.name))
        return paging.page(_load_sites(view, [row.id for row in rows]), total)


@router.get("/sites/{site:path}")
def get_site(central: Central, site: Name) -> Site:
    """One site, whether or not it is still in service."""
    with snapshot(central) as view:
        return _load_sites(view, [view.site_id(site)])[0]


@router.get("/readings")
def list_readings(
    central: Central, paging: Paging, site: Name, start: Start = None, end: End = None, step_s: Step = None
) -> Page[Reading]:
    """A site's readings that began in the period (the last day by default), oldest first.

    With `step_s`, those that began in one step are merged: their means, with the worst verdict and excess.
    """
    with snapshot(central) as view:
        start, end = period(start, end, view.now)
        query = _merged_readings(step_s) if step_s else select(readings).order_by(readings.c.start)
        query = query.where(
            readings.c.site_id == view.site_id(site), readings.c.start >= start, readings.c.start < end
        )
        return paging.fetch(view.connection, query, Reading)


@router.get("/envelopes")
def list_envelopes(
    central: Central, paging: Paging, site: Name, start: Start = None, end: End = None
) -> Page[Envelope]:
    """What was, is and will be in force for a site during the period (the next day by default)."""
    with snapshot(central) as view:
        start, end = period(start, end, (start or view.now) + DAY)
        query = select(envelopes).where(
            envelopes.c.site_id == view.site_id(site), envelopes.c.end > start, envelopes.c.start < end
        )
        return paging.fetch(view.connection, query.order_by(envelopes.c.end), Envelope)


def matches(search: str) -> ColumnElement[bool]:
    """Sites whose own name, or whose feeder's, holds `search`."""

    def found_in(name: ColumnElement[str]) -> ColumnElement[bool]:
        # SQLite folds the case of ASCII letters only.
        return or_(*(name.icontains(text, autoescape=True) for text in sorted({search, search.lower()})))

    # A union, since PostgreSQL expects an OR with a subquery to match half the fleet, and plans for that.
    other = sites.alias("other")
    by_own_name = select(other.c.id).where(found_in(other.c.name))
    by_feeder = select(other.c.id).join(feeders).where(found_in(feeders.c.name))
    return sites.c.id.in_(by_own_name.union(by_feeder))


def _merged_readings(step_s: int) -> AnySelect:
    c = readings.c
    length = cast(type_coerce(c.end, BigInteger) - type_coerce(c.start, BigInteger), Double)
    means = (
        (func.sum(column * length) / func.sum(case((column.is_not(None), length)))).label(column.name)
        for column in c["p_kw", "q_kvar", "available_kw", "v_volts", "v_model_volts"]
    )
    ranks = {state.value: rank for rank, state in enumerate(State)}
    worst = case({rank: name for name, rank in ranks.items()}, value=func.min(case(ranks, value=c.verdict)))
    highest = (func.max(column).label(column.name) for column in c["end", "excess_kw", "excess_kva"])
    query = select(func.min(c.start).label("start"), *means, *highest, worst.label("verdict"))
    return query.group_by(step_number(c.start, step_s)).order_by(func.min(c.start))


def _worst_first(view: Snapshot) -> tuple[ColumnElement[Any], ...]:
    offline = site_state(view) == State.OFFLINE.value
    heard = case((offline, sites.c.last_end))
    excess = case((offline, 0.0), else_=sites.c.excess_kva)
    return severity(view), excess.desc(), heard.asc().nulls_first()


def _load_sites(view: Snapshot, ids: Sequence[int]) -> list[Site]:
    def by_id(query: Select[Any], key: str) -> dict[int, Row[Any]]:
        rows = view.connection.execute(query.where(sites.c.id.in_(ids)))
        return {getattr(row, key): row for row in rows}

    columns = (
        sites,
        sites.c.last_start.label("start"),
        sites.c.last_end.label("end"),
        feeders.c.name.label("feeder"),
        feeders.c.timezone,
        site_state(view).label("state"),
        _tightest_curtailment_kw(view).label("curtailed_kw"),
    )
    rows = by_id(select(*columns).join(feeders), "id")
    allowed: dict[str, Mapping[int, object]] = {
        "envelope": by_id(envelopes_at(view.now), "site_id"),
        "reading_envelope": by_id(envelopes_at(sites.c.last_start), "site_id"),
        "lease": leases_in_force(view, ids),
        "reading_leases": leases_of_readings(view, rows),
    }
    return [_site(rows[key], {field: found.get(key) for field, found in allowed.items()}) for key in ids]


def _tightest_curtailment_kw(view: Snapshot) -> ColumnElement[float]:
    c = curtailments.c
    applies = c.feeder_id == sites.c.feeder_id, or_(c.site_id.is_(None), c.site_id == sites.c.id)
    return select(func.min(c.export_kw)).where(*applies, in_force(view.now)).scalar_subquery()


def _site(row: Row[Any], allowed: Mapping[str, object]) -> Site:
    gateway = {
        "state": row.status,
        "reason": row.status_reason,
        "faults": row.status_faults,
        "at": row.status_at,
    }
    return Site.model_validate(
        {
            **row._asdict(),
            "site": row.name,
            "timezone": row.timezone or "UTC",
            "reading": row if row.last_start else None,
            **allowed,
            "gateway": gateway if row.status else None,
            "acknowledged": row.issued_at is not None and row.acked_issued_at == row.issued_at,
        }
    )
