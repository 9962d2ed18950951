from contextlib import ExitStack
from itertools import count

import pytest

from gridfence_central.store import open_store
from tests.support.web import add_high_street, web_for


@pytest.fixture(autouse=True)
def no_admin_token(monkeypatch):
    monkeypatch.delenv("GRIDFENCE_ADMIN_TOKEN", raising=False)


@pytest.fixture
def web(store, database_url):
    """The high street, on each database in turn."""
    add_high_street(store)
    return web_for(store, database_url)


@pytest.fixture
def viewer(web):
    return web.client("viewer")


@pytest.fixture
def operator(web):
    return web.client("operator")


@pytest.fixture
def make_web(tmp_path):
    """Makes applications with no sites, each on a SQLite file of its own."""
    numbers = count()
    with ExitStack() as stores:

        def make(**settings):
            url = f"sqlite:///{tmp_path / f'{next(numbers)}.db'}"
            return web_for(stores.enter_context(open_store(url)), url, **settings)

        yield make


@pytest.fixture
def sqlite_web(make_web):
    """The high street, for tests that the kind of database makes no difference to."""
    web = make_web()
    add_high_street(web.operations.store)
    return web
