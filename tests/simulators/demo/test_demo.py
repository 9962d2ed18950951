"""The whole chain, run as a user runs it."""

import json
import re
import signal
import subprocess

import httpx
import psutil
import pytest

from gridfence_shared.messages import Lease, Schedule, Telemetry
from gridfence_shared.mqtt import Link
from gridfence_shared.topics import Channel, every_site
from tests.support.processes import GRIDFENCE, free_port, run_gridfence, wait_until

SITES = ["home12", "home23", "home28", "home29", "home34", "home39"]
NOON_HOURS = [
    *("--set", f"participants.sites={SITES}"),
    *("--set", "time.start=2026-01-15T11:00:00+10:00"),
    *("--set", "time.intervals=4"),
]
SUNNY_HOUR = [*NOON_HOURS, "--set", "time.intervals=2", "--battery-kwh", "0"]
NO_LEASES = ["--set", "live.enabled=false"]


def demo(*arguments, **options):
    finished = run_gridfence("demo", "--once", "--json", *arguments, **options)
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)


def test_leases_gain_energy_within_the_limits_beside_a_street_that_has_none(broker):
    payloads, listener = [], Link(broker.settings, "listener")
    listener.subscribe(every_site(Channel.LEASE), lambda message: payloads.append(message.payload))
    with listener:
        assert listener.wait_connected(60)
        live = demo(*SUNNY_HOUR, "--broker", f"127.0.0.1:{broker.port}")
    firm = demo(*SUNNY_HOUR, *NO_LEASES)

    assert (live["leases"], live["cycle_s"], live["lease_cycle_s"], live["breaches"]) == (True, 75, 150, 0)
    leases = [Lease.decode(payload) for payload in payloads]
    assert {lease.site for lease in leases} == set(SITES)
    assert max((lease.expires_at - lease.issued_at).total_seconds() for lease in leases) == 450
    assert 1.1 * live["firm_net_kwh"] < live["net_kwh"] < live["uncontrolled_net_kwh"]
    assert live["firm_mean_v_max_pu"] < live["mean_v_max_pu"] <= 1.10
    assert live["mean_v_max_pu"] <= live["v_max_pu"] <= live["short_term_limits_pu"][1] == 1.14

    # The firm column is what a study with no leases gives.
    assert live["firm_net_kwh"] == pytest.approx(firm["net_kwh"], rel=0.02)
    assert live["firm_mean_v_max_pu"] == pytest.approx(firm["mean_v_max_pu"], abs=0.003)
    assert live["uncontrolled_net_kwh"] == firm["uncontrolled_net_kwh"]


def test_envelopes_hold_a_street_that_would_otherwise_break_its_limits(broker, tmp_path):
    heard = {Channel.ENVELOPES: [], Channel.TELEMETRY: []}
    listener = Link(broker.settings, "listener")
    for channel, payloads in heard.items():
        listener.subscribe(every_site(channel), lambda message, to=payloads: to.append(message.payload))
    with listener:
        assert listener.wait_connected(60)
        result = demo(*NOON_HOURS, *NO_LEASES, "--broker", f"127.0.0.1:{broker.port}", cwd=tmp_path)

    assert (result["sites"], result["intervals"], result["breaches"]) == (6, 4, 0)
    assert 0.94 <= result["v_min_pu"] <= result["v_max_pu"] <= 1.10 < result["uncontrolled_v_max_pu"]
    assert result["curtailed_kwh"] > 0
    assert (result["leases"], result["window_s"], result["firm_net_kwh"]) == (False, 300, result["net_kwh"])
    assert list(tmp_path.iterdir()) == []

    # What crossed the broker tells the same story as the simulated feeder, and as central.
    assert {Schedule.decode(payload).site for payload in heard[Channel.ENVELOPES]} == set(SITES)
    readings = [r for payload in heard[Channel.TELEMETRY] for r in Telemetry.decode(payload).readings]
    assert len(readings) == result["readings"] == 6 * 4 * 6
    exported_kwh = sum(max(reading.p_kw, 0) * reading.hours for reading in readings)
    assert exported_kwh == pytest.approx(result["exported_kwh"], rel=0.03)
    assert exported_kwh > 6


def test_central_reports_the_site_whose_inverter_ignores_commands_and_no_other():
    result = demo(*SUNNY_HOUR, "--pv-kw", "20", "--disobey", "HOME29")
    assert result["breached_sites"] == ["home29"]
    assert result["breaches"] > 0


def test_the_page_is_live_past_the_study_and_ctrl_c_leaves_no_process_behind(tmp_path):
    log = tmp_path / "stderr"
    command = [*GRIDFENCE, "demo", *NOON_HOURS, "--set", "time.intervals=2", "--speed", "1e6"]
    with log.open("w") as stderr:
        running = psutil.Popen(command, stdout=subprocess.PIPE, stderr=stderr, text=True, process_group=0)
    try:
        url, token = wait_until(
            lambda: re.search(r"(http://\S+?)/#.*token=(\S+)\n", log.read_text())
        ).groups()

        def latest_reading():
            sites = httpx.get(f"{url}/api/v1/sites", headers={"Authorization": f"Bearer {token}"}).json()
            return min((site["reading"] or {}).get("end", "") for site in sites["items"])

        wait_until(lambda: latest_reading() > "2026-01-15T02:30", 200)
        children = running.children(recursive=True)
        for process in [running, *children]:  # A terminal signals them all.
            process.send_signal(signal.SIGINT)
        summary, _ = running.communicate(timeout=60)
    finally:
        if running.poll() is None:
            running.kill()

    assert running.returncode == 0
    assert "Traceback" not in log.read_text()
    assert re.search(r"Firm +Live +Uncontrolled", summary)
    assert "Central lent every 150 s, not the study's 60 s" in summary
    assert "Breaches: 0 of" in summary
    assert children
    assert psutil.wait_procs(children, timeout=10)[1] == []


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["--study", "nowhere.toml"], ["nowhere.toml", "no such file"]),
        (["--set", "network.vmax_pu=1.1"], ["study.toml", "network.vmax_pu", "'v_max_pu'"]),
        (["--set", "time.intervals=-1"], ["study.toml", "time.intervals cannot be -1", "should be"]),
        (["--disobey", "home1"], ["--disobey home1", "no such site"]),
        (["--broker", "localhost"], ["HOST:PORT"]),
    ],
)
def test_bad_input_is_named_with_its_mend(arguments, expected):
    finished = run_gridfence("demo", "--once", "--json", *arguments)
    assert (finished.returncode, finished.stdout) == (2, "")
    assert "Traceback" not in finished.stderr
    for phrase in expected:
        assert phrase in finished.stderr


@pytest.mark.slow
def test_a_broker_that_does_not_answer_is_named():
    finished = run_gridfence("demo", "--broker", f"127.0.0.1:{free_port()}")
    assert finished.returncode == 2
    assert "cannot connect" in finished.stderr


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_day_of_the_built_in_street():
    result = demo(timeout=800)
    assert (result["sites"], result["intervals"], result["breaches"]) == (20, 48, 0)
    assert result["firm_minutes_outside_limits"] == 0 < result["uncontrolled_minutes_outside_limits"]
    assert result["mean_v_max_pu"] <= 1.1005
    assert result["mean_loading"] <= 1.01
    assert result["net_kwh"] > 1.1 * result["firm_net_kwh"]


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_day_of_measured_demand_on_the_ieee_906_feeder(reference):
    result = demo("--study", reference / "studies/ieee906-25.toml", timeout=800)
    assert (result["sites"], result["intervals"], result["breaches"]) == (14, 48, 0)
    assert result["v_max_pu"] <= 1.05 < result["uncontrolled_v_max_pu"]
