"""Envelopes that follow what gateways report of their reactive power, and a least power factor."""

import pickle
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from gridfence_central.allocation import Allocator, verify
from gridfence_central.allocation.terms import unbounded_terms
from gridfence_central.study.sites import choose_sites
from gridfence_shared.errors import InputError
from gridfence_shared.messages import ReactiveRange
from gridfence_shared.polygon import Polygon
from tests.support.feeders import flow_at, random_corners, street, street_case

NOW = datetime(2024, 1, 1, tzinfo=UTC)
NONE = ReactiveRange(steered=False)
WEAK = street(12, span_m=90, kw=0.5)
CORE = Polygon.box(-0.65, 0, -0.65 * 0.3286, 0)
DEMAND_KVAR = CORE.q_range_kvar[0]


def steered(min_kvar, max_kvar):
    return ReactiveRange(min_kvar=min_kvar, max_kvar=max_kvar, steered=True)


def volt_var(min_kvar, max_kvar=0.0):
    return ReactiveRange(min_kvar=min_kvar, max_kvar=max_kvar, steered=False)


def reporting(case, report, every=1):
    return case.with_reactive_reports(dict.fromkeys(case.sites.names[::every], report))


def allocate(case, reserved=None):
    return Allocator(case).allocate(case.forecast(case.window()), reserved=reserved)


def terms_of(case):
    return unbounded_terms(case, case.forecast(case.window()).demand_kva[0])


def assert_safe_and_holds_demand(case, interval):
    assert interval.certificate.certified
    assert all(polygon.contains(vertex) for polygon in interval.polygons for vertex in CORE.vertices)
    flow = flow_at(case, random_corners(interval.polygons, 1500))
    assert flow.voltage_pu.max() <= 1.05 + 2e-5
    assert flow.voltage_pu.min() >= 0.95 - 2e-5
    assert flow.max_loading.max() <= 1 + 2e-4


def assert_keeps_power_factor(polygons, factor):
    for p_kw, q_kvar in (vertex for polygon in polygons for vertex in polygon.vertices):
        is_demand = DEMAND_KVAR - 1e-3 <= q_kvar <= 1e-3
        assert is_demand or abs(q_kvar) <= np.tan(np.arccos(factor)) * abs(p_kw) + 1e-3


@pytest.fixture
def case(tmp_path):
    return street_case(tmp_path, script=WEAK)


def test_sites_that_report_no_reactive_power_get_their_export_at_none(case, tmp_path):
    before, after = allocate(case), allocate(reporting(case, NONE))

    assert after.unity_export_kw == pytest.approx(after.export_kw)
    assert after.unity_export_kw.sum() > 1.3 * before.unity_export_kw.sum()
    assert after == allocate(street_case(tmp_path, "participants.reactive=false", script=WEAK))


def test_on_a_mixed_street_only_the_sites_that_report_lose_their_slant(case):
    before, after = allocate(case), allocate(reporting(case, NONE, every=2))

    assert after.unity_export_kw[0, ::2] == pytest.approx(after.export_kw[0, ::2])
    assert after.unity_export_kw[0, ::2].sum() > 1.3 * before.unity_export_kw[0, ::2].sum()
    assert after.export_kw[0, 1::2].sum() > 1.2 * after.unity_export_kw[0, 1::2].sum()
    assert_safe_and_holds_demand(case, after.intervals[0])


@pytest.mark.parametrize("method", ["secure", "paper"])
def test_an_envelope_relies_on_no_more_than_the_devices_have_proved(tmp_path, method):
    case = street_case(tmp_path, f"allocation.method={method}", script=WEAK)

    def q_range(case):
        ends = np.array([polygon.q_range_kvar for polygon in allocate(case).intervals[0].polygons])
        return ends.min(), ends.max()

    least_kvar, most_kvar = q_range(reporting(case, steered(-1.0, 0.5)))
    assert q_range(case)[0] < -2
    assert least_kvar == pytest.approx(-1.0, abs=1e-3)
    assert most_kvar <= 0.5 + DEMAND_KVAR + 1e-3  # The devices must first cancel the home's own load.


@pytest.mark.parametrize(
    ("overrides", "report", "is_steered", "q_range"),
    [
        ([], steered(-6, 2), True, (-6, 2 + DEMAND_KVAR)),
        ([], steered(-1e6, 1e6), True, (-10, 10)),
        ([], steered(-0.05, 0.05), False, (DEMAND_KVAR, 0)),
        ([], volt_var(-2, 1), False, (-2 + DEMAND_KVAR, 1)),
        (["participants.max_kvar=1.5"], steered(-6, 1), True, (-1.5, 1 + DEMAND_KVAR)),
        (["participants.site.HOME1.max_kvar=1.5"], volt_var(-2, 2), False, (-1.5, 1.5)),
        (["participants.reactive=true"], NONE, True, (-4.4, 4.4)),
        (["participants.reactive=true"], steered(-1, 1), True, (-1, 1 + DEMAND_KVAR)),
        (["participants.site.home1.reactive=false"], steered(-6, 6), False, (DEMAND_KVAR, 0)),
        (["participants.reactive=false"], volt_var(-2), False, (-2 + DEMAND_KVAR, 0)),
        (["participants.min_power_factor=0.8"], steered(-6, 2), True, (-3, 2 + DEMAND_KVAR)),
        (["participants.min_power_factor=1"], volt_var(-2), False, (-2 + DEMAND_KVAR, 0)),
    ],
)
def test_terms_follow_a_report_unless_the_study_says_otherwise(
    tmp_path, overrides, report, is_steered, q_range
):
    case = street_case(tmp_path, *overrides, script=WEAK).with_reactive_reports({"Home1": report})

    terms = terms_of(case)

    assert terms.reactive[0] == is_steered
    assert np.array(terms.q_range_at(np.full(12, 4.0)))[:, 0] == pytest.approx(q_range, abs=1e-3)


def test_reports_outlast_a_change_of_study_or_sites_and_share_the_feeder(case):
    shaped = case.with_reactive_reports({"home3": NONE, "elsewhere": NONE})
    changed = shaped.with_study(case.study.changed("participants.sites=['home2', 'home3']"))
    widened = replace(changed, sites=choose_sites(case.study, case.feeder, ["home3", "home4"]))

    assert shaped.feeder is case.feeder
    assert terms_of(changed).reactive.tolist() == [True, False]
    assert terms_of(pickle.loads(pickle.dumps(widened))).reactive.tolist() == [False, True]
    assert terms_of(shaped.with_reactive_reports({})).reactive.all()


def test_a_volt_var_range_that_is_cheap_is_held_at_every_real_power(case):
    (interval,) = allocate(reporting(case, volt_var(-0.3, 0.1))).intervals

    for polygon in interval.polygons:
        assert polygon.p_range_over(DEMAND_KVAR - 0.299, 0.099) == pytest.approx(polygon.p_range_kw)
    assert not interval.certificate.flags
    assert_safe_and_holds_demand(case, interval)


def test_a_wide_volt_var_range_is_held_at_the_tip_and_leaves_most_of_the_export(case):
    allocation = allocate(reporting(case, volt_var(-2)))

    (interval,) = allocation.intervals
    exporters = [polygon for polygon in interval.polygons if polygon.p_range_kw[1] > 1.5]
    assert len(exporters) >= 3
    for polygon in exporters:
        assert polygon.p_range_over(DEMAND_KVAR - 1.99, 0)[1] == pytest.approx(polygon.p_range_kw[1])
    assert not all(polygon.contains((0, -2)) for polygon in exporters)
    assert allocation.unity_export_kw.sum() > 0.5 * allocate(reporting(case, NONE)).export_kw.sum()
    assert_safe_and_holds_demand(case, interval)


def test_a_wild_volt_var_range_is_cut_and_flagged_and_takes_no_ones_supply(case):
    (interval,) = allocate(reporting(case, volt_var(-1e6, 1e6))).intervals

    (flag,) = interval.certificate.flags
    assert flag.startswith("reactive range cut: ")
    assert min(polygon.p_range_kw[1] for polygon in interval.polygons) > 0.1
    assert_safe_and_holds_demand(case, interval)


@pytest.mark.parametrize("seed", range(10))
def test_any_mix_of_reports_is_safe_alone_and_beside_the_envelopes_that_it_replaces(tmp_path, seed):
    random = np.random.default_rng(seed)
    overrides = [
        f"allocation.objective={['fair', 'throughput', 'max-min'][seed % 3]}",
        f"allocation.import_weight={seed % 2}",
        f"participants.min_power_factor={random.choice([0, 0.9])}",
    ]
    case = street_case(tmp_path, *overrides, script=street(int(random.integers(6, 18)), seed, kw=0.5))
    kinds = [
        random.choice([steered, volt_var])(*random.integers(0, 4, 2) * [-1.0, 1.0]) for _ in case.sites.names
    ]
    shaped = case.with_reactive_reports(dict(zip(case.sites.names, kinds, strict=True)))
    old = allocate(case).intervals[0].polygons

    alone = allocate(shaped)
    beside = allocate(shaped, [{name: [each] for name, each in zip(case.sites.names, old, strict=True)}])

    assert_safe_and_holds_demand(case, alone.intervals[0])
    new = beside.intervals[0]
    either = [Polygon.hull([*a.vertices, *b.vertices]) for a, b in zip(old, new.polygons, strict=True)]
    assert all(polygon.contains(vertex, 1e-3) for polygon in new.polygons for vertex in CORE.vertices)
    assert flow_at(case, random_corners(either, 1500)).voltage_pu.max() <= 1.05 + 1e-4
    assert verify(shaped, alone.schedules(NOW)).passed
    assert verify(shaped, beside.schedules(NOW)).passed


@pytest.mark.parametrize("factor", [0.9, 0.97, 1.0])
def test_vertices_keep_the_least_power_factor_and_demand_is_exempt(tmp_path, factor):
    case = street_case(tmp_path, f"participants.min_power_factor={factor}", script=WEAK)

    (interval,) = allocate(case).intervals

    assert_keeps_power_factor(interval.polygons, factor)
    assert_safe_and_holds_demand(case, interval)
    assert any(each.endswith(", at the least power factor") for each in interval.binding)


def test_allocating_under_a_power_factor_beats_cutting_envelopes_to_it(case, tmp_path):
    limited = street_case(tmp_path, "participants.min_power_factor=0.98", script=WEAK)
    kvar = 20 * np.tan(np.arccos(0.98))
    cone = Polygon.hull([(0, 0), (0, DEMAND_KVAR), (20, -kvar), (20, kvar)])
    free = allocate(case)

    cut_kw = sum(polygon.intersection(cone).p_range_kw[1] for polygon in free.intervals[0].polygons)

    assert 1.1 * cut_kw < allocate(limited).export_kw.sum() < free.export_kw.sum()
    assert not any("power factor" in each for each in free.intervals[0].binding)


def test_verify_names_an_envelope_with_too_poor_a_power_factor(case, tmp_path):
    schedules = allocate(case).schedules(NOW)
    limited = street_case(tmp_path, "participants.site.home12.min_power_factor=0.99", script=WEAK)

    (breach,) = verify(limited, schedules).breaches

    assert breach.what.startswith("the envelope of home12 has a power factor of 0.")
    assert breach.what.endswith("under its least of 0.99")
    assert verify(limited, allocate(limited).schedules(NOW)).passed


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["participants.min_power_factor=1.2"], "participants.min_power_factor"),
        (["participants.site.home1.min_power_factor=0.9", "allocation.method=paper"], "cannot keep to"),
    ],
)
def test_a_power_factor_that_cannot_be_kept_is_refused(tmp_path, overrides, message):
    with pytest.raises(InputError, match=message):
        street_case(tmp_path, *overrides)
