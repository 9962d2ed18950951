"""What the approaches find on a weak street, against what must be so."""

import pytest

from gridfence_central.allocation import Allocator, network_optimum
from gridfence_central.allocation.geometry import as_polygons
from gridfence_central.study import load_case, load_study
from gridfence_simulators.assessment import assess
from gridfence_simulators.assessment.jobs import PaperJob
from gridfence_simulators.assessment.settings import APPROACHES
from tests.support.assessment import PER_DAY, conditions_of, write_weak_street


def results_of(path, *overrides):
    return assess(load_study(path, overrides), workers=1).as_json()


@pytest.fixture(scope="module")
def results(weak_street):
    return results_of(weak_street)


@pytest.fixture(scope="module")
def found(results):
    return results["approaches"]


def test_secure_envelopes_break_nothing_where_a_generous_fixed_limit_does(found):
    assert list(found) == list(APPROACHES)
    assert found["secure"]["voltage_violations"] == found["secure"]["outside_intervals"] == 0
    assert 1.02 < found["secure"]["v_max_pu"] <= found["secure"]["worst_case"]["v_max_pu"] <= 1.05
    assert found["fixed"]["over_voltages"] > 1
    assert found["fixed"]["v_max_pu"] > 1.06


def test_limits_that_need_everyone_to_export_at_once_are_shown_to_be_unsafe(found):
    assert found["dynamic-p"]["worst_case"]["v_max_pu"] > 1.055


def test_full_control_costs_least_and_any_equipment_costs_less_than_none(results, found):
    nothing = results["runs"][0]["without_der"]
    assert found["central"]["total_cost"] < found["secure"]["total_cost"] < nothing["total_cost"]
    assert found["central"]["v_max_pu"] == pytest.approx(1.05, abs=0.005)


def test_with_nothing_installed_the_bill_is_demand_at_the_tariff(weak_street, results):
    outlook = conditions_of(weak_street).outlook
    bill = outlook.buy @ outlook.demand_kva.real.sum(axis=1) * outlook.hours
    assert results["runs"][0]["without_der"]["operating_cost"] == pytest.approx(bill, rel=0.02)


def test_investment_is_one_days_share_of_the_annuity(found):
    each = found["secure"]
    price = 1000 * each["installed_pv_kw"] + 200 * each["installed_battery_kw"]
    price += 600 * each["installed_battery_kwh"]
    assert each["capital_cost"] == pytest.approx(price, rel=1e-5)
    assert each["investment_cost"] == pytest.approx(price * 0.0802426 / 365, rel=1e-5)


def test_the_papers_obligation_to_export_at_night_is_counted_with_its_shortfall(found):
    assert found["paper-equal"]["obliged_night_intervals"] >= PER_DAY / 2
    assert found["paper-equal"]["shortfall_kwh"] > 50
    assert found["secure"]["obliged_intervals"] == found["secure"]["shortfall_kwh"] == 0


def test_under_wider_draws_only_the_clamp_keeps_sites_within_their_export_limits(found):
    wider = found["secure"]["wider"]
    assert wider["clamp_off"]["over_export_intervals"] > 0.5
    assert wider["clamp_on"]["over_export_intervals"] == wider["clamp_on"]["over_voltages"] == 0


def test_sites_that_can_reach_the_network_optimum_export_just_that_with_or_without_central_control(
    weak_street,
):
    changes = [
        "participants.sites=['home1','home2','home3']",
        "assessment.approaches=central,paper-equal,paper-inverse-sensitivity",
        "assessment.objective=throughput",
        "assessment.wide_scenarios=0",
        "assessment.equipment={max_pv_kw=300,max_battery_kw=300,max_battery_kwh=900,shortfall_per_kwh=50}",
    ]
    case = load_case(load_study(weak_street, changes))
    optimum_kwh = network_optimum(case, case.forecast(case.window())).real.sum() * 24 / PER_DAY

    for each in results_of(weak_street, *changes)["approaches"].values():
        assert each["exported_kwh"] - each["imported_kwh"] == pytest.approx(optimum_kwh, rel=2e-3)


def test_the_papers_optimum_counts_on_no_more_import_than_a_site_has_demand_for(weak_street):
    same_phase = "participants.sites=['home1','home4']", "participants.site.home1.weight=2"
    conditions = conditions_of(weak_street, *same_phase, "network.max_loading=0.2")
    case, forecast = conditions.case, conditions.forecast
    assert network_optimum(case, forecast).real[:, 1].max() < -3

    (envelopes,) = PaperJob(case, forecast, ("equal",)).run()

    most_kw = envelopes.rings[:, 1].real.max(axis=1)
    assert most_kw == pytest.approx(-conditions.outlook.demand_kva[:, 1].real, abs=1e-3)


def test_each_level_of_participation_is_run_under_each_objective(weak_street):
    runs = results_of(
        weak_street,
        "assessment={approaches='secure',objective='cost,throughput',participation=[0.5,1],scenarios=5}",
        "participants.reactive=false",
    )["runs"]

    assert [(run["sites"], run["objective"], run["reactive"]) for run in runs] == [
        (sites, objective, False) for sites in (3, 6) for objective in ("cost", "throughput")
    ]
    frugal, greedy, crowded, _ = (run["approaches"]["secure"] for run in runs)
    assert greedy["exported_kwh"] > frugal["exported_kwh"]
    assert greedy["total_cost"] > frugal["total_cost"]
    assert crowded["export_room_kwh"] / 6 < frugal["export_room_kwh"] / 3


def test_where_central_covers_representative_days_everyone_is_also_compared_on_them(tmp_path):
    path = write_weak_street(tmp_path, clearness=(1.0, 0.4, 1.0, 1.0, 0.4))
    changes = "time.intervals=40", "assessment.representative_days=2", "assessment.approaches=central,fixed"

    (run,) = results_of(path, *changes, "assessment.wide_scenarios=0")["runs"]

    assert [day["weight"] for day in run["representative_days"]] == [3, 2]
    assert [each["covers"] for each in run["approaches"].values()] == [
        "representative days",
        "every interval",
    ]
    sampled = run["on_representative_days"]
    assert sampled["central"] == run["approaches"]["central"]
    assert sampled["fixed"]["exported_kwh"] == pytest.approx(
        run["approaches"]["fixed"]["exported_kwh"], rel=0.02
    )


def test_a_period_that_ends_part_way_through_a_day_is_covered_to_its_end(tmp_path):
    path = write_weak_street(tmp_path, clearness=(1.0, 1.0))
    figures = results_of(path, "time.intervals=12", "assessment.approaches=fixed")["approaches"]["fixed"]
    assert figures["export_room_kwh"] == 12 * 3 * 4 * 12
    assert figures["outside_intervals"] == 0


def test_a_study_with_only_a_feeder_is_given_a_clear_day_and_says_so(weak_street):
    bare = weak_street.with_name("bare.toml")
    bare.write_text('[network]\nfeeder = "master.dss"\n[time]\nintervals = 1\ninterval_minutes = 180\n')

    results = results_of(bare, "assessment.approaches=secure", "assessment.scenarios=5")

    assert results["intervals"] == 8
    assert results["approaches"]["secure"]["installed_pv_kw"] > 10
    assert ["no sun" in results["notes"][0], "no solar table" in results["notes"][1]] == [True, True]


@pytest.mark.parametrize("changes", [[], ["participants.reactive=false"], ["participants.max_export_kw=3"]])
def test_both_regularisers_from_one_optimum_are_what_allocate_gives_for_each(weak_street, changes):
    conditions, rules = conditions_of(weak_street, *changes), ("equal", "inverse-sensitivity")
    case, forecast = conditions.case, conditions.forecast
    for rule, envelopes in zip(rules, PaperJob(case, forecast, rules).run(), strict=True):
        alone = case.with_study(case.study.changed("allocation.method=paper", f"allocation.shares={rule}"))
        polygons = [each.polygons for each in Allocator(alone).allocate(forecast).intervals]
        assert [as_polygons(rings) for rings in envelopes.rings] == polygons
