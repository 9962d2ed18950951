"""`gridfence edge` as a real process, on real Modbus sockets and mosquitto."""

import json
import os
import signal
import socket
import subprocess
import threading
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

import psutil
import pytest

from gridfence_edge.daemon.service import ask_status
from gridfence_shared.messages import Lease
from gridfence_simulators.devices import DeviceServer, Home, HomeSpec
from tests.support.gateway import Listener, box, schedule
from tests.support.processes import GRIDFENCE, free_port, run_gridfence, wait_until

NAME = "flat 1/2 #3"
SITE_FILE = """
site = "{name}"
[mqtt]
host = "127.0.0.1"
port = {mqtt}
[meter]
host = "127.0.0.1"
port = {meter}
unit = 2
positive = "import"
{meter_keys}
[[inverter]]
host = "127.0.0.1"
port = {inverter}
unit = 1
"""


class Pilot:
    def __init__(self, folder, broker, stack):
        self.folder, self.broker, self._stack = folder, broker, stack
        self.home = Home(HomeSpec(sun=1, load_kw=1, inverter=[{}]))
        server = stack.enter_context(DeviceServer())
        self._ports = {name: server.serve_tcp(self.home) for name in ("meter", "inverter")}
        self.central = Listener(broker.settings, NAME)
        stack.callback(self.central.link.stop)
        assert self.central.link.wait_connected(30)
        done = threading.Event()
        stack.callback(done.set)
        threading.Thread(target=self._shine, args=(done,), daemon=True).start()

    def start(self, *arguments, meter_keys="", **environment):
        self.site = self.folder / "site.toml"
        text = SITE_FILE.format(name=NAME, mqtt=self.broker.port, meter_keys=meter_keys, **self._ports)
        self.site.write_text(text)
        with (self.folder / "log").open("a") as log:
            command = [*GRIDFENCE, "edge", self.site, *arguments]
            process = subprocess.Popen(command, stderr=log, env=os.environ | environment)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def issue(self, export_kw, **keys):
        now = datetime.now(UTC)
        self.central.issue(schedule(export_kw, issued_at=now, start=now, site=NAME, **keys))

    def wait_for_export(self, kw):
        wait_until(lambda: kw - 0.1 < self.home.p_kw <= kw, what=f"{kw} kW")

    def wait_for_state(self, state):
        wait_until(lambda: getattr(ask_status(self.folder / "state"), "state", None) == state, what=state)

    def _shine(self, done):
        while not done.wait(0.05):
            self.home.step(0.05)


@pytest.fixture
def pilot(tmp_path, broker):
    folder = tmp_path / ("a folder with a path that is too long for a socket " * 2).strip()
    folder.mkdir()
    with ExitStack() as stack:
        yield Pilot(folder, broker, stack)


def test_the_smallest_site_file_runs_from_boot_to_sigterm(pilot):
    watchdog = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    with watchdog:
        watchdog.bind(f"\0gridfence-test-{free_port()}")
        watchdog.settimeout(60)
        daemon = pilot.start(NOTIFY_SOCKET="@" + watchdog.getsockname()[1:].decode())
        assert watchdog.recv(200).startswith(b"READY=1\nWATCHDOG=1")
        assert watchdog.recv(200).startswith(b"WATCHDOG=1")
    pilot.wait_for_export(0)
    pilot.issue(2.5, fallback_export_kw=0.8)
    pilot.wait_for_export(2.5)
    assert wait_until(lambda: pilot.central.acks)[0].accepted
    assert " as flat 1%2F2 %233 " in pilot.broker.log.read_text()

    wait_until(lambda: ask_status(pilot.folder / "state").plan_made_at, 120)
    (planner,) = psutil.Process(daemon.pid).children()
    libraries = Path(f"/proc/{daemon.pid}/maps").read_text()
    assert "pydantic_core" in libraries
    assert not [name for name in ("numpy", "scipy", "clarabel", "highs", "cvxpy") if name in libraries]

    shown = run_gridfence("edge", pilot.site, "--status").stdout
    assert "Export limit     2.50 kW (envelope, until " in shown
    second = run_gridfence("edge", pilot.site)
    assert (second.returncode, "another gridfence edge" in second.stderr) == (2, True)

    daemon.send_signal(signal.SIGTERM)
    assert daemon.wait(30) == 0
    assert pilot.home.devices["inverter1"].converter.limit_kw == pytest.approx(0.8, abs=0.01)
    assert not planner.is_running()
    wait_until(lambda: pilot.central.states[-1] == "offline" and pilot.central.readings)
    stopped = run_gridfence("edge", pilot.site, "--status", "--json")
    assert (stopped.returncode, json.loads(stopped.stdout)["state"]) == (1, "offline")


def test_after_kill_9_with_the_broker_dead_the_schedule_and_then_its_fallback_still_rule(pilot):
    options = ("--set", "control.planner=false", "--set", "control.cycle_s=0.25")
    daemon = pilot.start(*options)
    pilot.issue(2, fallback_export_kw=0.5)
    wait_until(lambda: pilot.central.acks)
    daemon.kill()
    wait_until(lambda: pilot.central.states[-1:] == ["offline"], what="the last will")
    pilot.broker.kill()
    pilot.home.load_kw = 0

    pilot.start(*options)
    pilot.wait_for_export(2)
    pilot.wait_for_state("broker-lost")
    pilot.broker.start()
    assert pilot.central.link.wait_connected(60)
    pilot.wait_for_state("normal")
    pilot.issue(3, each_s=1, fallback_export_kw=0.5)
    pilot.wait_for_export(0.5)


def test_a_meter_that_answers_too_slowly_is_stale_and_does_not_hold_up_the_inverter(pilot):
    settings = ("control.planner=false", "control.cycle_s=0.25", "control.stale_s=1")
    pilot.start(*(word for each in settings for word in ("--set", each)), meter_keys="timeout_s = 10")
    pilot.issue(2)
    pilot.wait_for_export(2)
    pilot.home.devices["meter"].switch(delay_s=8)
    pilot.wait_for_state("meter-stale")
    reads = pilot.home.devices["meter"].reads
    pilot.wait_for_export(1)
    assert pilot.home.devices["meter"].reads - reads <= 2
    pilot.home.devices["meter"].switch(delay_s=0)
    pilot.wait_for_export(2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[meter]\nhost = "127.0.0.1"', "[mqtt] is missing"),
        ("[mqtt]", "[meter] is missing"),
        ('[mqtt]\n[meter]\nhost = "127.0.0.1"', "no device to control"),
        ("[fallback]\nexport_kW = 1.5", "Change it to 'export_kw'"),
    ],
)
def test_a_site_file_that_cannot_run_is_refused_with_its_mend(tmp_path, text, words):
    (tmp_path / "site.toml").write_text(f'site = "a"\n{text}')
    result = run_gridfence("edge", tmp_path / "site.toml")
    assert (result.returncode, result.stdout) == (2, "")
    assert words in result.stderr
    assert "site.toml" in result.stderr
    assert not (tmp_path / "state").exists()


def test_a_lease_is_used_and_shown_and_one_that_the_broker_retained_is_refused_after_a_restart(pilot):
    pilot.issue(1)
    daemon = pilot.start("--set", "telemetry.window_s=5")
    pilot.wait_for_export(1)
    assert wait_until(lambda: pilot.central.readings)[0].available_kw > 1
    now = datetime.now(UTC)
    lease = Lease(site=NAME, issued_at=now, expires_at=now + timedelta(minutes=30), vertices=box(3).vertices)
    pilot.central.lend(lease, retain=True)
    pilot.wait_for_export(3)
    shown = run_gridfence("edge", pilot.site, "--status").stdout
    assert "Lease            up to 3.00 kW, for another 1" in shown
    daemon.kill()
    daemon.wait()
    pilot.start()
    pilot.wait_for_state("lease-refused")
    pilot.wait_for_export(1)
