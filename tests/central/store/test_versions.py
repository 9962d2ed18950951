from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import inspect

from gridfence_central.store import Store, open_store, schema, versions
from gridfence_shared.errors import InputError
from tests.support.processes import free_port


def test_the_migrations_build_exactly_the_schema_and_can_be_undone(store):
    with store.write() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []
        command.downgrade(versions.alembic_config(connection), "base")
        assert inspect(connection).get_table_names() == ["alembic_version"]


def test_instances_that_start_together_on_an_empty_database_all_get_the_schema(database_url):
    with ThreadPoolExecutor(3) as instances:
        for store in instances.map(open_store, [database_url] * 3):
            with store, store.read() as connection:
                assert versions.revision_of(connection) == versions.known_revisions()[-1]


def test_a_newer_schema_is_refused(store, database_url):
    with store.write() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")

    with pytest.raises(InputError, match="'9999' is not known"):
        open_store(database_url)


def test_an_older_schema_is_upgraded_only_on_request(store, database_url, monkeypatch):
    revisions = (*versions.known_revisions(), "next")
    monkeypatch.setattr(versions, "known_revisions", lambda: revisions)

    with pytest.raises(InputError, match="gridfence database upgrade"):
        open_store(database_url)


def test_another_programs_database_is_left_alone(database_url):
    with Store(database_url) as store:
        with store.write() as connection:
            connection.exec_driver_sql("CREATE TABLE invoices (id INTEGER)")
        with pytest.raises(InputError, match="another program"):
            open_store(database_url)
        assert inspect(store.engine).get_table_names() == ["invoices"]


def test_a_database_that_cannot_be_reached_is_named_without_its_password():
    with pytest.raises(InputError, match="refused") as refusal:
        open_store(f"postgresql+psycopg://ops:hunter2@127.0.0.1:{free_port()}/grid?password=hunter2")

    assert "hunter2" not in str(refusal.value)
