"""Central takes `stopped` to mean that no device is left with a leased limit."""

import pytest

from gridfence_shared.topics import Channel
from gridfence_simulators.devices import Faults
from tests.support.gateway import Gateway, lease, schedule


@pytest.fixture
def gateway(tmp_path):
    gateway = Gateway(tmp_path, {"meter": {"noise_kw": 0.002}})
    gateway.central.issue(schedule(2))
    gateway.boot().central.lend(lease(4, 0))
    assert gateway.run(10)[-1] > 3.5
    return gateway


def stop(gateway):
    """The reason that central is given, and whether the site is left above its firm limit."""
    gateway.edge.stop()
    gateway.home.step(5)
    status = gateway.central.heard[Channel.STATUS][-1]
    assert status.state == "offline"
    return status.reason, gateway.home.p_kw > 2


def test_a_gateway_that_has_parked_its_devices_says_stopped(gateway):
    assert stop(gateway) == ("stopped", False)


@pytest.mark.parametrize(
    ("fault", "cycles"), [("offline", 0), ("refuses_writes", 0), ("ignores_commands", 40)]
)
def test_one_that_could_not_park_an_inverter_names_it(gateway, fault, cycles):
    gateway.home.devices["inverter1"].faults = Faults(**{fault: True})
    gateway.run(cycles)
    assert stop(gateway) == ("shut down without a safe limit in inverter1", True)


def test_a_dry_run_after_a_crash_parks_nothing(gateway):
    control = gateway.site.control.model_copy(update={"dry_run": True})
    gateway.site = gateway.site.model_copy(update={"control": control})
    assert stop(gateway.boot()) == ("dry run ended", True)
