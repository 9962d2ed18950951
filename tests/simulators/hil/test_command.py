import csv
import json
import shlex
import sys
import threading
from xml.etree import ElementTree

import pytest

from gridfence_simulators.devices import DeviceServer, Home, HomeSpec
from tests.support.processes import run_gridfence

SHORT = """
title = "<b>Short</b> & sweet"
duration_s = 12
at = [{ t_s = 0, export_kw = 2 }]
expect = [{ from_s = 10, to_s = 12, export_kw = [1.85, 2] }]
home = { sun = 1, load_kw = 1, inverter = [{}] }
criteria = { response_s = 10 }
"""

# pysunspec2's client, which limits the inverter once and knows nothing of acks.
OUTSIDER = """
import socket, sys, time, tomllib
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
site = tomllib.load(open(sys.argv[1], "rb"))
address = site["inverter"][0]
inverter = SunSpecModbusClientDeviceTCP(1, address["host"], address["port"], timeout=30)
inverter.scan()
controls = inverter.models[123][0]
controls.WMaxLimPct.cvalue, controls.WMaxLim_Ena.value = 59, 1
controls.write()
broker = socket.create_connection((site["mqtt"]["host"], site["mqtt"]["port"]))
time.sleep(100)
"""


@pytest.fixture
def hil(tmp_path):
    (tmp_path / "short.toml").write_text(SHORT)
    return lambda *arguments: run_gridfence("hil", *arguments, cwd=tmp_path)


def failed(result):
    return [
        check["name"]
        for run in json.loads(result.stdout)["scenarios"]
        for check in run["checks"]
        if not check["pass"]
    ]


def test_a_run_leaves_a_verdict_junit_xml_a_trace_and_plots(hil, tmp_path):
    (tmp_path / "strict.toml").write_text(SHORT.replace("[1.85, 2]", "[0, 1]"))
    result, out = hil("short.toml", "strict.toml", "cloud", "--json"), tmp_path / "hil-results"
    assert result.returncode == 1
    assert json.loads(result.stdout) == json.loads((out / "verdict.json").read_text())
    suites = ElementTree.parse(out / "junit.xml").getroot()
    assert [(each.get("name"), each.get("failures")) for each in suites] == [
        ("short", "0"),
        ("strict", "1"),
        ("cloud", "0"),
    ]
    assert "it was 1.9" in suites.find(".//failure").get("message")
    last = list(csv.DictReader((out / "short.csv").read_text().splitlines()))[-1]
    assert (last["t_s"], last["limit_kw"], last["states"]) == ("12.0", "2.0", "normal")
    assert (out / "cloud.png").read_bytes().startswith(b"\x89PNG")
    assert "&lt;b&gt;Short&lt;/b&gt; &amp; sweet" in (out / "report.html").read_text()


def test_the_real_daemon_passes_in_real_time_against_mosquitto(hil, broker):
    slack = ("--set", "criteria.response_s=15")
    result = hil("short.toml", "--broker", f"127.0.0.1:{broker.port}", "--no-plots", "--json", *slack)
    assert failed(result) == []
    assert " as hil " in broker.log.read_text()


def test_an_outside_controller_is_judged_by_the_same_checks(hil, tmp_path):
    (tmp_path / "outsider.py").write_text(OUTSIDER)
    (tmp_path / "short.toml").write_text(SHORT.replace("12", "5").replace("from_s = 10", "from_s = 4"))
    command = f"{shlex.quote(sys.executable)} outsider.py {{site}}"
    result = hil("short.toml", "--controller", command, "--no-plots", "--json")
    assert failed(result) == ["The schedule at 0 s is accepted"]


@pytest.mark.slow
def test_devices_that_the_rig_does_not_own_are_measured_through_their_meter(hil, tmp_path):
    home, done = Home(HomeSpec(sun=1, load_kw=1, inverter=[{}])), threading.Event()

    def shine():
        while not done.wait(0.05):
            home.step(0.05)

    (tmp_path / "short.toml").write_text(SHORT.replace("export_kw = 2 }", "export_kw = 2, load_kw = 1 }"))
    with DeviceServer() as server:
        address = f'host = "127.0.0.1"\nport = {server.serve_tcp(home)}'
        (tmp_path / "lab.toml").write_text(
            f'site = "lab"\n[meter]\nunit = 2\n{address}\n[[inverter]]\n{address}'
        )
        threading.Thread(target=shine, daemon=True).start()
        result = hil("short.toml", "--devices", "lab.toml", "--no-plots", "--json")
        done.set()
    assert failed(result) == []
    assert "Now set load_kw = 1" in result.stderr
    assert (tmp_path / "state/devices/inverter1.json").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["quick-check", "default-limit", "bad-schedules", "lost-contact"])
def test_shipped_scenarios_pass_in_real_time(broker, name):
    result = run_gridfence(
        "hil",
        name,
        "--broker",
        f"127.0.0.1:{broker.port}",
        "--no-plots",
        "--json",
        "--out",
        broker.log.parent,
        timeout=290,
    )
    assert failed(result) == []


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["clod"], "'cloud'"),
        (["clock-jump", "--real-time"], "simulated time"),
        (["short.toml", "--controller", "no-such-program {site}"], "no-such-program"),
    ],
)
def test_what_cannot_be_played_is_refused(hil, arguments, words):
    result = hil(*arguments)
    assert (result.returncode, words in result.stderr, "Traceback" in result.stderr) == (2, True, False)
