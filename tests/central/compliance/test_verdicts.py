import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from gridfence_central.compliance import Allowance, Verdict, judge
from gridfence_central.settings import ComplianceSettings
from gridfence_central.store.schema import FOREVER
from gridfence_shared.polygon import Polygon
from tests.support.fleet import MINUTE, NOON, RULES, box

EXACT = ComplianceSettings(tolerance_kva=1e-6, tolerance_share=0, grace_s=0)
SLOPING = Polygon.hull([(-2, -1), (4.5, -1), (3.5, 1), (-2, 1)])


def timeline(*polygons, fallback_kw=1.0, issued_at=NOON):
    """Half-hours from noon, and then the fallback."""
    starts = [NOON + 30 * MINUTE * index for index in range(len(polygons) + 1)]
    envelopes = [
        Allowance(s, s + 30 * MINUTE, issued_at, p.p_range_kw[1], p)
        for s, p in zip(starts, polygons, strict=False)
    ]
    return [*envelopes, Allowance(starts[-1], FOREVER, issued_at, fallback_kw, None)]


def judged(start_min, end_min, p_kw, q_kvar, allowances, rules=RULES):
    return judge(NOON + start_min * MINUTE, NOON + end_min * MINUTE, p_kw, q_kvar, allowances, rules)


@pytest.mark.parametrize(
    ("p_kw", "q_kvar", "verdict", "excess_kw"),
    [
        pytest.param(4.4, -1, "compliant", 0, id="export that absorbs reactive power"),
        pytest.param(4.4, 1, "breach", 0.9, id="the same export while injecting it"),
        pytest.param(4.4, None, "compliant", 0, id="a meter with no Q gets the benefit of the doubt"),
        pytest.param(5.0, None, "breach", 0.5, id="but not beyond the furthest vertex"),
        pytest.param(4.67, -1, "compliant", 0, id="within 4% of the limit"),
        pytest.param(4.69, -1, "breach", 0.19, id="past the tolerance the whole excess counts"),
        pytest.param(1, 3, "breach", 0, id="reactive power alone"),
        pytest.param(-8, -2.6, "unavoidable", 6, id="an oven and an air conditioner"),
        pytest.param(-0.5, -4, "breach", 0, id="no household draws that reactive power"),
        pytest.param(0.5, -1.5, "breach", 0, id="a site that exports could have done otherwise"),
    ],
)
def test_a_reading_is_judged_by_where_it_lies(p_kw, q_kvar, verdict, excess_kw):
    found = judged(5, 6, p_kw, q_kvar, timeline(SLOPING))

    assert (found.verdict, found.excess_kw) == (verdict, pytest.approx(excess_kw))


def test_a_zero_limit_still_allows_the_meter_its_noise():
    assert [judged(5, 6, p_kw, 0, timeline(box(0))).verdict for p_kw in (0.09, 0.11)] == [
        "compliant",
        "breach",
    ]


def test_with_no_envelope_only_export_is_limited_and_the_site_is_on_fallback():
    verdicts = [judged(40, 41, p_kw, -9, timeline(box(5))).verdict for p_kw in (1.0, -30, 1.2)]

    assert verdicts == ["fallback", "fallback", "breach"]


@pytest.mark.parametrize("allowances", [[], timeline(box(9))])
def test_before_any_schedule_the_default_limit_applies(allowances):
    assert [judged(-5, -4, p_kw, 0, allowances).verdict for p_kw in (1.5, 2)] == ["fallback", "breach"]


def test_a_first_schedule_does_not_bind_before_it_was_issued():
    late = timeline(box(0), issued_at=NOON + 10 * MINUTE)

    assert [judged(start, start + 1, 1.4, 0, late).verdict for start in (5, 11)] == ["compliant", "breach"]
    assert judged(5, 6, 3, 0, late).excess_kw == 1.5


def test_a_site_has_the_grace_period_to_come_down_and_no_longer():
    falling = timeline(box(10), box(2))

    assert judged(30, 30.5, 10, 0, falling).verdict == "compliant"
    assert judged(30, 31, 6, 0, falling).verdict == "compliant"
    assert judged(30, 31, 7, 0, falling).excess_kw == pytest.approx(1)
    assert judged(30.5, 31, 3, 0, falling).excess_kw == pytest.approx(1)


def test_there_is_no_grace_for_going_up_early():
    assert judged(29.5, 30, 10, 0, timeline(box(2), box(10))).excess_kw == 8


def test_a_window_that_runs_into_the_fallback_is_held_to_the_mean_of_both_limits():
    assert judged(20, 40, 3.5, 0, timeline(box(5)), EXACT).excess_kw == pytest.approx(0.5)


points = st.tuples(st.integers(-8, 8), st.integers(-8, 8))
polygons = st.lists(points, min_size=1, max_size=6).map(Polygon.hull)


@given(polygons, polygons, st.integers(1, 29), points)
def test_a_window_across_two_envelopes_complies_just_when_some_pair_of_points_has_its_mean(
    a, b, minutes, point
):
    share = minutes / 30
    mix = np.hstack([share * np.array(a.vertices).T, (1 - share) * np.array(b.vertices).T])
    of_a = [1.0] * len(a.vertices) + [0.0] * len(b.vertices)
    possible = linprog(
        np.zeros(len(of_a)), A_eq=[*mix, of_a, 1 - np.array(of_a)], b_eq=[*point, 1, 1]
    ).success

    assert (
        judged(30 - minutes, 60 - minutes, *point, timeline(a, b), EXACT).verdict is Verdict.COMPLIANT
    ) == possible
