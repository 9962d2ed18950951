from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from gridfence_central.csip import default_export_watts, limits_of
from gridfence_central.csip.settings import LimitSettings
from gridfence_shared.messages import Envelope, Schedule
from gridfence_shared.polygon import Polygon
from tests.support.fleet import MINUTE, NOON


def schedule(vertices, fallback_kw=None, start=NOON):
    envelope = Envelope(start=start, end=start + 30 * MINUTE, vertices=vertices)
    return Schedule(site="a", issued_at=NOON, envelopes=[envelope], fallback_export_kw=fallback_kw)


def limit_of(vertices, q_min_kvar, q_max_kvar):
    (limit,) = limits_of(schedule(vertices), LimitSettings(q_min_kvar=q_min_kvar, q_max_kvar=q_max_kvar))
    return limit.export_watts, limit.import_watts, limit.safe


TRAPEZIUM = [(-2, -1), (4.5, -1), (3.5, 1), (-2, 1)]


@pytest.mark.parametrize(
    ("q_range", "export_watts"), [((-1, 1), 3500), ((0, 0), 4000), ((-1, -0.5), 4250), ((0, 1 / 3), 3833)]
)
def test_the_worst_reactive_power_of_the_range_sets_the_limit(q_range, export_watts):
    assert limit_of(TRAPEZIUM, *q_range) == (export_watts, 2000, True)


def test_a_range_wider_than_the_envelope_gives_no_room_and_says_so():
    assert limit_of(TRAPEZIUM, -1.5, 0) == (0, 0, False)


def test_an_envelope_that_demands_import_cannot_be_expressed():
    assert limit_of([(-5, 0), (-1, 0)], 0, 0) == (0, 5000, False)


coordinates = st.integers(-8000, 8000).map(lambda watts: watts / 1000)


@given(
    points=st.lists(st.tuples(coordinates, coordinates), max_size=8),
    q_range=st.tuples(st.floats(-1, 0), st.floats(0, 1)),
)
def test_every_power_within_the_limits_is_in_the_envelope_and_two_watts_more_is_not(points, q_range):
    points = [*points, (0.1, 1), (-0.1, 1), (0.1, -1), (-0.1, -1)]
    export_watts, import_watts, safe = limit_of(Polygon.hull(points).vertices, *q_range)
    faces = ConvexHull(points).equations

    def fits(watts):
        return all((faces @ (watts / 1000, q_kvar, 1)).max() <= 1e-8 for q_kvar in q_range)

    assert safe
    assert [fits(w) for w in (-import_watts - 2, -import_watts, export_watts, export_watts + 2)] == [
        False,
        True,
        True,
        False,
    ]


def test_a_control_never_outlasts_its_envelope():
    late = schedule(TRAPEZIUM, start=NOON + timedelta(seconds=0.5))
    (limit,) = limits_of(late, LimitSettings(q_min_kvar=0, q_max_kvar=0))
    assert (limit.start, limit.end) == (NOON + timedelta(seconds=1), NOON + 30 * MINUTE)


@pytest.mark.parametrize(
    ("fallbacks_kw", "stated_kw", "watts"),
    [([1.5, 0.8], None, 800), ([1.5, None], None, 0), ([1.5, None], 1.0, 1000), ([0.5], 1.5, 500)],
)
def test_the_groups_default_is_safe_for_its_weakest_site(fallbacks_kw, stated_kw, watts):
    settings = LimitSettings(q_min_kvar=0, q_max_kvar=0, default_export_kw=stated_kw)
    assert default_export_watts([schedule(TRAPEZIUM, kw) for kw in fallbacks_kw], settings) == watts
