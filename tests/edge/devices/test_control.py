"""Commands, as the simulated physics feels them."""

import math

import pytest

from tests.support.devices import Bench

FAMILIES = ["100", "110", "700"]
HYBRIDS = [{"models": "100"}, {"models": "700"}, {"profile": "sungrow-sh"}]


@pytest.mark.parametrize("models", FAMILIES)
@pytest.mark.parametrize("scale", [0, -1, -2])
def test_an_inverter_follows_its_limit_and_reactive_setpoint(models, scale):
    bench = Bench(inverter=[{"models": models, "control_scale": scale}], load_kw=0.5)
    assert bench.run(5, limit_kw=2, q_kvar=-1) == set()
    assert (bench.home.pv_kw, bench.home.q_kvar) == pytest.approx((2, -1), abs=1e-3)
    assert (bench.meter.read().p_kw, bench.pv.p_kw, bench.pv.q_kvar) == pytest.approx((1.5, 2, -1), abs=1e-3)


@pytest.mark.parametrize("models", FAMILIES)
@pytest.mark.parametrize("p_kw", [-3, 0, 2])
def test_a_battery_follows_its_setpoints(models, p_kw):
    bench = Bench(battery=[{"models": models, "self_use": True}], load_kw=1)
    assert bench.run(5, battery_kw=p_kw, q_kvar=1) == set()
    assert (bench.home.battery_kw, bench.stored.p_kw, bench.home.q_kvar) == pytest.approx(
        (p_kw, p_kw, 1), abs=1e-3
    )
    bench.battery.release()
    bench.wait(5)
    assert (bench.home.battery_kw, bench.home.q_kvar) == pytest.approx((1, 0), abs=1e-3)


def test_a_coarse_limit_is_rounded_down():
    bench = Bench(inverter=[{"control_scale": 0}])
    assert bench.inverter.command(1.549) == pytest.approx(1.5)


def test_an_infinite_limit_is_none_and_nan_is_a_bug():
    bench = Bench(inverter=[{}])
    assert bench.inverter.command(math.inf) == pytest.approx(5)
    with pytest.raises(ValueError, match="finite"):
        bench.inverter.command(math.nan)


def test_a_reversed_reactive_sign_is_mended_in_the_site_file():
    bench = Bench(
        inverter=[{"faults": {"reversed_q": True}}], site={"inverter": {"reactive_positive": "absorption"}}
    )
    bench.run(8, limit_kw=2, q_kvar=-1)
    assert (bench.home.q_kvar, bench.pv.q_kvar, bench.pv.q_obedient) == (
        pytest.approx(-1),
        pytest.approx(-1),
        True,
    )


def test_reactive_control_is_left_alone_until_it_is_needed():
    bench = Bench(inverter=[{}])
    bench.run(3, limit_kw=2, q_kvar=0)
    assert len(bench["inverter1"].writes) == 2  # The limit and its flag.


@pytest.mark.parametrize("kind", HYBRIDS)
def test_a_hybrids_pv_and_battery_are_told_apart_and_share_the_ac_limit(kind):
    bench = Bench(inverter=[kind | {"storage": {}}], sun=0.8)
    assert bench.run(12, limit_kw=5, battery_kw=-1.5) == set()
    assert (bench.pv.p_kw, bench.stored.p_kw, bench.home.p_kw) == pytest.approx((4, -1.5, 2.5), abs=0.02)
    assert bench.battery.hybrid_of == bench.inverter.name
    bench.run(12, limit_kw=2, battery_kw=-1.5)
    assert bench.home.p_kw == pytest.approx(0.5, abs=0.02)
    assert (bench.pv.obedient, bench.stored.obedient) == (True, True)
    bench.run(12, limit_kw=5, battery_kw=4)
    assert bench.home.p_kw == pytest.approx(5, abs=0.02)


@pytest.mark.parametrize("kind", HYBRIDS)
def test_a_hybrid_with_a_full_battery_still_finds_the_sun(kind):
    bench = Bench(inverter=[kind | {"storage": {"soc": 1}}], sun=0.2)
    bench.run(5, limit_kw=3, battery_kw=0)
    bench.home.sun = 1
    bench.run(40, limit_kw=3, battery_kw=0)
    assert bench.home.p_kw == pytest.approx(3, abs=0.02)


def test_a_hybrid_is_read_once_for_both_of_its_drivers():
    bench = Bench(inverter=[{"storage": {}}])
    bench.run(1)
    before = bench["inverter1"].reads
    bench.inverter.read()
    by_inverter = bench["inverter1"].reads
    bench.battery.read()
    assert bench["inverter1"].reads == by_inverter > before


@pytest.mark.parametrize("unsigned", [False, True])
def test_a_battery_power_without_a_sign_takes_its_direction_from_the_state_bits(unsigned):
    bench = Bench(
        inverter=[{"profile": "sungrow-sh", "storage": {}, "faults": {"unsigned_battery_power": unsigned}}]
    )
    bench.run(4, limit_kw=5, battery_kw=-2)
    assert bench.stored.p_kw == pytest.approx(-2, abs=0.01)


def test_a_steady_inverter_costs_about_one_request_a_cycle():
    bench = Bench(inverter=[{}])
    bench.run(5, limit_kw=2)
    device = bench["inverter1"]
    before = device.reads + device.writes.total()
    for cycle in range(100):
        bench.run(1, limit_kw=2 + 0.005 * (cycle % 2))
    assert device.reads + device.writes.total() - before <= 120


def test_a_dry_run_writes_nothing_to_devices_or_disk(tmp_path):
    bench = Bench(inverter=[{}], battery=[{}], options={"dry_run": True, "state_dir": tmp_path})
    assert bench.run(10, limit_kw=1, battery_kw=-2, q_kvar=-1) == set()
    bench.battery.release()
    bench.inverter.park(0)
    assert not any(device.writes for device in bench.home.devices.values())
    assert (bench.pv.p_kw, bench.pv.obedient, bench.stored.obedient) == (5, True, True)
    assert list(tmp_path.iterdir()) == []


def test_an_inverter_with_no_rating_at_all_is_learnt():
    bench = Bench(inverter=[{"rated_kw": 8, "missing": [120, 121]}], sun=0.5)
    bench.run(12, limit_kw=1.5)
    assert bench.home.pv_kw == pytest.approx(1.5, abs=0.05)
    bench.home.sun = 1
    bench.run(6, limit_kw=6)
    assert (bench.home.pv_kw, bench.pv.abilities.rated_kw) == pytest.approx((6, 8), abs=0.1)


def test_ignoring_the_limit_is_not_mistaken_for_a_large_rating():
    bench = Bench(inverter=[{"missing": [120, 121], "faults": {"ignores_commands": True}}])
    bench.run(20, limit_kw=1)
    assert (bench.pv.abilities.rated_kw, bench.pv.obedient) == (pytest.approx(5), False)


class TestConfirmationByMeasurement:
    def test_a_device_that_acknowledges_and_does_nothing_is_found_out_and_forgiven(self):
        deaf = {"faults": {"ignores_commands": True}}
        bench = Bench(inverter=[deaf], battery=[deaf])
        bench.run(4, limit_kw=1, battery_kw=-2, q_kvar=-1)
        assert (bench.pv.obedient, bench.pv.q_obedient, bench.stored.obedient) == (True, True, True)
        bench.run(4, limit_kw=1, battery_kw=-2, q_kvar=-1)
        assert (bench.pv.obedient, bench.pv.q_obedient, bench.stored.obedient) == (False, False, False)
        for name in ("inverter1", "battery1"):
            bench[name].switch(ignores_commands=False)
        bench.run(3, limit_kw=1, battery_kw=-2, q_kvar=-1)
        assert (bench.pv.obedient, bench.pv.q_obedient, bench.stored.obedient) == (True, True, True)

    @pytest.mark.parametrize("slow", [{"lag_s": 8}, {"ramp_kw_per_s": 5 / 360}])
    def test_a_slow_inverter_is_not_disobedient(self, slow):
        bench = Bench(inverter=[slow])
        bench.wait(600)
        for _ in range(60):
            bench.run(1, limit_kw=1)
            assert bench.pv.obedient

    def test_partial_obedience_counts_as_none(self):
        bench = Bench(battery=[{"faults": {"charge_cap_kw": 0.5}}])
        bench.run(9, battery_kw=-3)
        assert (bench.stored.p_kw, bench.stored.obedient) == (pytest.approx(-0.5), False)

    @pytest.mark.parametrize(("soc", "p_kw"), [(1, -3), (0, 3)])
    def test_a_full_or_empty_battery_is_excused(self, soc, p_kw):
        bench = Bench(battery=[{"models": "700", "soc": soc}])
        bench.run(9, battery_kw=p_kw)
        assert (bench.stored.full, bench.stored.empty, bench.stored.obedient) == (soc == 1, soc == 0, True)

    def test_a_battery_that_stops_just_short_of_full_is_full(self):
        bench = Bench(battery=[{"soc": 0.96, "faults": {"charge_cap_kw": 0}}])
        bench.run(9, battery_kw=-3)
        assert (bench.stored.full, bench.stored.obedient) == (True, True)
        bench.run(20, battery_kw=5, cycle_s=5)
        assert not bench.stored.full

    def test_a_battery_is_not_drawn_below_the_reserve_in_the_site_file(self):
        bench = Bench(battery=[{"soc": 0.21}], site={"battery": {"min_soc": 0.2}})
        bench.run(120, battery_kw=5)
        assert (bench.home.battery_kw, bench.home.stored_kwh) == pytest.approx((0, 2), abs=0.01)


class TestADeadGateway:
    def test_a_704_reverts_to_the_safe_limit(self):
        bench = Bench(inverter=[{"models": "700"}])
        bench.run(100, limit_kw=4, safe_kw=1.5)
        assert (bench.home.pv_kw, bench.pv.abilities.on_silence) == (pytest.approx(4), "fallback")
        bench.wait(35)
        assert bench.home.pv_kw == pytest.approx(1.5)

    def test_a_123_holds_its_limit_whatever_timer_was_left_in_it(self):
        bench = Bench(inverter=[{"reversion_s": 60}])
        bench.run(3, limit_kw=2)
        bench.wait(86400)
        assert (bench.home.pv_kw, bench.pv.abilities.on_silence) == (pytest.approx(2), "hold")

    def test_a_123_can_be_told_to_let_go(self):
        bench = Bench(inverter=[{}], site={"inverter": {"on_silence": "release"}})
        bench.run(100, limit_kw=2)
        assert (bench.home.pv_kw, bench.pv.abilities.on_silence) == (pytest.approx(2), "release")
        bench.wait(35)
        assert bench.home.pv_kw == pytest.approx(5)

    @pytest.mark.parametrize("models", ["100", "700"])
    def test_a_battery_stops_its_forced_discharge_and_reactive_power(self, models):
        bench = Bench(battery=[{"models": models}])
        bench.run(100, battery_kw=3, q_kvar=1)
        assert (bench.home.battery_kw, bench.home.q_kvar) == pytest.approx((3, 1))
        bench.wait(35)
        assert (bench.home.battery_kw, bench.home.q_kvar) == pytest.approx((0, 1), abs=1e-6)
        bench.wait(30)
        assert bench.home.q_kvar == pytest.approx(0, abs=1e-6)

    @pytest.mark.parametrize("last_cycle", range(40, 61, 4))
    def test_the_charging_and_reactive_power_that_a_limit_leans_on_outlive_it(self, last_cycle):
        bench = Bench(inverter=[{"models": "700"}], battery=[{}])
        bench.run(last_cycle, limit_kw=4, battery_kw=-2, q_kvar=-1, safe_kw=1)
        for _ in range(130):
            bench.wait(1)
            assert bench.home.p_kw < 2.01
            assert bench.home.q_kvar < -0.99 or bench.home.p_kw < 1.01
        assert (bench.home.p_kw, bench.home.q_kvar) == pytest.approx((1, 0), abs=1e-6)

    def test_under_a_limit_that_holds_so_do_reactive_power_and_charging(self):
        bench = Bench(inverter=[{}], battery=[{}])
        bench.run(5, limit_kw=4, battery_kw=-2, q_kvar=-1)
        bench.wait(7200)
        assert (bench.home.p_kw, bench.home.q_kvar) == pytest.approx((2, -1))

    def test_under_a_limit_that_holds_discharging_still_stops(self):
        bench = Bench(inverter=[{}], battery=[{}])
        bench.run(5, limit_kw=4, battery_kw=-2)
        bench.run(5, limit_kw=4, battery_kw=2)
        bench.wait(65)
        assert bench.home.battery_kw == pytest.approx(0, abs=1e-6)

    def test_timers_outlast_a_long_cycle(self):
        bench = Bench(inverter=[{"models": "700"}], options={"cycle_s": 60})
        bench.run(10, limit_kw=4, cycle_s=60)
        assert bench.home.mean_p_kw == pytest.approx(4)

    def test_parking_leaves_the_safe_limit_and_no_reactive_command(self):
        bench = Bench(inverter=[{}])
        bench.run(3, limit_kw=4, q_kvar=-1)
        bench.inverter.park(1.5)
        bench.wait(5)
        assert (bench.home.pv_kw, bench.home.q_kvar) == pytest.approx((1.5, 0), abs=1e-3)
