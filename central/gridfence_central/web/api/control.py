"""What an operator can change: curtailments, forecasts, and when a feeder is next allocated."""

from datetime import datetime
from http import HTTPStatus
from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import ColumnElement, Select, and_, select

from gridfence_central.dispatch.forecast import Forecast
from gridfence_central.store.schema import curtailments, feeders, sites
from gridfence_central.web.api.context import Caller, Central, snapshot
from gridfence_central.web.api.paging import Answer, Page, Paging
from gridfence_central.web.api.parameters import FeederFilter, Name, RecordId
from gridfence_central.web.problems import documented
from gridfence_shared.messages import Instant, Limit

router = APIRouter(tags=["control"])

_WITH_BODY = documented(400, 403, 413)


class NewCurtailment(BaseModel):
    """Name one site, or one feeder to limit each of its sites."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    site: Name | None = None
    feeder: Name | None = None
    export_kw: Limit = Field(0.0, description="The most that each site may export.")
    reason: Name
    expires_at: Instant


class Curtailment(Answer):
    id: int
    feeder: str
    site: str | None
    """Null for the whole feeder."""
    export_kw: float
    reason: str
    actor: str
    created_at: datetime
    expires_at: datetime
    lifted_at: datetime | None
    in_force: bool


def in_force(now: datetime) -> ColumnElement[bool]:
    return and_(curtailments.c.lifted_at.is_(None), curtailments.c.expires_at > now)


@router.get("/curtailments")
def list_curtailments(
    central: Central,
    paging: Paging,
    feeder: FeederFilter = None,
    active: Annotated[bool | None, Query(description="Only those in force, or only those ended.")] = None,
) -> Page[Curtailment]:
    """Curtailments in force, then those that have ended, each newest first."""
    with snapshot(central) as view:
        query = _curtailments(view.now).order_by(in_force(view.now).desc(), curtailments.c.id.desc())
        if feeder is not None:
            query = query.where(curtailments.c.feeder_id == view.feeder_id(feeder))
        if active is not None:
            query = query.where(in_force(view.now) if active else ~in_force(view.now))
        return paging.fetch(view.connection, query, Curtailment)


@router.post("/curtailments", status_code=HTTPStatus.CREATED, responses=_WITH_BODY)
def curtail(central: Central, caller: Caller, order: NewCurtailment) -> Curtailment:
    """Limit export at once, until the curtailment expires or is lifted."""
    created = central.curtail(**order.model_dump(), actor=caller.name)
    with snapshot(central) as view:
        query = _curtailments(view.now).where(curtailments.c.id == created)
        return Curtailment.model_validate(view.connection.execute(query).one())


@router.delete("/curtailments/{curtailment_id}", status_code=HTTPStatus.NO_CONTENT, responses=documented(403))
def lift_curtailment(central: Central, caller: Caller, curtailment_id: RecordId) -> None:
    """End a curtailment early. Its record stays."""
    central.lift(curtailment_id, actor=caller.name)


@router.put("/feeders/{feeder:path}/forecast", status_code=HTTPStatus.NO_CONTENT, responses=_WITH_BODY)
def set_forecast(central: Central, caller: Caller, feeder: Name, forecast: Forecast) -> None:
    """Give a demand forecast, which the feeder's runs use from now on."""
    central.set_forecast(feeder, forecast, actor=caller.name)


@router.post("/feeders/{feeder:path}/runs", status_code=HTTPStatus.NO_CONTENT, responses=documented(403))
def request_run(central: Central, caller: Caller, feeder: Name) -> None:
    """Ask for the feeder to be allocated again. The outcome appears under `/runs`."""
    central.request_run(feeder, actor=caller.name)


def _curtailments(now: datetime) -> Select[Any]:
    columns = feeders.c.name.label("feeder"), sites.c.name.label("site"), in_force(now).label("in_force")
    return (
        select(curtailments, *columns)
        .join(feeders, feeders.c.id == curtailments.c.feeder_id)
        .outerjoin(sites, sites.c.id == curtailments.c.site_id)
    )
