"""`gridfence database`."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from gridfence_central.compliance.figures import site_figures
from gridfence_central.service import maintenance
from gridfence_central.store import open_store, schema, versions
from gridfence_shared.cli import main
from gridfence_shared.clock import SystemClock
from gridfence_shared.errors import InputError
from tests.support.fleet import MINUTE, NOON, add_feeder, issue, reading, report, room, rows, schedule_of

FIXTURES = Path(__file__).with_name("databases")


@pytest.fixture
def config_for(tmp_path):
    def write(url, name="central.toml"):
        (tmp_path / name).write_text(
            f"database = {json.dumps(url)}\n[[feeder]]\nname = 'lane'\nstudy = 'x.toml'\n"
        )
        return tmp_path / name

    return write


@pytest.fixture
def gridfence(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit, match="0"):
            main(["database", *map(str, arguments), "--json"])
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
def test_a_backup_of_either_database_restores_into_either(
    kind, store, database_url, config_for, gridfence, tmp_path, request
):
    now = SystemClock().now()
    add_feeder(store, "lane", ["a", "b"], geometry={"buses": ["é"]})
    issue(store, dict.fromkeys("ab", room([5, 6], now)), now)
    report(store, {"a": [reading(0, 9), reading(1, 1, v_volts=240)]})
    target = (
        f"sqlite:///{tmp_path}/new/central.db"
        if kind == "sqlite"
        else request.getfixturevalue("postgres").new_database()
    )
    backup = tmp_path / "backups" / "monday.db"

    assert gridfence("backup", config_for(database_url), backup)["rows"]["readings"] == 2
    assert gridfence("restore", config_for(target), backup)["curtailed"] == ["lane"]

    assert [(file.name, file.stat().st_mode & 0o777) for file in backup.parent.iterdir()] == [
        ("monday.db", 0o600)
    ]
    with open_store(target) as restored:
        for table in ("feeders", "readings", "hours", "events", "alerts"):
            assert rows(restored, table) == rows(store, table) != []
        assert rows(restored, "envelopes", schema.envelopes.c.vertices.is_(None))
        assert [entry.action for entry in rows(restored, "audit")] == ["restore", "curtail"]
        assert [e.polygon.p_range_kw[1] for e in schedule_of(restored, "a").envelopes] == [1, 1]
        report(restored, {"b": [reading(0, 9)]})
        assert [event.id for event in rows(restored, "events")] == [1, 2]


def test_neither_a_backup_nor_a_restore_overwrites(store, database_url, config_for, tmp_path):
    add_feeder(store, "lane", ["a"])
    config, backup = config_for(database_url), tmp_path / "backup.db"
    maintenance.back_up(config, backup)

    with pytest.raises(InputError, match="exists already"):
        maintenance.back_up(config, backup)
    with pytest.raises(InputError, match="not empty"):
        maintenance.restore(config, backup)


def test_a_damaged_backup_restores_nothing(database_url, config_for, tmp_path):
    whole = kept_database(tmp_path / "whole.db").read_bytes()
    damaged = tmp_path / "damaged.db"
    for content in (b"", b"site,start\n", whole[: len(whole) // 2], whole[:-8192] + bytes(8192)):
        damaged.write_bytes(content)
        with pytest.raises(InputError, match=r"damaged\.db"):
            maintenance.restore(config_for(database_url), damaged)

    with open_store(database_url) as store:
        assert rows(store, "sites") == []


def test_a_database_that_is_not_there_is_not_backed_up(database_url, config_for, tmp_path):
    with pytest.raises(InputError, match="no Gridfence database"):
        maintenance.back_up(config_for(database_url), tmp_path / "backup.db")

    assert [file.name for file in tmp_path.iterdir()] == ["central.toml"]


def kept_database(path, revision="0001"):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript((FIXTURES / f"{revision}.sql").read_text())
    return path


@pytest.mark.parametrize("revision", versions.known_revisions())
def test_a_database_of_every_schema_upgrades_or_restores_with_its_history(
    revision, database_url, config_for, gridfence, tmp_path
):
    old = kept_database(tmp_path / "old.db", revision)
    gridfence("restore", config_for(database_url), old)
    upgraded = gridfence("upgrade", config_for("sqlite:///old.db"))

    assert upgraded == {"from": revision, "to": versions.known_revisions()[-1]}
    for url in (database_url, f"sqlite:///{old}"):
        with open_store(url) as store:
            report(store, {"far": [reading(3, 20)]})
            with store.read() as connection:
                assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []
                (far,) = site_figures(connection, NOON, NOON + 10 * MINUTE, NOON + 10 * MINUTE, site="far")
            assert (far.compliant_s, far.breach_s, far.no_data_s, far.breaches) == (60, 180, 360, 1)
            issue(store, {"far": room([2, 2])}, NOON + 10 * MINUTE)  # It has to read the stored holding.


def test_a_removed_feeder_is_retired_by_name(store, database_url, config_for, gridfence):
    add_feeder(store, "lane", ["a"])
    add_feeder(store, "old lane", ["b", "c"])
    config = config_for(database_url)
    for name, cause in (("lane", "still lists"), ("old lame", "'old lane'")):
        with pytest.raises(InputError, match=cause):
            maintenance.retire(config, name)

    assert gridfence("retire", config, "old lane")["sites"] == 2
    assert [site.name for site in rows(store, "sites") if not site.retired_at] == ["a"]
