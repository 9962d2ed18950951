import random

import pytest

from tests.support.devices import Bench

STORED = {"inverter": {"stored_setpoints": True, "writes_per_day": 100}}


def test_only_setpoints_are_ever_written_twice():
    bench = Bench(inverter=[{"reversion_s": 60, "models": "700"}], battery=[{"models": "700"}])
    for cycle in range(200):
        bench.run(1, limit_kw=1 + cycle % 3, battery_kw=cycle % 3 - 1, q_kvar=-0.5)
    repeated = {
        name: sum(count > 1 for count in device.writes.values())
        for name, device in bench.home.devices.items()
    }
    assert repeated == {"inverter1": 3, "battery1": 2, "meter": 0}  # The limit, VarSet and WSet.


def test_a_battery_that_keeps_reversing_seldom_has_its_timer_changed():
    bench = Bench(inverter=[{}], battery=[{}])
    for cycle in range(400):
        bench.run(1, limit_kw=2, battery_kw=(-1) ** cycle, cycle_s=3)
    assert sorted(bench["battery1"].writes.values()) == [1, 1, 5, 400, 400]


def test_a_setpoint_in_flash_keeps_to_its_budget_and_never_exceeds_the_limit(tmp_path):
    bench = Bench(inverter=[{}], site=dict(STORED), options={"state_dir": tmp_path, "cycle_s": 60})
    draw = random.Random(1).uniform
    for minute in range(1440):
        if minute % 200 == 0:
            bench.restart()
        limit_kw = draw(0, 5)
        bench.run(1, limit_kw=limit_kw, cycle_s=60)
        assert bench.home.pv_kw <= limit_kw + 1e-6
    assert 50 < bench["inverter1"].writes.total() <= 100


def test_a_setpoint_in_flash_is_neither_refreshed_nor_given_a_timer():
    bench = Bench(inverter=[{"models": "700"}], site=STORED)
    bench.run(300, limit_kw=2.1)
    bench.wait(3600)
    assert (bench.home.pv_kw, bench["inverter1"].writes.total()) == (pytest.approx(2), 2)


def test_a_battery_with_its_setpoint_in_flash_never_discharges_more_than_it_is_told():
    bench = Bench(battery=[{"soc": 0.8}], site={"battery": {"stored_setpoints": True}})
    for battery_kw in (2.0, 1.8, 1.81, 1.79, 1.85, 0.1):
        bench.run(5, battery_kw=battery_kw)
        assert battery_kw - 0.25 < bench.battery.read().p_kw <= battery_kw
    assert max(bench["battery1"].writes.values()) == 3


def test_a_flag_that_will_not_stick_does_not_drain_the_budget():
    bench = Bench(inverter=[{"faults": {"ignores_fc6": True}}], site={"inverter": {"write_function": 6}})
    writes = []
    take = bench["inverter1"].write
    bench["inverter1"].write = lambda address, *rest: writes.append(address) or take(address, *rest)
    bench.run(720, limit_kw=2, cycle_s=5)
    assert 5 < writes.count(max(writes)) < 25


def test_switching_reactive_control_on_and_off_leaves_writes_for_the_limit():
    bench = Bench(inverter=[{}])
    conditions = set()
    for cycle in range(300):
        conditions |= bench.run(1, limit_kw=2, q_kvar=-1 if cycle % 2 else None)
    assert conditions == {"worn"}
    bench["inverter1"].reboot()
    bench.run(15, limit_kw=2)
    assert bench.home.pv_kw == pytest.approx(2)
