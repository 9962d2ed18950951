import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from gridfence_shared.errors import InputError
from gridfence_simulators.devices import Home, HomeSpec
from gridfence_simulators.devices.physics import Orders
from gridfence_simulators.devices.response import follow
from tests.support.devices import Bench

powers = st.floats(-5, 5)


@given(powers, powers, st.floats(0.1, 60), st.floats(0.2, 10), st.floats(0.05, 5) | st.just(math.inf))
def test_the_closed_form_agrees_with_a_numerical_solution(start, target, dt_s, lag_s, ramp):
    def slopes(_, state):
        return [min(max((target - state[0]) / lag_s, -ramp), ramp), state[0]]

    numerical = solve_ivp(slopes, (0, dt_s), [start, 0], rtol=1e-8, atol=1e-8).y[:, -1]
    assert follow(start, target, dt_s, lag_s, ramp) == pytest.approx(tuple(numerical), abs=1e-3)


def test_no_lag_and_no_ramp_is_a_step():
    assert follow(0, 4, 2, 0, math.inf) == (4, 8)
    assert follow(0, 4, 10, 0, 1) == pytest.approx((4, 32))


@pytest.mark.parametrize("models", ["100", "700"])
def test_the_length_of_a_step_changes_nothing(models):
    """A battery reverses, fills and is released by its timer, and a limit reverts, all inside long steps."""
    ends = []
    for dt_s in (0.1, 1, 7.5, 60):
        slow = {"models": models, "lag_s": 2, "ramp_kw_per_s": 0.5}
        bench = Bench(inverter=[slow], battery=[slow | {"capacity_kwh": 0.05, "soc": 0.8}])
        bench.run(1, limit_kw=2, battery_kw=3, q_kvar=-1, safe_kw=1, cycle_s=4)
        bench.run(1, limit_kw=4, battery_kw=-4, q_kvar=1, safe_kw=1, cycle_s=dt_s)
        for _ in range(round(120 / dt_s) - 1):
            bench.home.step(dt_s)
        totals = [(c.ac_kwh, c.kvarh) for c in (bench["inverter1"].converter, bench["battery1"].converter)]
        ends.append(
            (bench.home.p_kw, bench.home.stored_kwh, bench.home.curtailed_kwh, *totals[0], *totals[1])
        )
    assert ends[0][1] == 0.05
    assert ends[1:] == [pytest.approx(ends[0], abs=1e-8)] * 3


def ordered(orders, **spec):
    home = Home(HomeSpec(**spec))
    next(iter(home.devices.values())).converter.orders = orders
    return home


@pytest.mark.parametrize(("p_kw", "stored_kwh"), [(-2, 5 + 2 * 0.9), (2, 5 - 2 / 0.9)])
def test_a_battery_loses_its_efficiency_each_way(p_kw, stored_kwh):
    home = ordered(Orders(ac_kw=p_kw), battery=[{"lag_s": 0, "efficiency": 0.9}])
    home.step(3600)
    assert (home.stored_kwh, home.mean_p_kw) == pytest.approx((stored_kwh, p_kw))


def test_a_battery_that_empties_within_a_step_gives_only_what_it_held():
    home = ordered(Orders(ac_kw=5), battery=[{"soc": 0.1, "efficiency": 1}])
    home.step(3600)
    assert (home.stored_kwh, home.p_kw, home.exported_kwh) == pytest.approx((0, 0, 1))


def test_a_cloud_acts_at_once_and_a_limit_with_a_lag():
    home = ordered(Orders(), inverter=[{"lag_s": 2}], sun=1)
    home.step(100)
    home.devices["inverter1"].converter.orders = Orders(limit_kw=3)
    home.step(2)
    assert home.p_kw == pytest.approx(3 + 2 / math.e)
    home.sun = 0.2
    home.step(0.1)
    assert home.p_kw == pytest.approx(1)


@pytest.mark.parametrize(("q_first", "expected"), [(True, (4, -3)), (False, (5, 0))])
def test_p_and_q_share_the_apparent_power(q_first, expected):
    home = ordered(Orders(q_kvar=-3, q_first=q_first), inverter=[{}], sun=1)
    home.step(60)
    assert (home.p_kw, home.q_kvar) == pytest.approx(expected)


def test_a_hybrid_can_harvest_beyond_its_ac_rating_until_its_battery_is_full():
    charging = Orders(battery_low_kw=-3, battery_high_kw=-3)
    home = ordered(charging, inverter=[{"pv_kw": 10, "storage": {"soc": 0.9}}], sun=1)
    home.step(60)
    assert (home.pv_kw, home.p_kw) == pytest.approx((8, 5))
    home.step(3600)
    assert (home.pv_kw, home.p_kw, home.stored_kwh) == pytest.approx((5, 5, 10))


def test_noise_has_its_stated_size_and_repeats_with_the_seed():
    def readings():
        bench = Bench(meter={"noise_kw": 0.05}, phases=3, load_kw=1, seed=4)
        return [bench.meter.read().p_kw for _ in range(400)]

    first = readings()
    assert math.sqrt(sum((kw + 1) ** 2 for kw in first) / 400) == pytest.approx(0.05, rel=0.15)
    assert readings() == first


def test_a_meter_can_read_zero_only_while_the_pv_sleeps():
    bench = Bench(inverter=[{}], meter={"faults": {"reads_zero_at_night": True}}, load_kw=1)
    assert bench.meter.read().p_kw == pytest.approx(4)
    bench.home.sun = 0
    bench.wait(1)
    assert (bench.meter.read().p_kw, bench.home.p_kw) == (0, -1)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"inverter": [{"unit": 1}], "battery": [{"unit": 1}]}, "already has unit 1"),
        ({"inverter": [{"name": "a"}], "battery": [{"name": "a"}]}, "two devices have this name"),
        ({"inverter": [{"phase": "B"}]}, "no phase B"),
        ({"inverter": [{"profile": "eastron-sdm630"}]}, r"no \[inverter\] table"),
    ],
)
def test_an_impossible_home_is_refused(spec, message):
    with pytest.raises(InputError, match=message):
        Home(HomeSpec(**spec))
