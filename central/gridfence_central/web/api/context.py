"""What a route is given: the service, the caller, and a consistent view of the database."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

from fastapi import Depends, Request
from sqlalchemy import ColumnElement, Connection

from gridfence_central.service.operations import Operations
from gridfence_central.settings import Settings
from gridfence_central.store.fleet import find_feeder, find_site
from gridfence_central.store.schema import sites
from gridfence_central.web.tokens import Holder


@dataclass(frozen=True)
class Snapshot:
    """The database and the time, both held still for one request."""

    connection: Connection
    now: datetime
    settings: Settings

    def feeder_id(self, name: str) -> int:
        return find_feeder(self.connection, name)

    def site_id(self, name: str) -> int:
        return int(find_site(self.connection, name).id)

    def sites_in(self, feeder: str | None, site: str | None = None) -> list[ColumnElement[bool]]:
        """Conditions on `sites` for the usual two filters. A wrong name is an error, not an empty list."""
        conditions = [] if feeder is None else [sites.c.feeder_id == self.feeder_id(feeder)]
        return conditions if site is None else [*conditions, sites.c.id == self.site_id(site)]


@contextmanager
def snapshot(operations: Operations) -> Iterator[Snapshot]:
    with operations.store.read() as connection:
        yield Snapshot(connection, operations.clock.now(), operations.settings)


async def _operations(request: Request) -> Operations:
    operations: Operations = request.app.state.operations
    return operations


async def _holder(request: Request) -> Holder:
    holder: Holder = request.state.holder
    return holder


Central = Annotated[Operations, Depends(_operations)]
Caller = Annotated[Holder, Depends(_holder)]
