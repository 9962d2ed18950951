import pytest

from gridfence_central.store import open_store
from tests.support.postgres import Postgres, find_postgres


@pytest.fixture(scope="session")
def postgres(need_program):
    if not find_postgres():
        need_program("initdb")
    with Postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    """An empty database of each kind in turn."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path / 'central.db'}"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def store(database_url):
    with open_store(database_url) as opened:
        yield opened
