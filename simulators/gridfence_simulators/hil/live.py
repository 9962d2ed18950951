"""Real time: a controller in its own process or on its own hardware, over real Modbus and MQTT."""

import json
import logging
import secrets
import shlex
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from gridfence_edge.daemon.service import ask_status
from gridfence_edge.daemon.uplink import wait_until
from gridfence_edge.site_file import SiteFile
from gridfence_shared.config import validate
from gridfence_shared.errors import InputError
from gridfence_shared.files import write_text
from gridfence_shared.mqtt import Link, MqttSettings
from gridfence_shared.polygon import Point
from gridfence_shared.topics import Channel, topic
from gridfence_simulators.demo.broker import LOOPBACK, embedded_broker
from gridfence_simulators.hil.bench import Truth, site_table
from gridfence_simulators.hil.equipment import RealEquipment, ServedEquipment
from gridfence_simulators.hil.relay import Relay
from gridfence_simulators.hil.scenario import Event, Scenario

log = logging.getLogger(__name__)

BY_HAND = "none"
_START_S = 120.0
_START_BY_HAND_S = 900.0
_STOP_S = 20.0
_STATUS_S = 0.5


@dataclass(frozen=True)
class Rig:
    controller: str | None = None
    """A command, in which `{site}` stands for the site file. None runs our edge, and "none" runs nothing."""
    devices: Path | None = None
    """A site file that lists real devices, in place of the scenario's simulated ones."""
    broker: MqttSettings | None = None
    """A plain broker to use in place of the embedded one."""
    listen: str = LOOPBACK
    modbus_port: int = 0
    mqtt_port: int = 0


class LiveBench:
    def __init__(self, scenario: Scenario, rig: Rig, folder: Path, source: Path) -> None:
        _check_playable(scenario, rig, source)
        self._rig, self._site_file, state_dir = rig, folder / "site.toml", folder / "state"
        self._process: subprocess.Popen[bytes] | None = None
        self._states: frozenset[str] | None = None
        self._asked_s = self._t_s = self._origin_s = 0.0
        self.origin = datetime.now(UTC)
        with ExitStack() as stack:
            self._equipment = (
                RealEquipment(rig.devices, scenario, state_dir)
                if rig.devices
                else ServedEquipment(scenario, source, rig.listen, rig.modbus_port)
            )
            stack.enter_context(closing(self._equipment))
            broker = rig.broker or stack.enter_context(embedded_broker())
            self._relay = stack.enter_context(closing(_relay(rig, broker)))
            table = site_table(scenario, self._equipment.tables, state_dir)
            table["mqtt"] = {"host": rig.listen, "port": self._relay.port, "allow_plaintext": True}
            self.site = validate(table, SiteFile, source)
            write_text(self._site_file, _toml(self.site.model_dump(mode="json", exclude_unset=True)))
            self._link = Link(broker, f"gridfence-hil-{secrets.token_hex(4)}")
            self._resources = stack.pop_all()

    def dial(self) -> Link:
        return self._link

    def begin(self) -> None:
        if not self._link.wait_connected(10):
            raise InputError("the broker", self._link.problem or "no answer", "Check that it is running.")
        self._clear_schedule()
        by_hand = self._rig.controller == BY_HAND
        if by_hand:
            log.info(
                "Start the controller. Its site file is %s:\n%s", self._site_file, self._site_file.read_text()
            )
        self._start()
        if not wait_until(self._is_ready, _START_BY_HAND_S if by_hand else _START_S):
            raise InputError(
                "the controller", "it never reached both the meter and the broker", "Check its log."
            )
        self.origin, self._origin_s = datetime.now(UTC), time.monotonic()

    def act(self, event: Event, t_s: float) -> None:
        self._equipment.act(event, t_s)
        if event.broker:
            self._relay.set_open(event.broker == "up")
        if event.gateway and self._rig.controller == BY_HAND:
            log.warning("Now %s the controller", event.gateway)
        elif event.gateway == "start":
            self._start()
        elif event.gateway and self._process:
            (self._process.terminate if event.gateway == "stop" else self._process.kill)()

    def advance(self, t_s: float) -> tuple[float, Truth]:
        time.sleep(max(self._origin_s + t_s - time.monotonic(), 0.0))
        from_s, self._t_s = self._t_s, time.monotonic() - self._origin_s
        return self._t_s, self._equipment.advance(from_s, self._t_s)

    def reach(self, controlled: bool) -> tuple[Point, Point] | None:
        return self._equipment.reach(controlled)

    def states(self) -> frozenset[str] | None:
        if self._rig.controller is None and self._t_s - self._asked_s >= _STATUS_S:
            status, self._asked_s = ask_status(self.site.state_dir), self._t_s
            names = (status.state, *status.faults) if status else ("offline",)
            self._states = frozenset(name.partition(":")[0] for name in names)
        return self._states

    def close(self) -> None:
        with self._resources:
            self._end_process()

    def _start(self) -> None:
        if self._rig.controller == BY_HAND:
            return
        self._end_process()
        own = [sys.executable, "-m", "gridfence_shared", "edge", "{site}"]
        words = shlex.split(self._rig.controller) if self._rig.controller else own
        command = [word.replace("{site}", str(self._site_file)) for word in words]
        self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=2)

    def _end_process(self) -> None:
        if process := self._process:
            process.terminate()
            if not wait_until(lambda: process.poll() is not None, _STOP_S):
                process.kill()
                process.wait()

    def _is_ready(self) -> bool:
        if self._process and (code := self._process.poll()) is not None:
            raise InputError(
                "the controller", f"it ended with status {code} before the start", "Check its log."
            )
        return self._relay.is_used and self._equipment.is_polled

    def _clear_schedule(self) -> None:
        """An earlier run's retained schedule would otherwise be in force at the start."""
        if delivery := self._link.publish(topic(self.site.site, Channel.ENVELOPES), b"", retain=True):
            wait_until(delivery.is_published, 10)


def _check_playable(scenario: Scenario, rig: Rig, source: Path) -> None:
    for key in ("clock_error_s", "planner", "disk"):
        if any(getattr(event, key) is not None for event in scenario.at):
            raise InputError(source, f"{key} cannot be played in real time", "Run it in simulated time.")
    try:
        if rig.controller is not None and not shlex.split(rig.controller):
            raise ValueError("it is empty")
    except ValueError as error:
        raise InputError(
            "--controller", str(error), "Give a command, with {site} for the site file."
        ) from None


def _relay(rig: Rig, broker: MqttSettings) -> Relay:
    try:
        return Relay((rig.listen, rig.mqtt_port), (broker.host, broker.port))
    except OSError as error:
        place = f"{rig.listen}:{rig.mqtt_port}"
        raise InputError(place, f"cannot listen here ({error})", "Choose another host or port.") from None


def _toml(table: dict[str, Any]) -> str:
    return "".join(f"{key} = {_toml_value(value)}\n" for key, value in table.items() if value is not None)


def _toml_value(value: object) -> str:
    if isinstance(value, dict):
        pairs = (f"{key} = {_toml_value(each)}" for key, each in value.items() if each is not None)
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False)
