"""Misbehaviour that needs no socket: each is met with a named error, a way round, or both."""

import pytest

from gridfence_edge.devices import DeviceError
from tests.support.devices import Bench


@pytest.mark.parametrize(
    ("fault", "condition"),
    [
        ({"offline": True}, "unreachable"),
        ({"delay_s": 6}, "unreachable"),
        ({"hangs_up": True}, "unreachable"),
        ({"busy": True}, "busy"),
        ({"garbled": True}, "garbled"),
        ({"zero_blocks": True}, "garbled"),
        ({"wild_scale": "power"}, "garbled"),
        ({"gain": 100}, "garbled"),
        ({"asleep": True, "night": "exception"}, "asleep"),
        ({"asleep": True, "night": "vanishes"}, "unreachable"),
        ({"refuses_writes": True}, "refused"),
    ],
)
@pytest.mark.parametrize("from_the_start", [False, True])
def test_a_fault_is_named_and_the_driver_recovers_from_it(fault, condition, from_the_start):
    bench = Bench(inverter=[{}])
    bench.run(0 if from_the_start else 3, limit_kw=3)
    healthy = bench["inverter1"].faults
    bench["inverter1"].switch(**fault)
    assert bench.run(60, limit_kw=2) == {condition}
    bench["inverter1"].faults = healthy
    bench.run(12, limit_kw=2)
    assert bench.run(1, limit_kw=2) == set()
    assert bench.pv.p_kw == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(
    ("inverter", "keys"),
    [
        ({"faults": {"moving_scale": True}}, {}),
        ({"faults": {"wild_scale": "energy", "counters_reset": True}}, {}),
        ({"faults": {"blank_states": True}}, {}),
        ({"faults": {"ignores_fc6": True}}, {}),
        ({"faults": {"rejects_fc16": True}}, {}),
        ({"faults": {"rejects_fc16": True}, "models": "700"}, {}),
        ({"faults": {"rejects_fc16": True}, "manufacturer": "KOSTAL"}, {}),
        ({"faults": {"needs_enable_toggle": True}, "manufacturer": "Fronius"}, {}),
        ({"faults": {"needs_enable_toggle": True}}, {"enable": "toggle"}),
        ({"faults": {"slow_read_back": True}}, {}),
        ({"faults": {"limit_reads_zero": True}}, {}),
        ({"faults": {"stale_enable": True}}, {"on_silence": "release"}),
        ({"faults": {"max_read_words": 50}}, {"max_words": 50}),
        ({"faults": {"max_read_words": 50}, "models": "700"}, {"max_words": 50}),
        ({"end_marker": "missing", "short_common": True}, {}),
        ({"end_marker": "zero", "base_address": 4096}, {}),
        ({"phantom_storage": True, "unit": 126}, {}),
        ({"missing": ["123.WMaxLimPct_RvrtTms", 122, 121]}, {}),
    ],
)
def test_a_quirk_makes_no_difference(inverter, keys):
    bench = Bench(inverter=[inverter], site={"inverter": keys})
    for limit_kw in (3, 0.2, 4.5):
        assert bench.run(5, limit_kw=limit_kw) == set()
        assert (bench.home.pv_kw, bench.pv.p_kw) == pytest.approx((limit_kw, limit_kw), abs=0.01)
    assert bench.pv.abilities.ceiling_kw == pytest.approx(5)


def test_an_inverter_whose_readings_are_garbled_is_still_limited():
    bench = Bench(inverter=[{"faults": {"wild_scale": "power"}}])
    bench.run(5, limit_kw=1)
    assert bench.home.pv_kw == pytest.approx(1, abs=0.01)


def test_an_odd_block_of_zeros_never_passes_for_a_reading():
    blanks = {"faults": {"zero_blocks": 0.2}}
    bench = Bench(inverter=[blanks], meter=blanks)
    readings = []
    for _ in range(100):
        bench.wait(1)
        for driver in (bench.meter, bench.inverter):
            try:
                readings.append(driver.read().p_kw)
            except DeviceError:
                continue
    assert len(readings) > 180
    assert set(readings) == {5}


@pytest.mark.parametrize("meter", [{"model": 213}, {"profile": "eastron-sdm630"}])
def test_a_sentinel_float_is_no_reading(meter):
    bench = Bench(meter=meter | {"faults": {"sentinel_floats": True}})
    with pytest.raises(DeviceError, match="garbled"):
        bench.meter.read()


@pytest.mark.parametrize("night", ["answers", "blank"])
def test_a_sleeping_inverter_wakes_up_already_limited(night):
    bench = Bench(inverter=[{"faults": {"night": night}}], sun=0)
    assert bench.run(3, limit_kw=1) == set()
    assert (bench.pv.asleep, bench.pv.p_kw) == (True, 0)
    bench.home.sun = 1
    bench.wait(5)
    assert bench.home.pv_kw == pytest.approx(1)
    assert not bench.inverter.read().asleep


def test_a_limit_lost_in_a_reboot_is_put_back():
    bench = Bench(inverter=[{}])
    bench.run(5, limit_kw=1)
    bench["inverter1"].reboot()
    bench.run(8, limit_kw=1)
    assert (bench.home.pv_kw, bench.pv.abilities.ceiling_kw) == pytest.approx((1, 5), abs=0.01)


def test_a_timer_that_only_the_flag_restarts_lapses_once():
    bench = Bench(battery=[{"faults": {"timer_needs_enable": True}}])
    bench.run(45, battery_kw=2)
    for _ in range(200):
        assert bench.run(1, battery_kw=2) == set()
        assert bench.home.battery_kw == pytest.approx(2)


def test_a_dead_device_is_tried_ever_less_often_but_a_meter_stays_close():
    bench = Bench(inverter=[{"faults": {"offline": True}}], meter={"faults": {"offline": True}})
    tries = {1: 0, 2: 0}
    route = bench.home.route

    def counting(unit, address):
        tries[unit] += 1
        return route(unit, address)

    bench.home.route = counting
    bench.restart()
    for _ in range(100):
        bench.run(1, limit_kw=1)
        with pytest.raises(DeviceError):
            bench.meter.read()
    assert tries == {1: 16, 2: 51}


def test_a_slow_discovery_is_spread_over_cycles():
    bench = Bench(inverter=[{}])
    read = bench["inverter1"].read
    bench["inverter1"].read = lambda *request: bench.clock.advance(0.4) or read(*request)
    for _ in range(4):
        start_s = bench.clock.monotonic_s()
        with pytest.raises(DeviceError, match="starting"):
            bench.inverter.read()
        assert bench.clock.monotonic_s() - start_s < 1
    bench.run(5)
    assert bench.pv.p_kw == pytest.approx(5)


def test_a_frozen_meter_keeps_its_fingerprint_and_a_steady_one_does_not():
    bench = Bench(load_kw=1)
    assert len({bench.meter.read().fingerprint for _ in range(10)}) > 1
    bench["meter"].switch(frozen=True)
    bench.home.load_kw = 3
    assert len({bench.meter.read() for _ in range(10)}) == 1
    assert bench.meter.read().p_kw == -1


@pytest.mark.parametrize("profile", ["sunspec", "sungrow-sh"])
def test_a_meter_can_be_behind_its_inverters_unit(profile):
    bench = Bench(
        inverter=[{"unit": 1, "profile": profile}], meter={"unit": 1, "profile": profile}, load_kw=0.5
    )
    bench.run(5, limit_kw=2)
    assert bench.meter.read().p_kw == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("meter", [{"model": 203}, {"model": 214}, {"profile": "eastron-sdm630"}])
def test_each_phase_is_read(meter):
    bench = Bench(inverter=[{"phase": "b"}], meter=meter, phases=3, load_kw=1.5)
    assert bench.meter.read().phases_kw == pytest.approx((-0.5, 4.5, -0.5), abs=1e-3)


def test_a_device_in_the_wrong_role_or_unit_says_so():
    bench = Bench(inverter=[{"phantom_storage": True}], battery=[{}], wrong_unit=10)
    for site, driver, message in [
        ({"meter": {"unit": 1}}, "meter", "lists 0 meters"),
        ({"inverter": {"unit": 2}}, "inverter", "no inverter or battery"),
        ({"inverter": {"unit": 9}, "battery": {"unit": 1}}, "battery", "shows no battery"),
        ({}, "inverter", "no path to this unit"),
    ]:
        bench.restart(**site)
        with pytest.raises(DeviceError, match=message):
            getattr(bench, driver).read()
