"""The closed loop, in what the shipped scenarios of `gridfence hil` cannot set up."""

import math
import random
from collections import deque
from itertools import pairwise

import pytest

from gridfence_shared.polygon import Polygon
from tests.support.gateway import Gateway, schedule


class Late:
    """A transport on which one unit's measurements are some cycles old."""

    def __init__(self, transport, unit, cycles):
        self.transport, self.unit, self.cycles, self.past = transport, unit, cycles, {}
        self.write, self.close = transport.write, transport.close

    def read(self, unit, table, address, count):
        words = self.transport.read(unit, table, address, count)
        if unit != self.unit or not 40070 <= address < 40100:
            return words
        past = self.past.setdefault((address, count), deque(maxlen=self.cycles + 1))
        past.append(words)
        return past[0]


@pytest.mark.parametrize("unit", [1, 2], ids=["inverter", "meter"])
@pytest.mark.parametrize("cycles", [0, 1, 2, 3])
def test_readings_that_are_out_of_step_do_not_make_the_loop_hunt(tmp_path, unit, cycles):
    home = {"load_kw": 1, "meter": {"noise_kw": 0.003}}
    gateway = Gateway(
        tmp_path, home, wrap=lambda settings: Late(gateway.home.connect(settings), unit, cycles)
    )
    gateway.central.issue(schedule(3.5, 1, each_s=60))
    assert all(0.9 <= kw <= 1 for kw in gateway.boot().run(70)[60:])
    gateway.home.load_kw = 3
    assert max(gateway.run(20)) <= 1
    gateway.home.load_kw = 0.5
    assert all(0.9 <= kw <= 1.01 for kw in gateway.run(15)[cycles + 2 :])


def test_an_inverter_that_counts_in_whole_percent_still_holds_close_under_the_limit(tmp_path):
    gateway = Gateway(tmp_path, {"inverter": [{"control_scale": 0}], "meter": {"noise_kw": 0.002}})
    gateway.central.issue(schedule(2))
    gateway.boot()
    for load_kw in (0.51, 0.527, 0.543):
        gateway.home.load_kw = load_kw
        assert all(1.9 <= kw <= 2 for kw in gateway.run(20)[10:])


def test_a_steady_site_is_not_written_to_every_cycle(tmp_path):
    gateway = Gateway(tmp_path, {"load_kw": 1, "meter": {"noise_kw": 0.002}})
    gateway.central.issue(schedule(2))
    gateway.boot().run(30)
    writes = gateway.home.devices["inverter1"].writes
    writes.clear()
    gateway.run(300)
    assert 0 < max(writes.values()) < 30


def test_a_steady_meter_is_left_untested_while_the_site_does_not_rely_on_it(tmp_path):
    gateway = Gateway(tmp_path, {"sun": 0.6, "load_kw": 1})
    gateway.central.issue(schedule(4))
    assert gateway.boot().run(60)[10:] == pytest.approx([2.0] * 50)
    assert gateway.edge.state == "normal"


def test_generation_that_is_not_listed_is_reported_and_still_made_up_for(tmp_path):
    home = {"inverter": [{}, {"rated_kw": 2}], "meter": {"noise_kw": 0.002}}
    gateway = Gateway(tmp_path, home, inverter={"host": "simulated", "unit": 1})
    gateway.central.issue(schedule(3))
    assert 2.9 < gateway.boot().run(30)[-1] <= 3
    assert gateway.edge.state == "meter-implausible"


def test_declared_other_generation_is_allowed_for_when_the_meter_is_lost(tmp_path):
    home = {"inverter": [{}, {"rated_kw": 2}], "meter": {"faults": {"offline": True}}}
    tables = {"inverter": {"host": "simulated", "unit": 1}, "control": {"other_generation_kw": 2}}
    gateway = Gateway(tmp_path, home, **tables)
    gateway.central.issue(schedule(3))
    assert 2.9 < gateway.boot().run(30)[-1] <= 3
    assert gateway.edge.state == "meter-lost"


def test_without_a_meter_reactive_power_buys_no_export(tmp_path):
    gateway = Gateway(tmp_path, {"load_kw": 0.5, "meter": {"noise_kw": 0.002}})
    gateway.central.issue(schedule(Polygon.checked([(-3, -2), (4, -2), (2, 0), (-3, 0.5)])))
    assert gateway.boot().run(30)[-1] > 3.8
    gateway.home.devices["meter"].switch(offline=True)
    gateway.run(15)
    assert (gateway.home.pv_kw, gateway.home.q_kvar) == pytest.approx((1.96, 0), abs=0.04)


def test_an_inverter_whose_reactive_power_runs_backwards_is_left_out_of_it(tmp_path):
    home = {"inverter": [{"faults": {"reversed_q": True}}], "meter": {"noise_kw": 0.002}}
    wedge = Polygon.checked([(-3, -2), (4, -2), (2, 0), (0, 1), (-3, 1)])
    gateway = Gateway(tmp_path, home)
    gateway.central.issue(schedule(wedge))
    gateway.boot().run(30)
    assert wedge.contains((gateway.home.p_kw, gateway.home.q_kvar))


def test_worst_phase_with_a_meter_that_gives_no_phases_trusts_no_load(tmp_path):
    home = {"phases": 3, "load_kw": 3, "meter": {"missing": ["203.WphB"]}}
    gateway = Gateway(tmp_path, home, control={"worst_phase": True})
    gateway.central.issue(schedule(1.5))
    gateway.boot().run(10)
    assert 1.4 < gateway.home.pv_kw <= 1.5
    assert "each phase" in gateway.edge.status.reason


def test_the_reserve_is_kept_out_of_the_batterys_reach(tmp_path):
    home = {"sun": 0, "load_kw": 3, "battery": [{"capacity_kwh": 1, "soc": 0.5}]}
    gateway = Gateway(tmp_path, home, system={"reserve_kwh": 0.4}).boot()
    gateway.run(400)
    assert gateway.home.stored_kwh == pytest.approx(0.4, abs=0.003)


def test_at_one_cycle_a_minute_every_windows_mean_is_inside_while_sun_and_load_jump(tmp_path):
    rng = random.Random(3)
    limits = [rng.uniform(0.5, 5) for _ in range(13)]
    plan = schedule(*(Polygon.checked([(-4, -1.5), (kw + 1, -1.5), (kw, 0.5), (-4, 0.5)]) for kw in limits))
    home = {"inverter": [{"rated_kw": 13}], "battery": [{"capacity_kwh": 10, "soc": 0.1}]}
    gateway = Gateway(tmp_path, home, control={"cycle_s": 60}, telemetry={"window_s": 300})
    gateway.central.issue(plan)
    gateway.boot()
    for minute in range(360):
        gateway.home.sun = math.sin(minute / 360 * math.pi) * rng.uniform(0.7, 1)
        if rng.random() < 0.2:
            gateway.home.load_kw = rng.choice((0.3, 0.8, 2.5))
            gateway.home.load_kvar = 0.3 * gateway.home.load_kw
        gateway.run(1)
    readings = gateway.central.readings
    assert len(readings) == 72
    assert max(plan.envelope_at(r.start).polygon.distance_kva((r.p_kw, r.q_kvar)) for r in readings) < 0.1
    assert gateway.home.exported_kwh > 0.6 * sum(limits[:12]) / 2
    assert not {"clock-jumped", "meter-frozen", "meter-stale"} & set(gateway.central.states)


def test_at_a_slow_cycle_a_thin_wedge_is_followed_without_a_breach_or_hunting(tmp_path):
    wedge = Polygon.checked([(-0.4, -0.15), (7.9, -4.8), (11.5, -6.6), (0.55, -0.15), (0, 0), (-0.4, 0)])
    home = {"sun": 0.1, "inverter": [{"rated_kw": 13}], "battery": [{"capacity_kwh": 5, "models": "700"}]}
    gateway, rng = (
        Gateway(tmp_path, home, control={"cycle_s": 75}, telemetry={"window_s": 300}),
        random.Random(1),
    )
    gateway.central.issue(schedule(*[wedge] * 9))
    gateway.boot()
    exports_kw = []
    for cycle in range(192):
        gateway.home.sun = (0.1 + 0.6 * math.sin(cycle / 192 * math.pi)) * rng.uniform(0.97, 1.03)
        gateway.home.load_kw = 1 + 0.7 * math.sin(cycle / 9)
        gateway.home.load_kvar = 0.3 * gateway.home.load_kw
        exports_kw += gateway.run(1)
    assert max(wedge.distance_kva((each.p_kw, each.q_kvar)) for each in gateway.central.readings) < 0.1
    assert max(abs(later - earlier) for earlier, later in pairwise(exports_kw[60:])) < 1.5
    assert gateway.home.curtailed_kwh < 0.03 * gateway.home.exported_kwh


def test_an_inverter_that_ignores_reactive_commands_gets_no_room_on_credit_when_it_is_tried_again(tmp_path):
    gateway = Gateway(tmp_path, {"meter": {"noise_kw": 0.002}})
    gateway.home.devices["inverter1"].converter.max_kvar = 0  # Its registers still offer reactive power.
    gateway.central.issue(schedule(Polygon.checked([(-2, -1), (4.5, -1), (3.5, 1), (-2, 1)])))
    assert all(3.9 <= kw <= 4 for kw in gateway.boot().run(280)[20:])
    assert gateway.edge.state == "device-disobedient"
