"""The drivers against registers that our simulators had no hand in: pysunspec2's, and real captures."""

import json

import pytest

from gridfence_edge.devices import BatterySettings, DeviceError, InverterSettings, MeterSettings, open_devices
from gridfence_edge.devices.interface import refusal
from gridfence_edge.devices.transport import ModbusLink
from gridfence_shared.clock import ManualClock
from tests.support.devices import NOON, Foreign, pymodbus_server

AC_103 = {103: {"W": 420, "W_SF": 1}}
LIMIT_123 = {"WMaxLimPct": 1000, "WMaxLimPct_SF": -1, "WMaxLim_Ena": 0}
SETTINGS_121 = {121: {"WMax": 500, "WMax_SF": 1}}
AC_701 = {701: {"W": 4200, "W_SF": 0, "ACType": 2}}
CAPACITY_702 = {702: {"WMaxRtg": 5000, "W_SF": 0}}
LIMIT_704 = {"WMaxLimPct": 100, "WMaxLimPct_SF": 0, "WMaxLimPctEna": 0}


@pytest.mark.parametrize("model", [201, 202, 203, 204, 211, 212, 213, 214])
def test_every_meter_model_gives_export_as_positive(model):
    phases = "ABC"[: model % 10]
    values = (
        {"W": -600 * len(phases), "VAR": 300}
        | {f"Wph{p}": -600 for p in phases}
        | {f"PhVph{p}": 240 for p in phases}
    )
    scales = {"W_SF": 0, "VAR_SF": 0, "V_SF": 0} if model < 210 else {}
    reading = Foreign({model: values | scales}).driver(MeterSettings).read()
    assert (reading.p_kw, reading.q_kvar, reading.v_volts) == pytest.approx((0.6 * len(phases), -0.3, 240))
    assert reading.phases_kw == pytest.approx((0.6,) * len(phases))


def test_a_meter_with_nothing_but_total_power_is_enough():
    reading = Foreign({203: {"W": 150, "W_SF": 1}}, base=0).driver(MeterSettings, positive="export").read()
    assert (reading.p_kw, reading.q_kvar, reading.v_volts, reading.phases_kw) == (1.5, None, None, ())


def test_phases_that_are_filled_with_zeros_are_not_believed():
    device = Foreign({203: {"W": -3000, "WphA": 0, "WphB": 0, "WphC": 0, "W_SF": 0}})
    assert device.driver(MeterSettings).read().phases_kw == ()


def test_a_solaredge_meter_counts_export_as_positive():
    device = Foreign({1: {"Mn": "SolarEdge "}, 203: {"W": 900, "W_SF": 0}})
    assert device.driver(MeterSettings).read().p_kw == pytest.approx(0.9)


@pytest.mark.parametrize("model", [101, 102, 103, 111, 112, 113, 701])
def test_every_inverter_model_is_read(model):
    values = {"W": 4200, "Var" if model == 701 else "VAr": -300}
    scales = {} if 110 < model < 114 else {"W_SF": 0, "Var_SF" if model == 701 else "VAr_SF": 0}
    reading = Foreign({model: values | scales, **SETTINGS_121}).driver(InverterSettings).read()
    assert (reading.p_kw, reading.q_kvar, reading.abilities.rated_kw) == pytest.approx((4.2, -0.3, 5))
    assert not reading.abilities.can_limit


@pytest.mark.parametrize(
    ("rating", "keys"),
    [(SETTINGS_121, {}), ({120: {"WRtg": 5, "WRtg_SF": 3}}, {}), (CAPACITY_702, {}), ({}, {"rated_kw": 5})],
)
def test_a_bare_123_is_limited_by_whichever_rating_there_is(rating, keys):
    device = Foreign({**AC_103, **rating, 123: LIMIT_123})
    assert device.driver(InverterSettings, **keys).command(1.5, q_kvar=-1) == pytest.approx(1.5)
    assert (device.point(123, "WMaxLimPct"), device.point(123, "WMaxLim_Ena")) == pytest.approx((30, 1))
    assert len(device.writes) == 2  # Nothing goes to the points that it lacks.


def test_percentages_are_of_the_setting_and_not_of_the_nameplate():
    device = Foreign({**AC_103, 120: {"WRtg": 8000, "WRtg_SF": 0}, **SETTINGS_121, 123: LIMIT_123})
    device.driver(InverterSettings).command(2.5)
    assert device.point(123, "WMaxLimPct") == pytest.approx(50)


def test_a_704_that_cannot_fall_back_gets_no_timer():
    device = Foreign({**AC_701, **CAPACITY_702, 704: LIMIT_704 | {"WMaxLimPctRvrtTms": 60}})
    inverter = device.driver(InverterSettings)
    inverter.command(1.49, safe_kw=1)
    assert [device.point(704, name) for name in ("WMaxLimPct", "WMaxLimPctEna", "WMaxLimPctRvrtTms")] == [
        29,
        1,
        0,
    ]
    assert inverter.read().abilities.on_silence == "hold"


def test_a_704_is_told_what_to_fall_back_to():
    reverting = {"WMaxLimPctRvrt": 100, "WMaxLimPctEnaRvrt": 0, "WMaxLimPctRvrtTms": 0}
    device = Foreign({**AC_701, **CAPACITY_702, 704: LIMIT_704 | reverting})
    device.driver(InverterSettings).command(3, safe_kw=1)
    assert [device.point(704, name) for name in reverting] == [20, 1, 30]


def test_an_empty_704_does_not_hide_a_working_123():
    device = Foreign({**AC_103, **SETTINGS_121, 704: {}, 123: LIMIT_123})
    device.driver(InverterSettings).command(1)
    assert device.point(123, "WMaxLimPct") == pytest.approx(20)


def test_a_power_setpoint_serves_as_the_limit_of_a_pv_inverter_that_has_no_other():
    device = Foreign({**AC_701, **CAPACITY_702, 704: {"WSet": 0, "WSet_SF": 1, "WSetMod": 0, "WSetEna": 0}})
    device.driver(InverterSettings).command(1.5)
    assert [device.point(704, name) for name in ("WSet", "WSetMod", "WSetEna")] == [1500, 1, 1]


def test_a_timer_that_cannot_be_written_does_not_stop_the_limit():
    class Stubborn(Foreign):
        def write(self, unit, address, words, function):
            if address == self.base + self.places[123] + 7:
                raise refusal(3)
            super().write(unit, address, words, function)

    device, clock = (
        Stubborn({**AC_103, **SETTINGS_121, 123: LIMIT_123 | {"WMaxLimPct_RvrtTms": 9}}),
        ManualClock(NOON),
    )
    inverter = device.driver(InverterSettings, clock)
    for _ in range(10):
        inverter.command(1)
        clock.advance(1)
    assert device.writes.count(device.base + device.places[123] + 5) == 4  # Refreshed within its timer.
    assert inverter.read().abilities.on_silence == "release"


@pytest.mark.parametrize(
    ("point", "mode", "percent"), [("VArWMaxPct", 1, -20), ("VArMaxPct", 2, -50), ("VArAvalPct", 3, -40)]
)
def test_reactive_power_goes_through_whichever_percentage_a_123_has(point, mode, percent):
    reactive = {point: 0, "VArPct_SF": -1, "VArPct_Mod": 0, "VArPct_Ena": 0, "OutPFSet_Ena": 1}
    settings = SETTINGS_121[121] | {"VArMaxQ1": 3000, "VArMaxQ4": -2000, "VArMax_SF": 0}
    device = Foreign(
        {**AC_103, 121: settings, 122: {"VArAval": 2500, "VArAval_SF": 0}, 123: LIMIT_123 | reactive}
    )
    inverter = device.driver(InverterSettings)
    inverter.command(5, q_kvar=-1)
    assert [
        device.point(123, n) for n in (point, "VArPct_Mod", "VArPct_Ena", "OutPFSet_Ena")
    ] == pytest.approx([percent, mode, 1, 0])
    inverter.park(5)
    assert (device.point(123, "VArPct_Ena"), device.point(123, "OutPFSet_Ena")) == (0, 1)


@pytest.mark.parametrize(("point", "mode", "value"), [("VarSet", 4, -1000), ("VarSetPct", 0, -20)])
def test_reactive_power_goes_through_whichever_setpoint_a_704_has(point, mode, value):
    reactive = {point: 0, f"{point}_SF": 0, "VarSetMod": 2, "VarSetEna": 0}
    device = Foreign({**AC_701, **CAPACITY_702, 704: LIMIT_704 | reactive})
    device.driver(InverterSettings).command(5, q_kvar=-1)
    assert [device.point(704, name) for name in (point, "VarSetMod", "VarSetEna")] == [value, mode, 1]


@pytest.mark.parametrize("scale", [0, -1, -2])
def test_a_124_is_given_a_closed_window_and_is_handed_back(scale):
    rates = {"OutWRte": 100 * 10**-scale, "InWRte": 100 * 10**-scale, "InOutWRte_SF": scale}
    storage = {
        "WChaMax": 4000,
        "WChaMax_SF": 0,
        "StorCtl_Mod": 0,
        "ChaState": 62,
        "ChaState_SF": 0,
        "ChaGriSet": 0,
    }
    device = Foreign({**AC_103, 124: storage | rates})
    battery = device.driver(BatterySettings, capacity_kwh=10)
    assert battery.read().stored_kwh == pytest.approx(6.2)
    names = ("OutWRte", "InWRte", "StorCtl_Mod", "ChaGriSet")
    battery.command(-1)
    assert [device.point(124, name) for name in names] == pytest.approx([-25, 25, 3, 1])
    battery.release()
    assert [device.point(124, name) for name in names] == pytest.approx([100, 100, 0, 0])


@pytest.mark.parametrize(
    "storage",
    [
        {713: {"WHRtg": 1350, "WH_SF": 1, "SoC": 400, "Pct_SF": -1}},
        {802: {"WHRtg": 13500, "WHRtg_SF": 0, "SoC": 40, "SoC_SF": 0}},
    ],
)
def test_a_battery_behind_a_704_takes_a_signed_percentage(storage):
    device = Foreign(
        {
            **AC_701,
            **CAPACITY_702,
            704: {"WSetPct": 0, "WSetPct_SF": -1, "WSetMod": 1, "WSetEna": 0},
            **storage,
        }
    )
    battery = device.driver(BatterySettings)
    assert battery.read().stored_kwh == pytest.approx(5.4)
    battery.command(-2)
    assert [device.point(704, name) for name in ("WSetPct", "WSetMod", "WSetEna")] == pytest.approx(
        [-40, 0, 1]
    )


def test_an_802_alone_can_be_read_but_not_commanded():
    pack = {"SoC": 40, "SoC_SF": 0, "W": -700, "W_SF": 0, "WChaRteMax": 3000, "WChaDisChaMax_SF": 0}
    battery = Foreign({802: pack}).driver(BatterySettings)
    assert (battery.read().p_kw, battery.abilities.can_command) == (pytest.approx(-0.7), False)
    with pytest.raises(DeviceError, match="no power setpoint"):
        battery.command(1)


def test_an_inverter_that_cannot_be_limited_can_still_be_read():
    inverter = Foreign({**AC_103, **SETTINGS_121}).driver(InverterSettings)
    with pytest.raises(DeviceError, match="no power limit"):
        inverter.command(1)
    assert inverter.read().p_kw == pytest.approx(4.2)


def test_a_device_that_refuses_reads_across_models_or_fails_past_its_end_is_still_read():
    class Strict(Foreign):
        def read(self, unit, table, address, count):
            start = address - self.base
            if start >= len(self.words) - 2:
                raise refusal(4)
            if any(start < place < start + count for place in self.places.values()):
                raise refusal(2)
            return super().read(unit, table, address, count)

    device = Strict({**AC_103, 124: {"WChaMax": 4000, "WChaMax_SF": 0, "ChaState": 62, "ChaState_SF": 0}})
    reading = device.driver(BatterySettings).read()
    assert (reading.p_kw, reading.soc) == pytest.approx((4.2, 0.62))


def test_nothing_is_written_to_a_map_that_has_moved():
    device, clock = Foreign({**AC_103, **SETTINGS_121, 123: LIMIT_123}), ManualClock(NOON)
    inverter = device.driver(InverterSettings, clock)
    inverter.read()
    device.__init__(
        {113: {"W": 4200.0}, **SETTINGS_121, 123: LIMIT_123}
    )  # Switched to floats on its display.
    with pytest.raises(DeviceError, match="has moved"):
        inverter.command(1)
    assert device.writes == []
    inverter.command(1)
    assert device.point(123, "WMaxLimPct") == pytest.approx(20)


def test_a_limit_is_never_written_with_a_scale_factor_that_has_changed():
    device = Foreign({**AC_103, **SETTINGS_121, 123: LIMIT_123})
    inverter = device.driver(InverterSettings)
    inverter.read()
    device.put(123, "WMaxLimPct_SF", 0)
    with pytest.raises(DeviceError, match="changed its scale"):
        inverter.command(1)
    inverter.command(1)
    assert device.point(123, "WMaxLimPct") == 20


def read_image(reference, name, kind, **keys):
    image = json.loads((reference / "data" / "devices" / f"{name}.json").read_text())
    clock = ManualClock(NOON)
    with pymodbus_server(image["base"], image["registers"]) as (port, _):
        settings = kind(host="127.0.0.1", port=port, timeout_s=10, **keys)
        tables = (settings, [], []) if kind is MeterSettings else (None, [settings], [])
        devices = open_devices(*tables, clock, connect=lambda link: ModbusLink(link, clock))
        try:
            return (devices.meter or devices.inverters[0]).read()
        finally:
            devices.close()


def test_a_real_sma_that_generates_under_a_limit_of_zero_has_no_installers_limit(reference):
    reading = read_image(reference, "sma_sb36_day", InverterSettings)
    abilities = reading.abilities
    assert (reading.p_kw, reading.q_kvar, abilities.rated_kw, abilities.ceiling_kw) == pytest.approx(
        (1.08, 0.1, 3.68, 3.68)
    )
    assert (abilities.can_limit, abilities.max_absorb_kvar, abilities.on_silence) == (
        True,
        pytest.approx(1.84),
        "unknown",
    )


def test_a_real_sma_at_night_is_asleep(reference):
    reading = read_image(reference, "sma_sb36_night", InverterSettings)
    assert (reading.asleep, reading.p_kw, reading.q_kvar, reading.abilities.rated_kw) == (
        True,
        0,
        None,
        pytest.approx(3.68),
    )


def test_a_real_fimer_decodes_to_its_stated_values(reference):
    reading = read_image(reference, "fimer_pvs", InverterSettings)
    abilities = reading.abilities
    assert (reading.p_kw, reading.q_kvar, abilities.ceiling_kw, abilities.step_kw) == pytest.approx(
        (141.38, 0.01, 185, 0.185)
    )
    assert (abilities.phases, abilities.on_silence) == (3, "hold")


def test_a_real_eastron_decodes_to_its_stated_values(reference):
    reading = read_image(reference, "eastron_sdm630", MeterSettings, profile="eastron-sdm630")
    assert (reading.p_kw, reading.q_kvar, reading.v_volts) == pytest.approx(
        (-1.820892, -1.704772, 234.939), abs=1e-3
    )
    assert reading.phases_kw == pytest.approx((-0.535124, -0.550213, -0.735555), abs=1e-6)
