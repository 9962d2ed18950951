"""Long lists, as pages of JSON or as one CSV file."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from tempfile import SpooledTemporaryFile
from typing import IO, Annotated, Any, Generic, TypeVar

from fastapi import Depends, Query
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import Connection, Row, Select, func, select

from gridfence_central.web.api.parameters import MAX_INTEGER
from gridfence_shared.text import spreadsheet_cell

MAX_LIMIT = 10_000
_CHUNK_BYTES = 1 << 20

ItemT = TypeVar("ItemT")


class Answer(BaseModel):
    """Part of an answer. It can be read from a row, and its fields' docstrings reach OpenAPI."""

    model_config = ConfigDict(from_attributes=True, use_attribute_docstrings=True)


AnswerT = TypeVar("AnswerT", bound=Answer)


class Page(BaseModel, Generic[ItemT]):
    items: list[ItemT]
    total: int = Field(description="How many items there are on all pages.")
    next_offset: int | None = Field(description="The `offset` of the next page. Null on the last.")


@dataclass(frozen=True)
class Slice:
    limit: int
    offset: int

    def page(self, items: list[ItemT], total: int) -> Page[ItemT]:
        following = self.offset + self.limit
        return Page(items=items, total=total, next_offset=following if following < total else None)

    def rows(self, connection: Connection, query: Select[Any]) -> tuple[Sequence[Row[Any]], int]:
        """This slice of an ordered query, and the length of the whole."""
        rows = connection.execute(query.limit(self.limit).offset(self.offset)).all()
        if len(rows) < self.limit and (rows or not self.offset):
            return rows, self.offset + len(rows)
        whole = query.order_by(None).subquery()
        return rows, connection.execute(select(func.count()).select_from(whole)).scalar_one()

    def fetch(self, connection: Connection, query: Select[Any], model: type[AnswerT]) -> Page[AnswerT]:
        rows, total = self.rows(connection, query)
        return self.page([model.model_validate(row) for row in rows], total)


async def _slice(
    limit: Annotated[int, Query(ge=1, le=MAX_LIMIT, description="The most items on a page.")] = 100,
    offset: Annotated[int, Query(ge=0, le=MAX_INTEGER, description="How many items to skip.")] = 0,
) -> Slice:
    return Slice(limit, offset)


Paging = Annotated[Slice, Depends(_slice)]


AS_CSV: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {"schema": {"type": "string"}}}}}


def csv_file(name: str, columns: Sequence[str], items: Iterable[object]) -> StreamingResponse:
    """Written out in full first, so that a slow reader does not hold a transaction open."""
    spool = SpooledTemporaryFile(max_size=_CHUNK_BYTES)  # noqa: SIM115 (`_drain` closes it)
    text = io.TextIOWrapper(spool, encoding="utf-8", newline="")
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_cell(getattr(item, column)) for column in columns] for item in items)
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(_drain(text.detach()), headers=headers, media_type="text/csv")


def _drain(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        while chunk := file.read(_CHUNK_BYTES):
            yield chunk


def _cell(value: object) -> object:
    match value:
        case str():
            return spreadsheet_cell(value)
        case datetime():
            return value.isoformat().replace("+00:00", "Z")
        case bool():
            return str(value).lower()
        case float():
            return round(value, 6)
        case _:
            return value
