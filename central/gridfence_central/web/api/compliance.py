"""Breaches and figures, as JSON and CSV."""

from dataclasses import dataclass, fields
from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Response
from sqlalchemy import Select, and_, func, select

from gridfence_central.compliance.figures import Figures, enrolled_at, feeder_figures, site_figures
from gridfence_central.store.schema import events, feeders, sites
from gridfence_central.web.api.context import Central, Snapshot, snapshot
from gridfence_central.web.api.paging import AS_CSV, Answer, Page, Paging, csv_file
from gridfence_central.web.api.parameters import End, FeederFilter, Search, SiteFilter, Start, period
from gridfence_central.web.api.sites import matches
from gridfence_central.web.api.states import State, site_state
from gridfence_shared.errors import InputError

router = APIRouter(tags=["compliance"])


_NEWEST_FIRST = (events.c.start.desc(), events.c.site_id.desc())


class Breach(Answer):
    """An unbroken run of readings outside the envelope."""

    id: int
    site: str
    feeder: str
    verdict: Literal["breach", "unavoidable"]
    start: datetime
    end: datetime
    ongoing: bool
    peak_excess_kw: float
    peak_excess_kva: float
    """The distance from the polygon, which counts reactive power too."""
    excess_kwh: float
    readings: int


@dataclass(frozen=True)
class BreachFilter:
    feeder: FeederFilter = None
    site: SiteFilter = None
    search: Search = None
    start: Start = None
    end: End = None
    verdict: Annotated[
        Literal["breach", "unavoidable"],
        Query(description="`unavoidable` is demand that nothing could offset."),
    ] = "breach"
    min_excess_kw: Annotated[float, Query(ge=0, le=1e7, description="The least peak excess.")] = 0

    def ids(self, view: Snapshot) -> Select[Any]:
        """It joins nothing, so that a long history can be counted and skipped through in an index."""
        query = select(events.c.id).where(events.c.verdict == self.verdict).order_by(*_NEWEST_FIRST)
        whose = view.sites_in(self.feeder, self.site) + ([matches(self.search)] if self.search else [])
        if whose:
            query = query.where(events.c.site_id.in_(select(sites.c.id).where(*whose)))
        if self.start:
            query = query.where(events.c.end > self.start)
        if self.end:
            query = query.where(events.c.start < self.end)
        if self.min_excess_kw:
            query = query.where(events.c.peak_excess_kw >= self.min_excess_kw)
        return query


def _breaches(view: Snapshot, ids: Select[Any] | list[int]) -> Select[Any]:
    ongoing = and_(events.c.end >= sites.c.last_end, site_state(view) != State.OFFLINE.value)
    return (
        select(events, sites.c.name.label("site"), feeders.c.name.label("feeder"), ongoing.label("ongoing"))
        .select_from(events.join(sites).join(feeders))
        .where(events.c.id.in_(ids))
        .order_by(*_NEWEST_FIRST)
    )


@router.get("/breaches")
def list_breaches(
    central: Central, paging: Paging, wanted: Annotated[BreachFilter, Depends()]
) -> Page[Breach]:
    """Breaches that overlap the period (any time by default), newest first."""
    with snapshot(central) as view:
        found, total = paging.rows(view.connection, wanted.ids(view))
        rows = view.connection.execute(_breaches(view, [row.id for row in found]))
        return paging.page([Breach.model_validate(row) for row in rows], total)


@router.get("/breaches.csv", response_class=Response, responses=AS_CSV)
def download_breaches(central: Central, wanted: Annotated[BreachFilter, Depends()]) -> Response:
    """The same breaches, all in one file."""
    with snapshot(central) as view:
        query = _breaches(view, wanted.ids(view).correlate(None))
        rows = view.connection.execute(query.execution_options(yield_per=1000))
        return csv_file("breaches", list(Breach.model_fields), rows)


@dataclass(frozen=True)
class FiguresFilter:
    by: Annotated[Literal["site", "feeder"], Query(description="What each row stands for.")] = "site"
    feeder: FeederFilter = None
    site: SiteFilter = None
    start: Start = None
    end: End = None

    def rows(self, view: Snapshot, limit: int | None = None, offset: int = 0) -> list[Figures]:
        during = (view.connection, *period(self.start, self.end, view.now), view.now)
        if self.by == "site":
            return site_figures(*during, feeder=self.feeder, site=self.site, limit=limit, offset=offset)
        if self.site is not None:
            raise InputError("site", "figures by feeder cover all of its sites", "Leave out `site` or `by`.")
        return feeder_figures(*during, feeder=self.feeder, limit=limit, offset=offset)

    def count(self, view: Snapshot) -> int:
        if self.by == "feeder":
            return (
                1 if self.feeder else view.connection.execute(select(func.count(feeders.c.id))).scalar_one()
            )
        start, _ = period(self.start, self.end, view.now)
        query = select(func.count(sites.c.id)).where(
            enrolled_at(start), *view.sites_in(self.feeder, self.site)
        )
        return view.connection.execute(query).scalar_one()


@router.get("/figures")
def list_figures(
    central: Central, paging: Paging, wanted: Annotated[FiguresFilter, Depends()]
) -> Page[Figures]:
    """Time under each verdict, and energy, over the period (the last day by default), in order of name."""
    with snapshot(central) as view:
        return paging.page(wanted.rows(view, paging.limit, paging.offset), wanted.count(view))


@router.get("/figures.csv", response_class=Response, responses=AS_CSV)
def download_figures(central: Central, wanted: Annotated[FiguresFilter, Depends()]) -> Response:
    """The same figures, all in one file."""
    with snapshot(central) as view:
        return csv_file("figures", [field.name for field in fields(Figures)], wanted.rows(view))
