"""`gridfence plan` and `gridfence size`, as a user runs them."""

import json
import re

import pytest

from gridfence_shared.cli import main
from gridfence_shared.envelope_file import write_schedules
from tests.support.planning import HOME, SLANTED, assert_holds, schedule, write_history
from tests.support.processes import run_gridfence

SECTIONS = """
[system]
pv_kw = 6.6
battery_kw = 5.0
battery_kwh = 10.0
initial_kwh = 5.0

[tariff]
buy = 0.30
sell = 0.06

[costs]
pv_per_kw = 1000
battery_per_kwh = 600
battery_per_kw = 200
"""
AWKWARD = "<script>[bold]$x$:smile:"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    history = write_history(tmp_path, days=2)
    for name, site in (("site", "home"), ("other", AWKWARD)):
        (tmp_path / f"{name}.toml").write_text(
            f'site = "{site}"\ntimezone = "Australia/Brisbane"\n{history}{SECTIONS}'
        )
    (tmp_path / "bare.toml").write_text('site = "home"')
    write_schedules(tmp_path / "e.jsonl", [schedule(SLANTED), schedule(site=AWKWARD)])
    return tmp_path


@pytest.fixture
def run(capsys):
    def command(line, status=0):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        output = capsys.readouterr()
        assert stop.value.code == status, output.err
        return output.err if status else output.out

    return command


def test_a_plan_s_json_is_a_policy_that_holds_its_envelopes():
    finished = run_gridfence("plan", "site.toml", "--envelopes", "e.jsonl", "--json")
    plan = json.loads(finished.stdout)
    assert not any(interval["softened"] for interval in plan["intervals"])
    assert_holds(plan, HOME, [SLANTED] * 48)


def test_a_plan_can_start_at_a_local_time_from_another_charge(run):
    options = "--start 2026-01-15T06:00 --hours 3 --set system.initial_kwh=1"
    plan = json.loads(run(f"plan site.toml --envelopes e.jsonl {options} --json"))
    assert (plan["intervals"][0]["start"], len(plan["intervals"]), plan["initial_kwh"]) == (
        "2026-01-14T20:00:00Z",
        6,
        1,
    )


def test_sizes_come_as_json_and_envelopes_cost_something(run):
    free, fenced = (
        json.loads(run(f"size site.toml --json --set tariff.sell=0.1 {more}"))
        for more in ("", "--envelopes e.jsonl")
    )
    assert min(fenced[key] for key in ("pv_kw", "battery_kw", "battery_kwh")) > 0
    assert fenced["annual_cost"] > free["annual_cost"]
    assert fenced["after"]["lost_to_envelope_kwh"] > 1 > free["after"]["lost_to_envelope_kwh"]


def test_several_sites_are_sized_side_by_side_in_their_order(run):
    alone = json.loads(run("size site.toml --envelopes e.jsonl --json"))
    both = json.loads(run("size other.toml site.toml --envelopes e.jsonl --workers 2 --json"))["sites"]
    assert [each["site"] for each in both] == [AWKWARD, "home"]
    assert both[1]["annual_cost"] == pytest.approx(alone["annual_cost"])


@pytest.mark.slow
def test_sites_can_be_sized_on_a_dask_cluster(run):
    distributed = pytest.importorskip("distributed")
    alone = json.loads(run("size site.toml --json"))
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        both = json.loads(run(f"size other.toml site.toml --scheduler {cluster.scheduler_address} --json"))
    assert both["sites"][1]["annual_cost"] == pytest.approx(alone["annual_cost"])


@pytest.mark.parametrize(("command", "figure", "charts"), [("size", "Annual cost", 2), ("plan", "Stored", 1)])
def test_tables_and_reports_stand_alone_and_keep_a_site_s_name_as_text(run, folder, command, figure, charts):
    table = run(f"{command} other.toml --envelopes e.jsonl --report out/report.html")
    page = (folder / "out/report.html").read_text()
    assert AWKWARD in table
    assert figure in table
    assert figure in page
    assert "&lt;script&gt;[bold]" in page
    assert "<script" not in page
    assert re.findall(r'(?:src|href)="(\w+):image/svg', page) == ["data"] * charts


@pytest.mark.parametrize(
    ("line", "mend"),
    [
        ("plan bare.toml --envelopes e.jsonl", "[system]"),
        ("plan site.toml --envelopes e.jsonl --report e.jsonl", "report.html"),
        ("size site.toml --report demand.csv", "report.html"),
        ("plan site.toml --envelopes e.jsonl --set site=hom", "'home'"),
        ("plan site.toml --envelopes e.jsonl --start tomorrow", "2026-01-14T06:00"),
        ("plan site.toml --envelopes e.jsonl --start 2030-01-01", "Choose a --start"),
        ("plan site.toml --envelopes e.jsonl --set system.efficiency=95", "system.efficiency"),
        ("size bare.toml", "[costs]"),
        ("size site.toml --envelopes e.jsonl --set site=hom", "'home'"),
        ("size site.toml --set history={}", "history.demand"),
        ("size site.toml --set sizing.max_pv_kw=1 --set sizing.existing_pv_kw=2", "includes what exists"),
    ],
)
def test_bad_input_is_refused_with_its_mend(run, line, mend):
    assert mend in run(line, status=2)
