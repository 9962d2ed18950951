"""The drivers on real sockets and a real serial line."""

import socket
import time
from contextlib import closing

import pytest

from gridfence_edge.devices import DeviceError, DeviceSettings
from gridfence_edge.devices.transport import ModbusLink
from gridfence_shared.clock import ManualClock
from gridfence_simulators.devices import DeviceServer, Home, HomeSpec
from tests.support.devices import NOON, Bench

WIRES = ["tcp", "rtu", "serial"]


@pytest.fixture
def server():
    with DeviceServer() as server:
        yield server


def serving(server, wire):
    if wire == "serial":
        return lambda home: {"serial": server.serve_serial(home), "baudrate": 115200}
    return lambda home: {"host": "127.0.0.1", "port": server.serve_tcp(home, framing=wire), "framing": wire}


@pytest.mark.parametrize("wire", WIRES)
@pytest.mark.parametrize("fault", [{}, {"split_frames": True}, {"single_client": True, "rejects_fc16": True}])
def test_a_site_is_read_and_commanded_over_one_connection(server, wire, fault):
    bench = Bench(inverter=[{"faults": fault}], battery=[{}], serve=serving(server, wire))
    with closing(bench.devices):
        assert bench.run(4, limit_kw=2, battery_kw=-0.5) == set()
        assert bench.meter.read().p_kw == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("wire", WIRES)
def test_a_late_reply_is_not_taken_for_the_next_one(server, wire):
    home, clock = Home(HomeSpec()), ManualClock(NOON)
    address = serving(server, wire)(home)
    with closing(ModbusLink(DeviceSettings(**address, timeout_s=0.3), clock)) as link:
        home.devices["meter"].switch(delay_s=0.6)
        with pytest.raises(DeviceError, match="no valid reply"):
            link.read(2, "holding", 40000, 2)
        home.devices["meter"].switch(delay_s=0)
        if wire != "tcp":
            with pytest.raises(DeviceError, match="late reply"):
                link.read(2, "holding", 40002, 2)
        time.sleep(0.8)
        clock.advance(0.8)
        assert link.read(2, "holding", 40002, 2) == [1, 66]


@pytest.mark.parametrize("wire", WIRES)
def test_a_garbled_reply_is_never_a_reading(server, wire):
    bench = Bench(load_kw=1, serve=serving(server, wire), site={"meter": {"timeout_s": 0.5}})
    with closing(bench.devices):
        bench["meter"].switch(garbled=True)
        with pytest.raises(DeviceError):
            bench.meter.read()
        bench["meter"].switch(garbled=False)
        bench.wait(2)
        assert bench.meter.read().p_kw == -1


def test_a_device_that_goes_away_and_comes_back_is_found_again(server):
    bench = Bench(inverter=[{}], serve=serving(server, "tcp"))
    port = bench.address["port"]
    with closing(bench.devices):
        bench.run(2, limit_kw=2)
        server.stop_tcp(port)
        assert bench.run(5, limit_kw=1) == {"unreachable"}
        server.serve_tcp(bench.home, port=port)
        bench.run(10, limit_kw=1)
        assert bench.home.pv_kw == pytest.approx(1, abs=0.01)
        server.stop_tcp(port)  # An idle socket that was closed costs no cycle.
        server.serve_tcp(bench.home, port=port)
        assert bench.run(1, limit_kw=1) == set()


def test_a_second_client_is_told_that_there_may_be_another(server):
    bench = Bench(meter={"faults": {"single_client": True}}, serve=serving(server, "tcp"))
    with (
        socket.create_connection(("127.0.0.1", bench.address["port"])),
        pytest.raises(DeviceError, match="another client"),
    ):
        bench.meter.read()


def test_a_dongle_that_is_deaf_after_connecting_is_waited_for(server):
    deaf = {"faults": {"deaf_after_connect_s": 3}}
    bench = Bench(inverter=[deaf], serve=serving(server, "tcp"), site={"inverter": {"connect_wait_s": 5}})
    with closing(bench.devices):
        assert bench.run(1) == {"starting"}
        time.sleep(0.3)  # For the server to see the connection before simulated time moves on.
        assert bench.run(6) == {"starting"}
        assert bench.pv.p_kw == pytest.approx(5)


def test_a_meter_that_reboots_when_hurried_is_given_its_gap_and_short_reads(server):
    touchy = {"min_gap_s": 0.05, "reboots_when_hurried": True, "max_read_words": 50}
    bench = Bench(
        meter={"profile": "eastron-sdm630", "faults": touchy}, load_kw=1, serve=serving(server, "rtu")
    )
    with closing(bench.devices):
        assert [bench.meter.read().p_kw for _ in range(3)] == pytest.approx([-1] * 3)
    bench.restart(meter={"gap_s": 0, "timeout_s": 0.3})
    bench["meter"].switch(min_gap_s=10)
    with closing(bench.devices), pytest.raises(DeviceError, match="no valid reply"):
        bench.meter.read()


def test_a_missing_serial_port_is_unreachable(tmp_path):
    link = ModbusLink(DeviceSettings(serial=str(tmp_path / "ttyUSB9")), ManualClock(NOON))
    with pytest.raises(DeviceError, match="cannot open"):
        link.read(1, "holding", 0, 1)
