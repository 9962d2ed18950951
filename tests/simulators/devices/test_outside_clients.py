"""The simulators as other people's controllers meet them."""

import socket
from contextlib import contextmanager

import pytest
from pymodbus.client import ModbusTcpClient
from sunspec2.modbus import client
from sunspec2.modbus.modbus import ModbusClientException

from gridfence_simulators.devices import DeviceServer, Home, HomeSpec


@pytest.fixture
def server():
    with DeviceServer() as server:
        yield server


@pytest.fixture
def scan(server):
    """Makes a home, and scans one of its units with pysunspec2's client."""
    devices = []

    def scan(unit=1, **spec):
        home = Home(HomeSpec(**{"sun": 1, **spec}))
        home.step(10)
        device = client.SunSpecModbusClientDeviceTCP(unit, "127.0.0.1", server.serve_tcp(home), timeout=10)
        devices.append(device)
        device.scan()
        return home, device.models

    yield scan
    for device in devices:
        device.close()


def write(model, **values):
    for name, value in values.items():
        model.points[name].cvalue = value
    model.write()


def read(model, *names):
    model.read()
    return [model.points[name].cvalue for name in names]


@pytest.mark.parametrize("model", [201, 202, 203, 204, 211, 212, 213, 214])
def test_pysunspec2_reads_each_meter(scan, model):
    _, models = scan(
        2, meter={"model": model}, phases=min(model % 10, 3), load_kw=60, load_kvar=0.3, volts=241
    )
    assert read(models[model][0], "W", "VAR", "PhVphA", "WphA") == pytest.approx(
        [60000, 300, 241, 60000 / min(model % 10, 3)]
    )


@pytest.mark.parametrize(("family", "phases", "model"), [("100", 1, 101), ("100", 2, 102), ("110", 3, 113)])
def test_pysunspec2_limits_an_inverter_until_its_timer_runs_out(scan, family, phases, model):
    home, models = scan(inverter=[{"models": family}], phases=phases)
    assert read(models[121][0], "WMax") + read(models[model][0], "W", "St") == pytest.approx([5000, 5000, 4])
    write(
        models[123][0],
        WMaxLimPct=40,
        WMaxLimPct_RvrtTms=20,
        WMaxLim_Ena=1,
        VArMaxPct=-50,
        VArPct_Mod=2,
        VArPct_Ena=1,
    )
    home.step(19)
    assert read(models[model][0], "W", "VAr", "St") == pytest.approx([2000, -1500, 5])
    home.step(10)
    assert read(models[123][0], "WMaxLim_Ena") == [0]
    assert home.p_kw == pytest.approx((5**2 - 1.5**2) ** 0.5)


def test_pysunspec2_sets_a_power_factor_and_disconnects(scan):
    home, models = scan(inverter=[{}], sun=0.4)
    write(models[123][0], OutPFSet=-0.8, OutPFSet_Ena=1)
    home.step(10)
    assert (home.p_kw, home.q_kvar) == pytest.approx((2, -1.5))
    write(models[123][0], Conn=0)
    home.step(10)
    assert home.p_kw == pytest.approx(0, abs=1e-6)


def test_pysunspec2_sees_a_704_count_down_and_fall_back(scan):
    home, models = scan(inverter=[{"models": "700"}])
    controls = models[704][0]
    write(
        controls, WMaxLimPct=80, WMaxLimPctRvrt=30, WMaxLimPctEnaRvrt=1, WMaxLimPctRvrtTms=20, WMaxLimPctEna=1
    )
    write(controls, VarSetMod=4, VarSet=-1000, VarSetEna=1)
    home.step(15)
    assert read(controls, "WMaxLimPctRvrtRem") + read(models[701][0], "W", "Var") == [5, 4000, -1000]
    home.step(15)
    assert read(controls, "WMaxLimPct", "WMaxLimPctEna") + read(models[701][0], "W") == pytest.approx(
        [30, 1, 1500]
    )


@pytest.mark.parametrize(
    ("mode", "out_rate", "in_rate", "grid", "p_kw"),
    [
        (0, 0, 0, 1, 1),
        (2, 0, 100, 1, 0),
        (2, -40, 100, 1, -2),
        (2, -40, 100, 0, 0),
        (1, 100, -60, 1, 3),
        (3, 10, -10, 1, 0.5),
    ],
)
def test_pysunspec2_holds_a_battery_between_the_ceilings_of_a_124(scan, mode, out_rate, in_rate, grid, p_kw):
    home, models = scan(battery=[{"self_use": True}], load_kw=1)
    write(models[124][0], StorCtl_Mod=mode, OutWRte=out_rate, InWRte=in_rate, ChaGriSet=grid)
    home.step(10)
    assert read(models[101][0], "W") + read(models[802][0], "W") == pytest.approx([1000 * p_kw] * 2)
    assert read(models[124][0], "ChaState") == pytest.approx([10 * home.stored_kwh], abs=0.01)


def test_pysunspec2_charges_a_battery_through_a_704(scan):
    home, models = scan(battery=[{"models": "700", "efficiency": 1}])
    write(models[704][0], WSetMod=1, WSet=-2000, WSetEna=1)
    home.step(3600)
    assert read(models[713][0], "SoC", "WHAvail") == pytest.approx([70, 7000], abs=0.5)


def test_pysunspec2_finds_a_hybrids_strings_and_its_meter(scan):
    _, models = scan(inverter=[{"unit": 1, "storage": {"self_use": True}}], meter={"unit": 1}, load_kw=2)
    strings = {module.IDStr.value: module.DCW.cvalue for module in models[160][0].module}
    assert strings == {"MPPT 1": 5000, "StCha 2": 3000, "StDisCha 3": 0}
    assert (len(models[1]), read(models[201][0], "W")) == (2, [0])


def test_a_bad_write_is_refused_whole(scan):
    home, models = scan(inverter=[{}])
    with pytest.raises(ModbusClientException, match="3"):
        write(models[123][0], WMaxLimPct=150, WMaxLimPct_WinTms=5)
    with pytest.raises(ModbusClientException, match="2"):
        write(models[121][0], WMax=1)
    assert read(models[123][0], "WMaxLimPct", "WMaxLimPct_WinTms") == [100, 0]
    assert not home.devices["inverter1"].writes


def test_a_moving_scale_factor_moves(scan):
    home, models = scan(inverter=[{"faults": {"moving_scale": True}}])
    assert read(models[101][0], "W", "W_SF") == [5000, 0]
    home.sun = 0.01
    home.step(1)
    assert read(models[101][0], "W", "W_SF") == [50, -2]


def test_a_lapsed_limit_can_still_show_as_enabled(scan):
    home, models = scan(inverter=[{"reversion_s": 10, "faults": {"stale_enable": True}}])
    write(models[123][0], WMaxLimPct=40, WMaxLim_Ena=1)
    home.step(20)
    assert (read(models[123][0], "WMaxLim_Ena"), home.p_kw) == ([1], pytest.approx(5))


@pytest.mark.parametrize("fault", ["needs_enable_toggle", "stuck", "ignores_fc6"])
def test_a_device_can_keep_its_old_limit(scan, fault):
    home, models = scan(inverter=[{}])
    write(models[123][0], WMaxLimPct=40, WMaxLim_Ena=1)
    home.devices["inverter1"].switch(**{fault: True})
    write(models[123][0], WMaxLimPct=10)
    home.step(10)
    assert home.p_kw == pytest.approx(2)


def test_pysunspec2_reads_over_a_serial_line(server):
    home = Home(HomeSpec(load_kw=1.5))
    device = client.SunSpecModbusClientDeviceRTU(2, server.serve_serial(home), timeout=0.5)
    try:
        device.scan()
        assert read(device.models[201][0], "W") == [1500]
    finally:
        device.close()


@contextmanager
def modbus(port):
    with ModbusTcpClient("127.0.0.1", port=port, timeout=10, retries=0) as connection:
        yield connection


def test_what_it_does_not_serve_gets_the_proper_exception(server):
    with modbus(server.serve_tcp(Home(HomeSpec()))) as connection:
        replies = [
            connection.read_coils(0, device_id=2),
            connection.read_holding_registers(39999, count=2, device_id=2),
            connection.read_input_registers(40000, device_id=2),
            connection.read_holding_registers(40000, device_id=5),
        ]
    assert [reply.exception_code for reply in replies] == [1, 2, 2, 11]


@pytest.mark.parametrize("framing", ["tcp", "rtu"])
def test_rubbish_from_one_client_does_not_disturb_another(server, framing, caplog):
    home = Home(HomeSpec())
    port = server.serve_tcp(home, framing=framing)
    for rubbish in (bytes(range(256)) * 8, b"\0\1\0\0\0\2\2\3", b"\0\1\0\0\0\7\2\x10\x9c\x40\0\5\x0a"):
        with socket.create_connection(("127.0.0.1", port)) as careless:
            careless.sendall(rubbish)
    with modbus(server.serve_tcp(home)) as connection:
        assert connection.read_holding_registers(40000, count=2, device_id=2).registers == [0x5375, 0x6E53]
    assert "Traceback" not in caplog.text
