"""Which schema a database has, and bringing it to another with Alembic."""

import threading
from functools import cache
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, func, inspect, select

from gridfence_shared.errors import InputError

_MIGRATIONS = Path(__file__).with_name("migrations")
_MIGRATION_LOCK_KEY = 0x67726964
_alembic = threading.Lock()  # It keeps the migration under way in module globals.


@cache
def known_revisions() -> tuple[str, ...]:
    """Oldest first."""
    return tuple(script.revision for script in ScriptDirectory(str(_MIGRATIONS)).walk_revisions())[::-1]


def revision_of(connection: Connection) -> str | None:
    return MigrationContext.configure(connection).get_current_revision()


def require_known(revision: str, place: str) -> None:
    if revision not in known_revisions():
        mend = "Install the release that wrote it, or restore a backup from this one."
        raise InputError(place, f"schema {revision!r} is not known to this release of Gridfence", mend)


def require_current(revision: str, place: str) -> None:
    require_known(revision, place)
    if revision != known_revisions()[-1]:
        mend = "Run `gridfence database backup`, then `gridfence database upgrade`."
        raise InputError(place, f"schema {revision} is older than this release's", mend)


def migrate(connection: Connection, place: str, revision: str = "head") -> None:
    """Upgrade within the caller's transaction, so that a failure changes nothing."""
    if connection.dialect.name == "postgresql":  # Several instances may start at once.
        connection.execute(select(func.pg_advisory_xact_lock(_MIGRATION_LOCK_KEY)))
    if present := revision_of(connection):
        require_known(present, place)
    elif set(inspect(connection).get_table_names()) - {"alembic_version"}:
        raise InputError(place, "this database holds another program's tables", "Name an empty one.")
    with _alembic:
        command.upgrade(alembic_config(connection), revision)


def alembic_config(connection: Connection) -> Config:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
    return config
