"""Read-only access to central's database, for commands that run beside the service."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import Connection, make_url, select

from gridfence_central.settings import Settings
from gridfence_central.store import open_store
from gridfence_central.store.schema import schedules, sites
from gridfence_shared.errors import InputError
from gridfence_shared.messages import Schedule


@contextmanager
def snapshot(settings: Settings) -> Iterator[Connection]:
    url = make_url(settings.database)
    if url.get_backend_name() == "sqlite" and not Path(url.database or "").is_file():
        raise InputError(str(url.database), "there is no such database", "Run `gridfence central` first.")
    with open_store(settings.database) as store, store.explaining_faults(), store.read() as connection:
        yield connection


def latest_schedules(connection: Connection) -> list[Schedule]:
    query = select(schedules.c.payload).join_from(schedules, sites).order_by(sites.c.name)
    return [Schedule.decode(payload, limit_bytes=None) for payload in connection.scalars(query)]
