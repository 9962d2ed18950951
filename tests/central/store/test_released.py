"""The database that release 0.1.0 left after running with real gateways."""

import gzip
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from sqlalchemy import MetaData, select

from gridfence_central.store import Store, backup, open_store, versions
from tests.support.fleet import lease, reading, report, rows

UNCURTAILED = datetime(2026, 12, 21, 5, 30, tzinfo=UTC)


@pytest.fixture
def released(tmp_path):
    packed = Path(__file__).with_name("databases") / "release-0.1.0.db.gz"
    (tmp_path / "released.db").write_bytes(gzip.decompress(packed.read_bytes()))
    return tmp_path / "released.db"


def content(url, like=None):
    """Every row of every table, or of the tables and columns that `like` has."""
    with Store(url) as store, store.read() as connection:
        found = MetaData()
        found.reflect(connection)
        columns = like or {name: table.c.keys() for name, table in found.tables.items()}
        return columns, {
            name: connection.execute(
                select(*(table.c[key] for key in columns[name])).order_by(*table.primary_key)
            ).all()
            for name, table in found.tables.items()
            if name in columns and name != "alembic_version"
        }


@pytest.mark.parametrize("way", ["upgrade", "restore"])
def test_every_row_survives_and_leases_can_then_be_stored_and_backed_up(
    way, released, database_url, tmp_path
):
    columns, before = content(f"sqlite:///{released}")
    assert [len(before[table]) for table in ("sites", "envelopes", "readings", "events")] == [20, 198, 14, 3]

    with Store(database_url) as store:
        if way == "upgrade":
            with Store(f"sqlite:///{released}") as old, old.read() as source, store.write() as connection:
                versions.migrate(connection, "the test", "0001")
                backup._copy_rows(source, connection)
        with store.write() as connection:
            if way == "upgrade":
                versions.migrate(connection, "the test")
            else:
                backup.restore(connection, released, "the test")
    assert content(database_url, columns)[1] == before

    with open_store(database_url) as store:
        lease(store, {"home03": 30}, UNCURTAILED)
        report(
            store, {"home03": [reading(UNCURTAILED, 29, available_kw=31)]}, UNCURTAILED + timedelta(minutes=1)
        )
        (leased,) = [row for row in rows(store, "readings") if row.leased_kw]
        assert (leased.verdict, leased.available_kw) == ("compliant", 31)
        backup.back_up(store, tmp_path / "backup.db")
    assert content(f"sqlite:///{tmp_path / 'backup.db'}")[1] == content(database_url)[1]


def test_the_file_itself_is_upgraded_in_place(released):
    url = f"sqlite:///{released}"
    columns, before = content(url)

    with Store(url) as store, store.write() as connection:
        versions.migrate(connection, "the test")

    assert content(url, columns)[1] == before
    with closing(sqlite3.connect(released)) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
