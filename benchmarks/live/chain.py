"""The hour through the whole chain: central, mosquitto, a gateway for each site, and simulated devices.

One clock steps them all by a second. Modbus goes through memory, with the real drivers and registers.
"""

import tempfile
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path

import numpy as np
from sqlalchemy import select

from benchmarks.live.noon import KVAR_PER_KW
from gridfence_central.service.central import Central
from gridfence_central.settings import Settings
from gridfence_central.store.schema import alerts
from gridfence_edge.daemon import Edge
from gridfence_edge.daemon.uplink import dial_mqtt
from gridfence_edge.site_file import SiteFile
from gridfence_shared.clock import ManualClock
from gridfence_shared.config import validate
from gridfence_shared.polygon import Polygon
from gridfence_simulators.demo.listener import Listener
from gridfence_simulators.devices import Faults, Home, HomeSpec, InverterSpec
from tests.support.lending import LATE_S, record_of, solve
from tests.support.mosquitto import Mosquitto

_PATIENCE_S = 60
_TRANSIENT_S = 5
"""A load that switches off takes a site past any limit for a moment."""


class Chain:
    """`first_s` is where in the hour it starts, with no lease and no history."""

    def __init__(self, row, conditions, *overrides, first_s=0):
        self.case, self._conditions, self.second = row.case(*overrides), conditions, first_s
        self._row, self._overrides, self._first_s = row, row.overrides(*overrides), first_s
        self.clock = ManualClock(self.case.window().start + timedelta(seconds=first_s))
        kvar = conditions.device_kvar
        inverter = InverterSpec(
            rated_kw=row.pv_kw, rated_kva=row.pv_kw * np.hypot(1, KVAR_PER_KW), max_kvar=kvar
        )
        self.homes = {site: Home(HomeSpec(inverter=(inverter,))) for site in self.case.sites.names}
        self.edges, self.links, self._unheard = {}, {}, set()
        self._terminals = [conditions.feeder.terminals_of(own)[0] for own in self.case.sites.customers]
        self._site_kva, self._regions, self._schedules = [], [], {}
        self._leases = {site: {} for site in self.homes}
        self._central_is_up = self._broker_is_up = True
        self._within_firm_s = dict.fromkeys(self.homes, first_s)
        self.beyond_firm_s = dict.fromkeys(self.homes, 0)
        """By site: the last second in which it exported more than its firm envelope allows."""

    def __enter__(self):
        with ExitStack() as parts:
            folder = Path(parts.enter_context(tempfile.TemporaryDirectory()))
            self._broker = parts.enter_context(Mosquitto(folder))
            mqtt, window = self._broker.settings, self.case.window()
            self._listener = parts.enter_context(Listener(mqtt))
            feeder = {"name": "ieee906", "study": self._row.path, "overrides": self._overrides}
            table = {"http": {"port": 0}, "mqtt": mqtt, "feeder": [feeder], "dispatch": {"workers": 1}}
            settings = validate(table, Settings, folder / "central.toml")
            self._wait_s = settings.dispatch.readings_wait_s
            self._central = Central(settings, self.clock, (window.start, window.end))
            self._central.start(background=False)
            parts.callback(self._central.stop)
            for site, home in self.homes.items():
                self.edges[site] = self._gateway(site, home, mqtt, folder)
                parts.callback(self._stop_gateway, site)
            self._exchange()
            self._show()
            for edge in self.edges.values():
                edge.step()
            self._running = parts.pop_all()
        return self

    def __exit__(self, *_):
        self._running.close()

    def run_until(self, second):
        cycle_s = round(self.case.study.live.cycle_s)
        while self.second < second:
            self._show()
            for home in self.homes.values():
                home.step(1.0)
            self._measure(
                np.array([complex(home.mean_p_kw, home.mean_q_kvar) for home in self.homes.values()])
            )
            self.second += 1
            self.clock.advance(1.0)
            for edge in self.edges.values():
                edge.step()
            # Gateways act a step later. Central waits a while for a site that has just fallen silent.
            if self._central_is_up and self.second % cycle_s in (
                LATE_S - 1,
                self._wait_s if self._unheard else -1,
            ):
                self._exchange()
        return self

    def record(self):
        seconds = slice(self._first_s, self.second)
        record = record_of(self.case, self._conditions, np.array(self._site_kva), seconds)
        record.regions = self._regions
        return record

    def alerts(self):
        with self._central.operations.store.read() as connection:
            return connection.execute(select(alerts.c.kind, alerts.c.message)).all()

    def kill_central(self):
        self._central_is_up = False
        self._central.stop()

    def kill_broker(self):
        self._broker_is_up = False
        self._broker.kill()

    def cut_off(self, site):
        self._unheard.add(site)
        self.links[site].stop()

    def kill_gateway(self, site):
        self.cut_off(site)
        self.edges.pop(site).abort()

    def disobey(self, site):
        for device in self.homes[site].devices.values():
            device.faults = Faults(ignores_commands=True)

    def _gateway(self, site, home, mqtt, folder):
        def dial(on_connect):
            self.links[site] = dial_mqtt(mqtt, site)(on_connect)
            return self.links[site]

        own = {"site": site, "state_dir": site, "mqtt": mqtt, "control": {"planner": False}}
        edge = Edge(
            validate(home.settings() | own, SiteFile, folder / "site.toml"),
            self.clock,
            connect=home.connect,
            dial=dial,
        )
        edge.start()
        return edge

    def _stop_gateway(self, site):
        self.links[site].stop()
        if site in self.edges:
            self.edges[site].abort()

    def _show(self):
        demand_kva = self.case.sites.total(self._conditions.demand_kva[self.second])
        suns = self._conditions.sun_kw[self.second] / self._row.pv_kw
        for home, kva, sun in zip(self.homes.values(), demand_kva.tolist(), suns.tolist(), strict=True):
            home.sun, home.load_kw, home.load_kvar = sun, kva.real, kva.imag

    def _measure(self, site_kva):
        self._site_kva.append(site_kva)
        voltage_pu = solve(self.case, self._conditions, site_kva, self.second).voltage_pu
        for (site, home), at in zip(self.homes.items(), self._terminals, strict=True):
            home.volts = float(voltage_pu[at]) * self._conditions.feeder.terminals[at].nominal_volts
            if home.p_kw <= self._firm(site).p_range_kw[1] + 0.1:
                self._within_firm_s[site] = self.second
            elif self.second - self._within_firm_s[site] > _TRANSIENT_S:
                self.beyond_firm_s[site] = self.second

    def _firm(self, site):
        return self._schedules[site].envelope_at(self.clock.now()).polygon

    def _exchange(self):
        heard = {site: edge for site, edge in self.edges.items() if site not in self._unheard}
        if not self._broker_is_up:
            self._central.tick()
            return
        assert all(edge.drain(_PATIENCE_S) for edge in heard.values()), "a reading was not stored"
        self._central.tick()
        now = self.clock.now()
        for site, (issued_at, lease) in self._central.issued().items():
            assert self._listener.wait_for_schedule(site, issued_at, _PATIENCE_S)
            if site in heard:
                assert heard[site].wait_for_schedule(issued_at, _PATIENCE_S)
            if lease and lease.expires_at > now:
                self._leases[site][lease.expires_at] = lease.polygon
                assert site not in heard or heard[site].wait_for_lease(lease.issued_at, _PATIENCE_S)
        self._schedules |= {each.site: each for each in self._listener.take()}
        held = (
            [self._firm(site), *(each for expires_at, each in leases.items() if expires_at > now)]
            for site, leases in self._leases.items()
        )
        hulls = [Polygon.hull(v for each in polygons for v in each.vertices) for polygons in held]
        self._regions.append(((now - self.case.window().start) // self.case.window().interval, hulls))
