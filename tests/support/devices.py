"""Drivers in lock-step with simulated devices, and devices that are none of our making."""

import asyncio
import threading
from contextlib import contextmanager
from datetime import UTC, datetime

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from sunspec2.device import Model

from gridfence_edge.devices import BatterySettings, DeviceError, InverterSettings, MeterSettings, open_devices
from gridfence_edge.devices.interface import refusal
from gridfence_shared.clock import ManualClock
from gridfence_simulators.devices import Home, HomeSpec

NOON = datetime(2026, 1, 14, 12, tzinfo=UTC)


class Bench:
    """A simulated home with its drivers. `site` adds keys to the site file's tables, by kind of device."""

    def __init__(self, *, site=None, serve=None, options=None, **spec):
        self.home = Home(HomeSpec(**{"sun": 1.0, **spec}))
        self.clock = ManualClock(NOON)
        self.address = serve(self.home) if serve else {}
        self.site, self.options = site or {}, options or {}
        self.devices = None
        self.restart()
        self.wait(5)

    def restart(self, **site):
        """New drivers, as after the gateway was killed."""
        if self.devices:
            self.devices.close()
        self.site |= site
        tables, extra = self.home.settings(**self.address), self.site
        self.meter_settings = MeterSettings(**tables["meter"] | extra.get("meter", {}))
        inverters = [InverterSettings(**table | extra.get("inverter", {})) for table in tables["inverter"]]
        batteries = [BatterySettings(**table | extra.get("battery", {})) for table in tables["battery"]]
        self.converter_settings = [*inverters, *batteries]
        connect = None if self.address else self.home.connect
        self.devices = open_devices(
            self.meter_settings, inverters, batteries, self.clock, connect=connect, **self.options
        )
        self.meter = self.devices.meter
        self.inverter = next(iter(self.devices.inverters), None)
        self.battery = next(iter(self.devices.batteries), None)

    def __getitem__(self, name):
        return self.home.devices[name]

    def wait(self, seconds):
        self.home.step(seconds)
        self.clock.advance(seconds)

    def run(self, cycles, limit_kw=None, battery_kw=None, q_kvar=None, safe_kw=0.0, cycle_s=1.0):
        """Read and command as the control loop does. Gives the conditions of the errors that it met."""
        conditions = set()

        def attempt(use, *arguments):
            try:
                return use(*arguments)
            except DeviceError as error:
                conditions.add(error.condition)
                return None

        for _ in range(cycles):
            self.pv = attempt(self.inverter.read) if self.inverter else None
            self.stored = attempt(self.battery.read) if self.battery else None
            if battery_kw is not None:
                attempt(self.battery.command, battery_kw, None if self.inverter else q_kvar)
            if limit_kw is not None:
                attempt(self.inverter.command, limit_kw, q_kvar, safe_kw)
            self.wait(cycle_s)
        return conditions


def write_site(folder, port):
    """A site.toml for a meter and an inverter at their usual units."""
    address = f'host = "127.0.0.1"\nport = {port}\ntimeout_s = 10'
    (folder / "site.toml").write_text(f'site = "a"\n[meter]\nunit = 2\n{address}\n[[inverter]]\n{address}')


class Foreign:
    """A SunSpec device whose words pysunspec2 lays out and reads back. It is its own transport."""

    def __init__(self, models, base=40000):
        self.base, self.words, self.places = base, [0x5375, 0x6E53], {}
        self.writes = []
        for model_id, values in {1: {"Mn": "Other", "Md": "Thing"}, **models}.items():
            model = Model(model_id)
            model.points["L"].value = model.len - 2
            for name, raw in values.items():
                model.points[name].value = raw
            self.places[model_id] = len(self.words)
            self.words += _words(model.get_mb())
        self.words += [0xFFFF, 0]

    def point(self, model_id, name):
        """A point's scaled value, as pysunspec2 decodes it."""
        start = self.places[model_id]
        data = b"".join(word.to_bytes(2) for word in self.words[start : start + 2 + self.words[start + 1]])
        return Model(model_id, data=data, model_len=self.words[start + 1]).points[name].cvalue

    def put(self, model_id, name, raw):
        point = Model(model_id).points[name]
        point.value = raw
        start = self.places[model_id] + point.offset
        words = _words(point.get_mb())
        self.words[start : start + len(words)] = words

    def read(self, unit, table, address, count):
        if not self.base <= address <= self.base + len(self.words) - count:
            raise refusal(2)
        return self.words[address - self.base :][:count]

    def write(self, unit, address, words, function):
        self.writes.append(address)
        self.words[address - self.base : address - self.base + len(words)] = words

    def close(self):
        pass

    def driver(self, kind, clock=None, **keys):
        settings = kind(host="foreign", **keys)
        tables = (
            settings if kind is MeterSettings else None,
            [settings] * (kind is InverterSettings),
            [settings] * (kind is BatterySettings),
        )
        devices = open_devices(*tables, clock or ManualClock(NOON), connect=lambda _: self)
        return devices.meter or (*devices.inverters, *devices.batteries)[0]


def _words(data):
    return [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]


@contextmanager
def pymodbus_server(base, words):
    """pymodbus's own server on a free loopback port. Gives the port and the function codes it gets."""
    functions = []

    async def note(function, *_):
        functions.append(function)

    async def start():
        device = SimDevice(
            id=1, simdata=[SimData(base, values=words, datatype=DataType.REGISTERS)], action=note
        )
        server = ModbusTcpServer(device, address=("127.0.0.1", 0))
        await server.serve_forever(background=True)
        return server

    loop = asyncio.new_event_loop()
    server = loop.run_until_complete(start())
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield server.transport.sockets[0].getsockname()[1], functions
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
