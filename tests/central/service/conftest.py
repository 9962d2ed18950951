from contextlib import ExitStack

import pytest

from gridfence_central.service.central import Central
from gridfence_shared.clock import ManualClock
from tests.support.fleet import NOON, settings_for
from tests.support.service import Gateways, write_lane


@pytest.fixture
def clock():
    return ManualClock(NOON)


@pytest.fixture
def gateways(broker):
    with Gateways(broker.settings) as connected:
        yield connected


@pytest.fixture
def launch(database_url, broker, clock, tmp_path):
    """Starts an instance on the lane, and gives it its first tick. Keys are those of the settings."""
    study = write_lane(tmp_path)
    with ExitStack() as running:

        def start(**keys):
            keys = {"roles": ["allocate", "ingest"], "mqtt": broker.settings, **keys}
            central = Central(settings_for(database_url, study=study, **keys), clock)
            central.start(background=False)
            running.callback(central.stop)
            central.tick()
            return central

        yield start
