"""`gridfence assess`, as a planner runs it."""

import csv
import json
import re

import pytest

from gridfence_central.study import load_study
from gridfence_edge.planning.solvers import SolverError
from gridfence_shared.errors import InputError
from gridfence_simulators.assessment import assess, store
from gridfence_simulators.assessment.central.joint import JointJob
from gridfence_simulators.assessment.report import write_assessment
from gridfence_simulators.assessment.settings import APPROACHES
from gridfence_simulators.example import write_example
from tests.support.assessment import write_weak_street
from tests.support.dask_cluster import DaskCluster
from tests.support.processes import run_gridfence

FIXED_KEYS = {
    "exported_kwh",
    "voltage_violations",
    "v_max_pu",
    "installed_pv_kw",
    "installed_battery_kwh",
    "investment_cost",
    "operating_cost",
}
AWKWARD = "participants.groups={'=<b>1'=['home1']}", "participants.sites=['=<b>1','home3','home5']"


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def finished(weak_street):
    out = weak_street.with_name("out")
    process = run_gridfence(
        "assess", weak_street, "--out", out, "--json", "--workers", 1, *(f"--set={each}" for each in AWKWARD)
    )
    assert process.returncode == 0, process.stderr
    return out, process


def test_the_results_are_printed_and_stored_with_progress_apart(finished):
    out, process = finished
    results = json.loads(process.stdout)
    assert results == json.loads((out / "results.json").read_text())
    assert all(set(results["approaches"][name]) >= FIXED_KEYS for name in APPROACHES)
    assert "Allocating" in process.stderr


def test_the_same_command_again_replaces_its_own_output(weak_street, finished):
    out, first = finished
    again = run_gridfence(
        "assess", weak_street, "--out", out, "--json", *(f"--set={each}" for each in AWKWARD)
    )
    assert (again.stdout, "jobs to do" in again.stderr) == (first.stdout, False)


def test_two_worker_processes_find_exactly_what_one_process_does(weak_street, finished, monkeypatch):
    monkeypatch.setattr(store, "_WORTH_SHARING_S", 0.0)
    assert assess(load_study(weak_street, AWKWARD), workers=2).as_json() == json.loads(finished[1].stdout)


@pytest.mark.slow
def test_a_dask_cluster_finds_exactly_what_one_process_does(weak_street, finished, tmp_path):
    with DaskCluster(tmp_path) as cluster:
        options = "--out", tmp_path, "--json", "--scheduler", cluster.address
        process = run_gridfence("assess", weak_street, *options, *(f"--set={each}" for each in AWKWARD))
    assert process.returncode == 0, process.stderr
    assert process.stdout == finished[1].stdout


def test_the_tables_add_up_to_the_results_and_run_no_formula(finished):
    out, process = finished
    secure = json.loads(process.stdout)["approaches"]["secure"]
    sites = [row for row in rows_of(out / "sites.csv") if row["approach"] == "secure"]
    assert [row["site"] for row in sites] == ["'=<b>1", "home3", "home5"]
    assert sum(float(row["exported_kwh"]) for row in sites) == pytest.approx(secure["exported_kwh"], rel=1e-5)
    binding = [row for row in rows_of(out / "binding_limits.csv") if row["approach"] == "secure"]
    assert sum(float(row["share"]) for row in binding) == pytest.approx(1, abs=1e-5)
    assert [row["approach"] for row in rows_of(out / "approaches.csv")] == list(APPROACHES)
    assert len(rows_of(out / "wider_draws.csv")) == 2 * len(APPROACHES)


def test_the_report_leads_with_the_answer_and_needs_nothing_beside_it(finished):
    out, process = finished
    page, secure = (out / "report.html").read_text(), json.loads(process.stdout)["approaches"]["secure"]
    assert f"would install {secure['installed_pv_kw']:.0f} kW of PV" in page[: page.index("<h2>")]
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 6
    assert "=&lt;b&gt;1" in page
    assert "=<b>1" not in page


@pytest.mark.parametrize(
    "overrides",
    [["assessment.approaches=central"], ["assessment.approaches=dynamic-p", "demand.scale=60"]],
    ids=["central alone", "a feeder that collapses"],
)
def test_a_report_is_written_whatever_the_findings(tmp_path, overrides):
    study = load_study(write_weak_street(tmp_path), [*overrides, "assessment.scenarios=3"])
    write_assessment(assess(study, workers=1), tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert ("voltage would collapse" in page) == (len(overrides) == 2)


def test_a_central_optimum_that_cannot_be_solved_is_left_out_and_the_report_says_so(
    weak_street, tmp_path, monkeypatch
):
    def fails_for_throughput(job):
        if job.briefs[0].objective == "throughput":
            raise SolverError("stalled")
        return run(job)

    def assessed(approaches):
        changes = f"assessment.approaches={approaches}", "assessment.objective=cost,throughput"
        return assess(load_study(weak_street, changes), workers=1)

    run = JointJob.run
    monkeypatch.setattr(JointJob, "run", fails_for_throughput)
    write_assessment(assessment := assessed("central,fixed"), tmp_path)

    assert [list(run.findings) for run in assessment.runs] == [["central", "fixed"], ["fixed"]]
    assert "throughput could not be solved (stalled)" in (tmp_path / "report.html").read_text()
    with pytest.raises(InputError, match="could not be solved"):
        assessed("central")


def test_an_output_that_is_a_file_is_refused_and_left_alone(weak_street):
    before = weak_street.read_text()
    process = run_gridfence("assess", weak_street, "--out", weak_street)
    assert (process.returncode, weak_street.read_text()) == (2, before)
    assert "Name a folder" in process.stderr


def test_a_table_is_never_written_over_the_studys_own_data(tmp_path):
    study = write_weak_street(tmp_path)
    demand = (tmp_path / "demand.csv").rename(tmp_path / "sites.csv")
    before = demand.read_text()
    process = run_gridfence("assess", study, "--out", tmp_path, f"--set=demand.source={demand}")
    assert (process.returncode, demand.read_text()) == (2, before)
    assert "a folder of its own" in process.stderr


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "name", ["example", "ieee906-25", "ieee906-75", "ieee906-100-fair", "ieee37", "csiro-4wire"]
)
def test_each_study_is_assessed_as_it_stands(name, tmp_path, request):
    study = (
        write_example(tmp_path)
        if name == "example"
        else request.getfixturevalue("reference") / "studies" / f"{name}.toml"
    )
    process = run_gridfence("assess", study, "--out", tmp_path / "out", "--json", timeout=900)
    assert process.returncode == 0, process.stderr
    secure = json.loads(process.stdout)["approaches"]["secure"]
    assert secure["exported_kwh"] > 0
    assert secure["voltage_violations"] == secure["thermal_violations"] == 0
