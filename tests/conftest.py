import os

import pytest
from hypothesis import settings

from tests.support.mosquitto import Mosquitto
from tests.support.processes import find_program
from tests.support.reference import HAVE_REFERENCE, NO_REFERENCE, REFERENCE

# Tests run side by side on small matrices, where BLAS threads only fight each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of public feeders, profiles and studies."""
    if not HAVE_REFERENCE:
        pytest.skip(NO_REFERENCE)
    return REFERENCE


@pytest.fixture(scope="session")
def need_program():
    """Finds a system program. Its absence skips a test, except in CI, which must have installed it."""

    def need(name):
        if path := find_program(name):
            return path
        return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")

    return need


@pytest.fixture
def broker(tmp_path_factory, need_program):
    need_program("mosquitto")
    with Mosquitto(tmp_path_factory.mktemp("broker")) as mosquitto:
        yield mosquitto
