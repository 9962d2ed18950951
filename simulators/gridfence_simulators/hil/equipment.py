"""The devices of a run in real time: simulated ones on a socket, or real ones."""

import logging
import time
from pathlib import Path
from typing import Any

from gridfence_edge.devices import DeviceError
from gridfence_edge.devices.site import open_devices
from gridfence_edge.site_file import load_site
from gridfence_shared.clock import SystemClock
from gridfence_shared.errors import InputError
from gridfence_shared.polygon import Point
from gridfence_simulators.devices import DeviceServer
from gridfence_simulators.hil.bench import SimulatedHome, Truth
from gridfence_simulators.hil.scenario import Event, Scenario

log = logging.getLogger(__name__)

_LONGEST_BLIND_S = 10.0
_BY_HAND = {"sun", "load_kw", "load_kvar", "volts", "load_shares", "over_s", "faults", "reboot"}


class ServedEquipment:
    def __init__(self, scenario: Scenario, source: Path, host: str, port: int) -> None:
        self._plant = SimulatedHome(scenario, source)
        self._server = DeviceServer()
        try:
            port = self._server.serve_tcp(self._plant.home, host, port)
        except InputError:
            self.close()
            raise
        self.tables: dict[str, Any] = self._plant.home.settings(host=host, port=port)

    @property
    def is_polled(self) -> bool:
        return any(device.reads for device in self._plant.home.devices.values())

    def act(self, event: Event, t_s: float) -> None:
        self._plant.act(event, t_s)

    def advance(self, from_s: float, to_s: float) -> Truth:
        self._plant.step(from_s, to_s)
        return self._plant.truth()

    def reach(self, controlled: bool) -> tuple[Point, Point] | None:
        return self._plant.reach(controlled)

    def close(self) -> None:
        self._server.close()


class RealEquipment:
    """The rig reads a meter and writes to nothing. Sun, load and faults are asked of the engineer."""

    is_polled = True

    def __init__(self, site_file: Path, scenario: Scenario, state_dir: Path) -> None:
        site = load_site(site_file)
        meter = scenario.reference_meter or site.meter
        if meter is None:
            raise InputError(site_file, "[meter] is missing", "Add the meter at the connection point.")
        self.tables = site.model_dump(
            mode="json", exclude_unset=True, include={"meter", "inverter", "battery"}
        )
        # What the gateway remembers of these devices, such as an installer's limit, must outlast the run.
        (site.state_dir / "devices").mkdir(parents=True, exist_ok=True)
        state_dir.mkdir()
        (state_dir / "devices").symlink_to(site.state_dir / "devices")
        self._address = meter.address
        self._devices = open_devices(meter, (), (), SystemClock())

    def act(self, event: Event, t_s: float) -> None:
        if wanted := event.model_dump(include=_BY_HAND, exclude_unset=True):
            log.warning("Now set %s", ", ".join(f"{key} = {value}" for key, value in wanted.items()))

    def advance(self, from_s: float, to_s: float) -> Truth:
        assert self._devices.meter
        deadline_s = time.monotonic() + _LONGEST_BLIND_S
        while True:
            try:
                reading = self._devices.meter.read()
            except DeviceError as error:
                if time.monotonic() > deadline_s:
                    mend = "If it takes only one client, give the scenario a [reference_meter]."
                    raise InputError(
                        self._address, f"the rig cannot read this meter ({error})", mend
                    ) from None
                time.sleep(0.1)
            else:
                return Truth(reading.p_kw, reading.q_kvar or 0.0, reading.phases_kw, v_volts=reading.v_volts)

    def reach(self, controlled: bool) -> tuple[Point, Point] | None:
        return None

    def close(self) -> None:
        self._devices.close()
