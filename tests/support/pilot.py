"""A pilot made of real processes: mosquitto with mutual TLS, central, the edges and their street."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from datetime import datetime

import httpx

from gridfence_edge.daemon.service import ask_status
from gridfence_simulators.example import write_example
from tests.support.processes import GRIDFENCE, free_port, wait_until
from tests.support.reference import ROOT
from tests.support.trust import Trust, central, site

V_MIN_PU, V_MAX_PU = 0.94, 1.10
FIRM_KW = 1.5

_TOKEN = "a-token-for-this-test-alone-0123456789"
_STUDY = """\
[network]
feeder = "example/feeder.dss"
v_min_pu = {v_min_pu}
v_max_pu = {v_max_pu}

[time]
interval_minutes = 1

[demand]
scale = 0.4
background_uncertainty = 0.05

[participants]
sites = {sites}
max_export_kw = 13.0
max_import_kw = 8.0
max_kvar = 2.0
firm_export_kw = {firm_kw}
"""
_CENTRAL = """\
[http]
port = {port}
requests_per_minute = 100000

[dispatch]
horizon_hours = 0.2
ack_timeout_s = 5
lease_s = 8

[compliance]
grace_s = 15

[[feeder]]
name = "street"
study = {study}
overrides = {overrides}
"""
_PACE = ["--set=control.cycle_s=0.5", "--set=telemetry.window_s=2", "--set=telemetry.resend_s=4"]


def toml_tables(tables):
    """Flat tables, and lists of them, as TOML."""
    lines = []
    for name, content in tables.items():
        header = f"[[{name}]]" if isinstance(content, list) else f"[{name}]"
        for table in content if isinstance(content, list) else [content]:
            lines += ["", header, *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    return "\n".join(lines) + "\n"


class Process:
    """A program that can be started again, with one log for all of its lives."""

    def __init__(self, command, log, **environment):
        self._command, self.log, self._environment = command, log, os.environ | environment
        self._process = None

    def start(self):
        # In its own session, as a service is: Linux then shares the cores fairly on a busy machine.
        with self.log.open("a") as log:
            self._process = subprocess.Popen(
                self._command, stdout=log, stderr=log, env=self._environment, cwd=ROOT, start_new_session=True
            )

    @property
    def running(self):
        return self._process.poll() is None

    def kill(self):
        """With its children, as a power cut would."""
        if self._process:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            self._process = None

    def stop(self):
        """Ask it to end, as systemd would, and give its exit status."""
        self._process.terminate()
        return self._process.wait(60)


class Pilot:
    """`edge_command` and `central_command` are the `gridfence` of the installs under test.

    `overrides` change central's study, and not the street.
    """

    def __init__(
        self,
        folder,
        sites,
        seed=0,
        edge_command=GRIDFENCE,
        central_command=GRIDFENCE,
        edge=None,
        overrides=(),
    ):
        self.folder, self.sites, self._edge_tables = folder, sites, edge or {}
        self.trust = Trust(
            folder, *map(site, sites), extra=f"persistence true\npersistence_location {folder}/"
        )
        self.broker = self.trust.broker
        write_example(folder / "example")
        study = folder / "study.toml"
        limits = {"v_min_pu": V_MIN_PU, "v_max_pu": V_MAX_PU, "firm_kw": FIRM_KW}
        study.write_text(_STUDY.format(sites=json.dumps(sites), **limits))
        port = free_port()
        feeder = {"study": json.dumps(str(study)), "overrides": json.dumps(list(overrides))}
        self.config = self._configure(central(), _CENTRAL.format(port=port, **feeder))
        self.api = httpx.Client(
            base_url=f"http://127.0.0.1:{port}/api/v1",
            headers={"Authorization": f"Bearer {_TOKEN}"},
            timeout=30,
            trust_env=False,
        )
        self.street = Process(
            [sys.executable, "-m", "tests.support.street", study, folder, str(seed)], folder / "street.log"
        )
        self.central = Process(
            [*central_command, "central", self.config], folder / "central.log", GRIDFENCE_ADMIN_TOKEN=_TOKEN
        )
        self.edges = {
            name: Process(
                [*edge_command, "edge", self.site_file(name), *_PACE],
                folder / f"{name}.log",
                GRIDFENCE_LOG="debug",
            )
            for name in sites
        }

    def __enter__(self):
        with ExitStack() as stack:
            stack.enter_context(self.api)
            stack.enter_context(self.broker)
            for process in (self.street, self.central, *self.edges.values()):
                stack.callback(process.kill)
            self.street.start()
            self.central.start()
            homes = self.folder / "homes.json"
            wait_until(lambda: homes.exists() or not self.street.running, what="the street")
            assert self.street.running, self.street.log.read_text()
            for name, devices in json.loads(homes.read_text()).items():
                tables = {"control": {"planner": bool(devices["battery"])}} | self._edge_tables | devices
                self._configure(site(name), toml_tables(tables))
                self.edges[name].start()
            self.wait_until_normal()
            self._running = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._running.close()

    def site_file(self, name):
        return self.trust.bundle(site(name)) / "site.toml"

    def status(self, name):
        assert self.edges[name].running, self.edges[name].log.read_text()[-3000:]
        return ask_status(self.site_file(name).parent / "state")

    def wait_until_normal(self):
        def is_normal(name):
            assert self.central.running, self.central.log.read_text()[-3000:]
            status = self.status(name)
            if not (status and status.schedule_issued_at and status.p_kw is not None):
                return False
            # On a busy machine a simulated device answers late, but still obeys.
            is_well = all(fault.startswith("device-slow") for fault in status.faults)
            return is_well and status.p_kw <= status.export_limit_kw

        for name in self.sites:
            wait_until(lambda name=name: is_normal(name), 120, f"{name} to follow its envelopes")
        wait_until(self._is_ready, 120, "central to be ready")

    def items(self, route, **query):
        return self.api.get(route, params={"limit": 1000} | query).raise_for_status().json()["items"]

    def recorded(self, name):
        """The start of each reading that the edge has said is on its disk, from its log and not from MQTT."""
        starts = re.findall(r"DEBUG recorded (\S+)\n", self.edges[name].log.read_text())
        return set(map(datetime.fromisoformat, starts))

    def stored(self, name):
        return self.items("/readings", site=name)

    def missing(self, name, recorded):
        return recorded - {datetime.fromisoformat(reading["start"]) for reading in self.stored(name)}

    def trace(self):
        return [json.loads(line) for line in (self.folder / "trace.jsonl").read_text().split("\n")[:-1]]

    def _is_ready(self):
        try:
            return self.api.get(self.api.base_url.join("/readyz")).is_success
        except httpx.TransportError:
            return False

    def _configure(self, holder, tables):
        bundle = self.trust.bundle(holder)
        path = bundle / f"{holder.role}.toml"
        path.write_text(f"{(bundle / 'mqtt.toml').read_text()}\n{tables}")
        return path
