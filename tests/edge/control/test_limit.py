import pytest

from gridfence_edge.control.limit import (
    export_kw_at,
    fallback_export_kw,
    limit_in_force,
    unattended_export_kw,
)
from gridfence_shared.polygon import Polygon
from tests.support.gateway import at, box, schedule


def exports(plan, seconds, lead_s=4):
    limit = limit_in_force(plan, at(seconds), fallback_kw=1.5, lead_s=lead_s)
    return limit.polygon.p_range_kw[1], limit.aim.p_range_kw[1]


def test_the_fallback_applies_before_the_first_schedule_and_after_the_last_envelope():
    assert exports(None, 0) == (1.5, 1.5)
    assert exports(schedule(5), -100) == (1.5, 1.5)
    assert exports(schedule(5), 1800) == (1.5, 1.5)
    assert "run out" in limit_in_force(schedule(5), at(1800), 1.5, 4).reason


def test_a_tighter_envelope_is_aimed_at_early_and_a_looser_one_never():
    plan = schedule(5, 2, 4)
    assert [exports(plan, seconds) for seconds in (1795, 1797, 1800, 3599, 3600)] == [
        (5, 5),
        (5, 2),
        (2, 2),
        (2, 2),
        (4, 4),
    ]


def test_a_gap_ahead_is_a_tightening_to_the_fallback():
    first, _, third = schedule(5, 5, 5, each_s=2).envelopes
    gappy = schedule().model_copy(update={"envelopes": (first, third)})
    assert exports(gappy, 0, lead_s=5) == (5, 1.5)


def test_a_long_cycle_looks_past_a_short_envelope():
    assert exports(schedule(5, 0.5, 5, 5, each_s=20), 0, lead_s=63) == (5, 0.5)


def test_of_two_envelopes_that_share_nothing_the_aim_is_the_one_that_exports_less():
    assert exports(schedule(Polygon.box(3, 4, 0, 1), box(1)), 1799) == (4, 1)


@pytest.mark.parametrize(("stated", "expected"), [(None, 1.5), (0.0, 0.0), (3.0, 3.0)])
def test_a_schedules_fallback_replaces_the_sites_own(stated, expected):
    assert fallback_export_kw(schedule(5, fallback_export_kw=stated), 1.5) == expected


def test_an_unattended_site_must_suit_every_envelope_still_to_come():
    plan = schedule(0.2, 5, 1.0, 5)
    assert unattended_export_kw(plan, at(2000), 1.5) == 1.0
    assert unattended_export_kw(plan, at(6000), 1.5) == 1.5
    assert unattended_export_kw(plan, None, 1.5) == 0.2


def test_export_at_a_reactive_power_beyond_the_polygon_is_that_of_its_nearest_edge():
    wedge = Polygon.checked([(-2, -1), (4.5, -1), (3.5, 1), (-2, 1)])
    assert [export_kw_at(wedge, q_kvar) for q_kvar in (-5, 0, 5)] == pytest.approx([4.5, 4, 3.5])
