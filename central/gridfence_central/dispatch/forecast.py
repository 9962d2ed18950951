"""Forecasts of demand that an operator supplies, to stand in for the study's history."""

from datetime import datetime, timedelta
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator
from sqlalchemy import Connection, insert, select

from gridfence_central.store import audit
from gridfence_central.store.fleet import ask_for_run, find_feeder
from gridfence_central.store.schema import feeders, forecasts
from gridfence_shared.config import did_you_mean
from gridfence_shared.errors import InputError
from gridfence_shared.messages import Instant, Power

_Series = Annotated[list[Power], Field(min_length=1, max_length=10_080)]


class Forecast(BaseModel):
    """Mean demand per customer, consumption positive. Customers and times left out keep their forecast."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    format: Literal[1] = 1
    start: Instant
    interval_minutes: int = Field(ge=1, le=1440)
    demand_kw: dict[str, _Series] = Field(min_length=1)

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        if len({len(series) for series in self.demand_kw.values()}) > 1:
            raise ValueError("every customer needs the same number of values")
        return self

    @property
    def interval(self) -> timedelta:
        return timedelta(minutes=self.interval_minutes)

    @property
    def end(self) -> datetime:
        return self.start + self.interval * len(next(iter(self.demand_kw.values())))


def store_forecast(
    connection: Connection, feeder: str, forecast: Forecast, actor: str, now: datetime
) -> None:
    feeder_id = find_feeder(connection, feeder)
    customers = connection.scalar(select(feeders.c.customers).where(feeders.c.id == feeder_id)) or []
    for name in forecast.demand_kw:
        if name.lower() not in customers:
            raise InputError("demand_kw", f"{feeder} has no customer {name!r}", did_you_mean(name, customers))
    if forecast.end <= now:
        raise InputError("start", f"the forecast ended at {forecast.end.isoformat()}", "Send a current one.")
    row = {"feeder_id": feeder_id, "end": forecast.end, "payload": forecast.model_dump_json()}
    connection.execute(insert(forecasts), row)
    span = {"start": forecast.start.isoformat(), "end": forecast.end.isoformat()}
    audit.record(
        connection, now, actor, "forecast", f"feeder {feeder}", {**span, "customers": len(forecast.demand_kw)}
    )
    ask_for_run(connection, feeder_id)


def load_forecasts(connection: Connection, feeder_id: int, since: datetime) -> list[Forecast]:
    """Those that have not ended, oldest first."""
    query = select(forecasts.c.payload).where(forecasts.c.feeder_id == feeder_id, forecasts.c.end > since)
    return [Forecast.model_validate_json(text) for text in connection.scalars(query.order_by(forecasts.c.id))]
