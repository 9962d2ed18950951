"""What the demo's gateways start with."""

from gridfence_edge.devices import open_devices
from gridfence_shared.clock import ManualClock
from gridfence_shared.mqtt import MqttSettings
from gridfence_simulators.demo.cadence import Cadence
from gridfence_simulators.demo.gateways import commission, site_file
from gridfence_simulators.demo.street import Equipment, home_spec
from gridfence_simulators.devices import Home
from tests.support.fleet import NOON


def test_a_gateway_that_starts_in_the_dark_has_proved_the_reactive_range_of_every_device(tmp_path):
    equipment = Equipment(13, 5, 10)
    home = Home(home_spec(equipment, self_consumption=False, disobedient=False))
    home.sun = 0
    (tmp_path / "forecast-0.csv").touch()
    site = site_file("home", 0, home.settings(), MqttSettings(), Cadence(1800, 24, 2, True), tmp_path)
    commission(site, equipment, NOON)
    tables = site.meter, site.inverter, site.battery
    devices = open_devices(*tables, ManualClock(NOON), state_dir=site.state_dir, connect=home.connect)
    memories = [record.memory for record in devices.records.values()]
    assert [(each.follows_reactive, round(each.reactive_kvar[1], 1)) for each in memories] == [
        (True, 7.8),
        (True, 3),
    ]
