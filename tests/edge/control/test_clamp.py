import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridfence_edge.control.clamp import clamp
from gridfence_edge.control.dispatch import budgets, real_commands, share_reactive
from gridfence_edge.control.plant import Plant, Unit
from gridfence_shared.polygon import HalfPlane, Polygon

WEDGE = Polygon.checked([(-3, -2), (4, -2), (2, 0), (0, 1), (-3, 1)])


def pv(sun_kw, kvar=0.0, rated_kw=8.0, **keys):
    keys = {"measured_kw": sun_kw, "wish_kw": sun_kw} | keys
    limits = {"ceiling_kw": rated_kw, "rated_kva": rated_kw, "inject_kvar": kvar, "absorb_kvar": kvar}
    return Unit("pv", False, low_kw=0.0, high_kw=sun_kw, **limits, **keys)


def battery(wish_kw=0.0, power_kw=2.0, **keys):
    keys = {"measured_kw": wish_kw} | keys
    limits = {"low_kw": -power_kw, "high_kw": power_kw, "ceiling_kw": power_kw, "rated_kva": power_kw}
    return Unit("battery", True, wish_kw=wish_kw, **limits, **keys)


def commands(plant, export_kw, pv_cap_kw=math.inf):
    target = clamp(plant, Polygon.box(-50, export_kw, -50, 50), [])
    return real_commands(plant, target, share_reactive(plant, target), budgets(plant, export_kw), pv_cap_kw)


@pytest.mark.parametrize(
    ("sun_kw", "point", "powers_kw"),
    [
        (1.5, (1.5, 0), [1.5, 0]),
        (3.0, (3.0, -1), [3.0, 0]),
        (5.0, (4.0, -2), [5.0, -1]),
        (7.0, (4.0, -2), [6.0, -2]),
    ],
)
def test_reactive_power_goes_first_then_the_battery_and_curtailment_last(sun_kw, point, powers_kw):
    target = clamp(Plant((pv(sun_kw, kvar=3), battery())), WEDGE, [])
    assert target.point == pytest.approx(point)
    assert target.powers_kw == pytest.approx(powers_kw)


def test_without_reactive_control_the_slice_at_the_loads_own_q_decides():
    assert clamp(Plant((pv(6),), rest=(-0.5, -0.7)), WEDGE, []).point == pytest.approx((2.7, -0.7))


def test_an_inverter_at_its_rating_gives_up_real_power_for_the_reactive_power_that_buys_more():
    p_kw, q_kvar = clamp(Plant((pv(4, kvar=4, rated_kw=4),)), WEDGE, []).point
    assert math.hypot(p_kw, q_kvar) <= 4
    assert p_kw == pytest.approx(1 + math.sqrt(7), abs=0.08)  # Where P + Q = 2 meets the circle.


def test_curtailment_for_a_price_is_given_up_before_the_battery_is_spent_on_an_import_limit():
    plant = Plant((pv(2, wish_kw=0.0), battery()), rest=(-6, 0))
    assert clamp(plant, WEDGE, []).powers_kw == pytest.approx([2, 1])


def test_demand_that_nothing_can_offset_is_a_shortfall_with_everything_helping():
    target = clamp(Plant((pv(1), battery()), rest=(-9, 0)), WEDGE, [])
    assert (*target.powers_kw, target.shortfall_kva) == pytest.approx((1, 2, 3), abs=1e-5)


@pytest.mark.parametrize("vertices", [[(0, 0)], [(-1, 0), (0, 0)]])
def test_a_point_or_a_segment_that_q_cannot_reach_still_limits_p(vertices):
    target = clamp(Plant((pv(5),), rest=(-1, -0.3)), Polygon.checked(vertices), [])
    assert (*target.point, target.shortfall_kva) == pytest.approx((0, -0.3, 0.3), abs=1e-5)


def test_a_margin_that_cannot_be_had_in_full_is_taken_as_far_as_it_goes():
    target = clamp(Plant((pv(5), battery()), rest=(-0.5, 0)), WEDGE, [HalfPlane(1, 0, -9)])
    assert (*target.powers_kw, target.shortfall_kva) == pytest.approx((0, -2, 0))


def test_a_hybrid_stores_the_sun_that_its_ac_side_cannot_pass():
    plant = Plant((pv(6.5, rated_kw=5, partner=1), battery(wish_kw=2, partner=0)))
    assert clamp(plant, Polygon.box(-9, 9, -1, 1), []).powers_kw == pytest.approx([6.5, -1.5])


def tenths(low, high):
    return st.integers(round(10 * low), round(10 * high)).map(lambda number: number / 10)


@settings(max_examples=150)
@given(
    st.lists(st.tuples(tenths(-5, 6), tenths(-3, 3)), min_size=1, max_size=7),
    st.tuples(tenths(0, 8), tenths(0, 4), tenths(-2, 2), tenths(-7, 0), tenths(-2, 1)),
)
def test_the_clamp_is_as_close_and_curtails_as_little_as_a_search_of_every_dispatch(corners, state):
    sun_kw, kvar, wish_kw, *rest = state
    polygon, plant = Polygon.hull(corners), Plant((pv(sun_kw, kvar), battery(wish_kw)), tuple(rest))
    target = clamp(plant, polygon, [])

    assert sum(target.powers_kw) + rest[0] == pytest.approx(target.point[0], abs=1e-5)
    assert sum(share_reactive(plant, target)) + rest[1] == pytest.approx(target.point[1], abs=1e-5)
    assert polygon.distance_kva(target.point) == pytest.approx(target.shortfall_kva, abs=1e-3)

    # The clamp inscribes chords in the rating's circle, so the search is given a slightly smaller one.
    pvs, batteries, shares = np.meshgrid(
        np.linspace(0, sun_kw, 21), np.linspace(-2, 2, 21), np.linspace(-1, 1, 21)
    )
    pvs = np.minimum(pvs, 7.7)
    p, q = rest[0] + pvs + batteries, rest[1] + shares * np.minimum(kvar, np.sqrt(7.7**2 - pvs**2)) * 0.85
    outside = np.max([a * p + b * q - bound for a, b, bound in polygon.half_planes()], axis=0)
    best = np.unravel_index(outside.argmin(), outside.shape)
    assert target.shortfall_kva <= polygon.distance_kva((p[best], q[best])) + 1e-5
    if (outside <= 0).any():
        assert target.powers_kw[0] >= pvs[outside <= 0].max() - 1e-5


def test_under_cloud_the_limits_add_up_to_no_more_than_the_room():
    limits_kw = commands(Plant((pv(0.5), pv(1.0)), rest=(-1, 0)), export_kw=3)
    assert sum(limits_kw) == pytest.approx(4)
    assert limits_kw[0] > 0.5
    assert limits_kw[1] > 1.0


def test_a_shaded_inverter_keeps_no_room_that_the_other_could_use():
    assert commands(Plant((pv(0.0), pv(7.0))), export_kw=3) == pytest.approx([0, 3])


def test_pv_may_use_the_room_that_a_battery_makes_only_once_it_is_charging():
    assert commands(Plant((pv(5), battery(measured_kw=0.0))), export_kw=3) == pytest.approx([3, -2])
    assert commands(Plant((pv(5), battery(measured_kw=-2.0))), export_kw=3) == pytest.approx([5, -2])


def test_a_battery_goes_on_absorbing_until_the_inverter_has_really_come_down():
    plant = Plant((pv(5, wish_kw=0.0), battery(measured_kw=-2.0)))
    assert commands(plant, export_kw=3, pv_cap_kw=0) == pytest.approx([0, -2])


def test_an_inverter_that_has_nearly_obeyed_still_makes_up_for_one_that_has_not():
    deaf, willing = pv(4, lagging=True), pv(4, measured_kw=0.2, lagging=True)
    assert commands(Plant((deaf, willing)), export_kw=4.5) == pytest.approx([2.25, 0.5])


def test_single_phase_inverters_are_each_held_to_their_own_phase():
    plant = Plant((pv(5, phase=0), pv(5, phase=1)), rest=(-3, 0), rest_phases_kw=(0, -2, -1))
    assert commands(plant, export_kw=6) == pytest.approx([2, 4])
