"""Parameters that several routes take."""

import re
from datetime import datetime, timedelta
from typing import Annotated

from fastapi import Path, Query
from pydantic import BeforeValidator, Field
from sqlalchemy import BigInteger, ColumnElement, literal_column, type_coerce

from gridfence_shared.errors import InputError
from gridfence_shared.messages import Instant

MAX_INTEGER = 2**31 - 1
DAY = timedelta(days=1)


def _restore_plus(text: object) -> object:
    """An unescaped "+10:00" reaches us as " 10:00"."""
    return re.sub(r"(?<=:\d\d) (?=\d\d:?\d\d$)", "+", text) if isinstance(text, str) else text


Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]*$")]
RecordId = Annotated[int, Path(ge=1, le=MAX_INTEGER)]
FeederFilter = Annotated[Name | None, Query(description="Only this feeder.")]
SiteFilter = Annotated[Name | None, Query(description="Only this site.")]
Search = Annotated[Name | None, Query(description="Part of a site's or a feeder's name, in any case.")]
_Time = Annotated[Instant, BeforeValidator(_restore_plus)]
Start = Annotated[_Time | None, Query(description="The period's start, with a time zone.")]
End = Annotated[_Time | None, Query(description="The period's end, which it does not include.")]
Step = Annotated[
    int | None, Query(ge=1, le=86_400, description="At most one item for each step of so many seconds.")
]


def step_number(instant: ColumnElement[datetime], step_s: int | None) -> ColumnElement[int]:
    """Which step since 1970 a stored instant is in. With no `step_s`, each instant has its own."""
    return type_coerce(instant, BigInteger) // _step_us(step_s)


def step_end(instant: ColumnElement[datetime], step_s: int | None) -> ColumnElement[datetime]:
    return type_coerce((step_number(instant, step_s) + 1) * _step_us(step_s), instant.type)


def _step_us(step_s: int | None) -> ColumnElement[int]:
    return literal_column(str(step_s * 1_000_000 if step_s else 1), BigInteger)


def period(start: datetime | None, end: datetime | None, now: datetime) -> tuple[datetime, datetime]:
    """The period asked for. Its end defaults to now, and its start to a day before its end."""
    end = end or now
    start = start or end - DAY
    if end <= start:
        raise InputError("start", f"it is not before the end, {end.isoformat()}", "Give an earlier one.")
    return start, end
