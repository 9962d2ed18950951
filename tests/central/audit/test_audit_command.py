import csv
import json

import pytest

from gridfence_central.store import open_store
from gridfence_shared.envelope_file import write_schedules
from tests.support import fleet
from tests.support.fleet import NOON
from tests.support.meter_files import nem12_stream, nem12_text
from tests.support.processes import run_gridfence

SITE = "=[red]home"


@pytest.fixture
def folder(tmp_path):
    """A site allowed 4 kW from noon UTC, which reports 3.9 kW but exports 6 kW in its second half-hour."""
    export_kwh = [0] * 44 + [1.95, 3, 0, 0]
    streams = nem12_stream({20260115: [0] * 48}), nem12_stream({20260115: export_kwh}, suffix="B1")
    (tmp_path / "meter.csv").write_text(nem12_text(*streams))
    (tmp_path / "nmis.csv").write_text(f"site,nmi\n{SITE},4102000001\n")
    (tmp_path / "central.toml").write_text('[[feeder]]\nname = "street"\nstudy = "study.toml"\n')
    with open_store(f"sqlite:///{tmp_path / 'central.db'}") as store:
        fleet.add_feeder(store, "street", [SITE])
        fleet.issue(store, {SITE: fleet.room([4] * 4)})
        readings = [fleet.reading(minute, 3.9, minutes=5) for minute in range(0, 60, 5)]
        fleet.report(store, {SITE: readings}, NOON + 60 * fleet.MINUTE)
        write_schedules(tmp_path / "day.jsonl", [fleet.schedule_of(store, SITE)])
    return tmp_path


def audit(folder, *arguments):
    return run_gridfence("audit", "meter.csv", *arguments, cwd=folder)


def test_the_findings_are_never_written_over_an_input(folder):
    nmis = (folder / "nmis.csv").rename(folder / "sites.csv")
    before = nmis.read_text()
    result = audit(folder, "--central", "central.toml", "--nmis", "sites.csv", "--csv", ".")
    assert (result.returncode, nmis.read_text()) == (2, before)


def test_a_breach_that_the_gateway_hid_fails_the_audit_on_screen_and_in_csv(folder):
    result = audit(folder, "--central", "central.toml", "--nmis", "nmis.csv", "--csv", "out")
    assert result.returncode == 1
    assert f"{SITE}  under-reported, hides a breach  2026-01-15T12:30:00Z" in result.stdout
    assert result.stdout.endswith("Fail (breaches: 1; disagreements: 1 in 1.0 h compared).\n")
    tables = {
        path.stem: list(csv.DictReader(path.read_text().splitlines())) for path in (folder / "out").iterdir()
    }
    assert {name: len(rows) for name, rows in tables.items()} == dict.fromkeys(
        ("sites", "feeders", "events", "disagreements"), 1
    )
    assert (tables["events"][0]["site"], tables["events"][0]["excess_kwh"]) == (f"'{SITE}", "1.0")


def test_an_envelope_file_a_period_and_a_tolerance_can_be_given(folder):
    period = "--start", "2026-01-15T22:00", "--end", "2026-01-15T13:00Z", "--timezone", "+10:00"
    result = audit(
        folder, "--envelopes", "day.jsonl", "--site", SITE, *period, "--tolerance-kva", 2.5, "--json"
    )
    summary = json.loads(result.stdout)
    assert (result.returncode, summary["pass"], summary["start"]) == (0, True, "2026-01-15T12:00:00Z")
    assert (summary["sites"][0]["compliant_s"], summary["sites"][0]["compared_s"]) == (3600, None)


def test_a_database_that_is_not_there_is_not_created(folder):
    (folder / "central.db").unlink()
    result = audit(folder, "--central", "central.toml")
    assert (result.returncode, (folder / "central.db").exists()) == (2, False)
    assert "no such database" in result.stderr
