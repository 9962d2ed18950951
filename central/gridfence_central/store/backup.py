"""Backups. Whatever the database, a backup is one SQLite file, so it can be restored into either kind."""

import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from sqlalchemy import JSON, URL, Connection, MetaData, Table, func, insert, select

from gridfence_central.store import schema, versions
from gridfence_central.store.database import Store
from gridfence_shared.errors import InputError

_ROWS_PER_COPY = 2000
_SQLITE_HEADER = b"SQLite format 3\0"


def back_up(store: Store, path: Path) -> dict[str, int]:
    """Write one consistent snapshot, while the service runs if need be. Returns the rows per table."""
    if path.exists():
        raise InputError(path, "it exists already, and a backup never overwrites", "Name a new file.")
    revision = revision_of(store)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as folder:
        draft = Path(folder, "draft.db")
        draft.touch(mode=0o600)  # It holds households' readings.
        if store.file:
            with closing(sqlite3.connect(store.file)) as source, closing(sqlite3.connect(draft)) as target:
                source.backup(target)
        with _file_store(draft) as copy, copy.write() as target_connection:
            if not store.file:
                versions.migrate(target_connection, str(path), revision)
                with store.read() as source_connection:
                    _copy_rows(source_connection, target_connection)
            counts = count_rows(target_connection)
        with closing(sqlite3.connect(draft)) as finished:  # One file, with no log beside it.
            finished.execute("PRAGMA journal_mode = DELETE")
        draft.replace(path)
    return counts


def restore(connection: Connection, path: Path, place: str) -> None:
    """Fill an empty database from a backup of this or any earlier schema, in the caller's transaction."""
    with path.open("rb") as file:
        if file.read(len(_SQLITE_HEADER)) != _SQLITE_HEADER:
            raise InputError(path, "this is not a backup", "Name a file from `gridfence database backup`.")
    versions.migrate(connection, place)
    if any(count_rows(connection).values()):
        mend = "Move it aside, or name an empty database in the configuration."
        raise InputError(place, "the database is not empty, and a restore never overwrites", mend)
    with tempfile.TemporaryDirectory(prefix="gridfence-restore-") as folder:
        spare = shutil.copyfile(path, Path(folder, "backup.db"))  # Upgrading must not touch the original.
        with _file_store(spare, str(path)) as copy, copy.explaining_faults():
            revision_of(copy)
            with copy.write() as source:
                if source.exec_driver_sql("PRAGMA quick_check(1)").scalar() != "ok":
                    raise InputError(path, "the backup is damaged", "Restore another.")
                versions.migrate(source, str(path))
                _copy_rows(source, connection)
    connection.execute(schema.leases.delete())
    if connection.dialect.name == "postgresql":
        _advance_sequences(connection)


def revision_of(store: Store) -> str:
    """The schema of a database that must already be one of Gridfence's."""
    revision = None
    if store.file is None or store.file.is_file():
        with store.read() as connection:
            revision = versions.revision_of(connection)
    if revision is None:
        raise InputError(str(store), "there is no Gridfence database here", "Check the path or the URL.")
    versions.require_known(revision, str(store))
    return revision


def count_rows(connection: Connection) -> dict[str, int]:
    return {t.name: connection.scalar(select(func.count()).select_from(t)) or 0 for t in _tables(connection)}


def _file_store(path: Path, name: str | None = None) -> Store:
    return Store(URL.create("sqlite", database=str(path)).render_as_string(), name)


def _tables(connection: Connection) -> list[Table]:
    """As they are, which in an old database is not as `schema` has them. Parents come first."""
    found = MetaData()
    found.reflect(connection)
    tables = [table for table in found.sorted_tables if table.name != "alembic_version"]
    for column in (column for table in tables for column in table.c if isinstance(column.type, JSON)):
        column.type = JSON(none_as_null=True)
    return tables


def _copy_rows(source: Connection, target: Connection) -> None:
    targets = {table.name: table for table in _tables(target)}
    for table in _tables(source):
        if table.name not in targets:  # Someone else's, in a shared database.
            continue
        rows = source.execute(select(table), execution_options={"yield_per": _ROWS_PER_COPY})
        for part in rows.mappings().partitions():
            target.execute(insert(targets[table.name]), [dict(row) for row in part])


def _advance_sequences(connection: Connection) -> None:
    for table in schema.metadata.sorted_tables:
        if "id" in table.c:
            sequence = func.pg_get_serial_sequence(table.name, "id")
            connection.execute(
                select(func.setval(sequence, func.coalesce(func.max(table.c.id), 0) + 1, False))
            )
