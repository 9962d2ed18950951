"""Connections and transactions, with the same guarantees on SQLite and PostgreSQL."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Self

from sqlalchemy import Connection, Engine, Row, Select, Table, create_engine, event, make_url
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import DBAPIError

from gridfence_central.store import versions
from gridfence_shared.errors import InputError

AnyRow = Row[*tuple[Any, ...]]
AnySelect = Select[*tuple[Any, ...]]

_BUSY_TIMEOUT_S = 30
_SQLITE_PRAGMAS = (
    "journal_mode = WAL",  # Readers never wait for the writer.
    "synchronous = FULL",  # What has been acknowledged must survive a power cut.
    "foreign_keys = ON",
    "wal_autocheckpoint = 10000",
    "journal_size_limit = 67108864",
)


class Store:
    """A database, whatever it holds. `open_store` gives one that is known to have the current schema."""

    def __init__(self, url: str, name: str | None = None) -> None:
        self.url = make_url(url)
        self._name = name
        self.file = Path(self.url.database or "") if self.url.get_backend_name() == "sqlite" else None
        self.engine = self._sqlite_engine() if self.file else self._postgresql_engine()
        # SQLite makes a second writer poll, and a busy first one would starve it.
        self._turn: AbstractContextManager[object] = threading.Lock() if self.file else nullcontext()

    def __str__(self) -> str:
        return str(self._name or self.file or self.url.set(query={}).render_as_string(hide_password=True))

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """One consistent snapshot."""
        with self.engine.connect() as connection:
            if self.file:
                connection.exec_driver_sql("BEGIN")
            else:
                connection.execution_options(isolation_level="REPEATABLE READ")
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """One transaction, which is durable once the block ends without an error. They do not nest."""
        with self._turn, self.engine.begin() as connection:
            if self.file:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    @contextmanager
    def explaining_faults(self) -> Iterator[None]:
        """For commands: a database that cannot be reached or read is the user's to mend."""
        try:
            yield
        except DBAPIError as error:
            mend = "Check that it is a sound Gridfence database, which can be reached and written to."
            raise InputError(str(self), describe_fault(error), mend) from None

    def make_folder(self) -> None:
        if self.file:
            self.file.parent.mkdir(parents=True, exist_ok=True)

    def close(self) -> None:
        self.engine.dispose()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _sqlite_engine(self) -> Engine:
        options = {"timeout": _BUSY_TIMEOUT_S, "isolation_level": None}
        engine = create_engine(self.url, connect_args=options, pool_size=10, max_overflow=50)
        event.listen(engine, "connect", _set_pragmas)
        return engine

    def _postgresql_engine(self) -> Engine:
        # A process that hangs inside a transaction must not keep its locks from its successor.
        options = {"connect_timeout": 10, "options": "-c idle_in_transaction_session_timeout=120s"}
        try:
            return create_engine(self.url, connect_args=options, pool_pre_ping=True, max_overflow=15)
        except ImportError:
            mend = "Install Gridfence with its `postgres` extra."
            raise InputError(str(self), "the PostgreSQL driver is not installed", mend) from None


def open_store(url: str) -> Store:
    """Connect, creating the schema in an empty database. Any other schema than this release's is refused."""
    store = Store(url)
    try:
        store.make_folder()
        with store.explaining_faults():
            with store.read() as connection:
                revision = versions.revision_of(connection)
            if revision is None:
                with store.write() as connection:
                    versions.migrate(connection, str(store))
            else:
                versions.require_current(revision, str(store))
    except BaseException:
        store.close()
        raise
    return store


def upsert(connection: Connection, table: Table) -> sqlite.Insert | postgresql.Insert:
    """An insert that can be given an `ON CONFLICT` clause."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


def describe_fault(error: Exception) -> str:
    """The first line of what the database said, without the statement and its values."""
    cause = error.orig if isinstance(error, DBAPIError) else error
    return str(cause).strip().partition("\n")[0] or type(cause).__name__


def _set_pragmas(connection: Any, _record: object) -> None:
    for pragma in _SQLITE_PRAGMAS:
        connection.execute(f"PRAGMA {pragma}")
