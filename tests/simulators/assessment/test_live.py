"""The live approach, with central's own allocator in the loop."""

import csv
import json

import pytest

from gridfence_central.study import load_study
from gridfence_simulators.assessment import assess
from gridfence_simulators.assessment.report import write_assessment
from gridfence_simulators.assessment.settings import read_settings
from tests.support.assessment import write_weak_street

FAIR = "allocation.objective=fair"


def assessed(path, *overrides):
    return assess(load_study(path, [FAIR, "assessment.live_scenarios=2", *overrides]), workers=1)


@pytest.fixture(scope="module")
def assessment(weak_street):
    return assessed(weak_street, "assessment.approaches=secure,live")


def test_live_is_a_default_only_where_the_study_turns_leases_on(weak_street):
    def approaches(*overrides):
        return read_settings(load_study(weak_street, overrides)).approaches

    assert "live" not in approaches()
    assert set(approaches("live.enabled=true")) == {"live", *approaches()}
    assert approaches("live.enabled=true", "assessment.approaches=fixed") == ("fixed",)


def test_leases_host_more_within_the_limits_and_their_corners_keep_the_short_term_ones(assessment):
    results = assessment.as_json()
    live, secure = results["approaches"]["live"], results["approaches"]["secure"]

    assert live["installed_pv_kw"] > 1.05 * secure["installed_pv_kw"]
    assert live["exported_kwh"] > 1.1 * secure["exported_kwh"]
    assert secure["v_max_pu"] < live["v_max_pu"] <= 1.0505
    assert live["outside_intervals"] == 0
    assert results["short_term_limits"] == {"v_min_pu": 0.91, "v_max_pu": 1.09, "max_loading": 1.4}
    assert 1.051 < live["worst_case"]["v_max_pu"] <= 1.0901


def test_with_no_short_term_margin_no_corner_passes_the_normal_limits(weak_street, assessment):
    tight = "live.short_term_pu=0", "live.short_term_loading=1"

    live = assessed(weak_street, "assessment.approaches=live", *tight).as_json()["approaches"]["live"]

    assert live["worst_case"]["v_max_pu"] <= 1.0501
    assert live["exported_kwh"] < 0.95 * assessment.as_json()["approaches"]["live"]["exported_kwh"]


def test_the_report_and_tables_set_live_beside_secure(assessment, tmp_path):
    write_assessment(assessment, tmp_path)

    page = (tmp_path / "report.html").read_text()
    assert "Live envelopes give " in page
    assert "in 2 scenarios of each interval" in page
    assert "short-term limits: 0.91 to 1.09 pu, and 140% of a rating" in page
    with (tmp_path / "approaches.csv").open() as file:
        assert [row["approach"] for row in csv.DictReader(file)] == ["secure", "live"]


def test_live_alone_leads_the_report_and_covers_the_representative_days(tmp_path):
    path = write_weak_street(tmp_path, clearness=(1.0, 0.2, 1.0))
    overrides = "time.intervals=24", "assessment.representative_days=2", "assessment.approaches=live"

    write_assessment(assessed(path, *overrides), tmp_path)

    (live,) = json.loads((tmp_path / "results.json").read_text())["approaches"].values()
    page = (tmp_path / "report.html").read_text()
    assert live["covers"] == "representative days"
    assert live["exported_kwh"] > 0
    assert "With live envelopes, 4 participating sites" in page
    assert "Estimated from 2 representative days" in page


def test_the_report_names_the_approaches_that_ignore_a_least_power_factor(weak_street):
    def notes(approaches):
        overrides = f"assessment.approaches={approaches}", "participants.min_power_factor=0.95"
        return " ".join(assessed(weak_street, *overrides).as_json()["notes"])

    assert "do not keep to the least power factor" in notes("paper-equal")
    assert "power factor" not in notes("live")
