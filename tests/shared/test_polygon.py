import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from gridfence_shared.polygon import HalfPlane, Polygon

KITE = [(-2.0, -1.0), (4.5, -1.0), (3.5, 1.0), (-2.0, 1.0)]
watts = st.integers(-9000, 9000).map(lambda w: w / 1000)
points = st.tuples(watts, watts)
clouds = st.lists(points, min_size=1, max_size=12)


def is_a_blend_of(cloud, point):
    """An independent membership test: is the point a convex combination of the cloud?"""
    blend = np.vstack([np.transpose(cloud), np.ones(len(cloud))])
    return linprog(np.zeros(len(cloud)), A_eq=blend, b_eq=[*point, 1]).success


@given(clouds, points)
def test_half_planes_and_distance_agree_with_a_linear_programme(cloud, point):
    polygon = Polygon.hull(cloud)
    inside = is_a_blend_of(cloud, point)
    assert polygon.contains(point, 1e-7) == inside
    assert all(plane.excess(point) <= 1e-9 for plane in polygon.half_planes()) == inside


@given(clouds, points)
def test_the_nearest_point_is_the_projection(cloud, point):
    foot = Polygon.hull(cloud).nearest(point)
    assert is_a_blend_of(cloud, foot)
    assert np.max(np.subtract(cloud, foot) @ np.subtract(point, foot)) <= 1e-9


@given(clouds, clouds, points)
def test_an_intersection_holds_exactly_the_points_in_both(first, second, point):
    a, b = Polygon.hull(first), Polygon.hull(second)
    both = a.intersection(b)
    for probe in [point, *first, *second]:
        assert (both is not None and both.contains(probe, 1e-7)) == (a.contains(probe) and b.contains(probe))


@given(clouds)
def test_every_hull_passes_its_own_check(cloud):
    polygon = Polygon.hull(cloud)
    assert Polygon.checked(polygon.vertices) == polygon


def test_slices_give_the_power_that_is_safe_over_a_range_of_reactive_power():
    kite = Polygon.checked(KITE)
    assert kite.p_range_at(0.0) == pytest.approx((-2.0, 4.0))
    assert kite.p_range_over(-1.0, 0.5) == pytest.approx((-2.0, 3.75))
    assert kite.p_range_at(1.1) is None
    assert kite.clip([HalfPlane(1, 0, -3)]) is None


@pytest.mark.parametrize(
    ("ring", "cause"),
    [
        (KITE[::-1], "clockwise"),
        ([(0, 0), (4, 0), (1, 1), (0, 4)], "not convex"),
        ([(0, 0), (2, 2), (2, 0), (0, 2)], "not convex"),
        ([(math.cos(k * 0.8 * math.pi), math.sin(k * 0.8 * math.pi)) for k in range(5)], "not convex"),
        (KITE + KITE, "not convex"),
        ([(0, 0), (math.nan, 1), (1, 1)], "finite"),
    ],
)
def test_a_ring_that_is_no_envelope_is_refused(ring, cause):
    with pytest.raises(ValueError, match=cause):
        Polygon.checked(ring)


def test_a_closed_ring_and_a_dent_from_rounding_are_accepted():
    assert Polygon.checked([*KITE, KITE[0]]) == Polygon.checked(KITE)
    assert Polygon.checked([KITE[0], (1.0, -0.9996), *KITE[1:]]) == Polygon.checked(KITE)
