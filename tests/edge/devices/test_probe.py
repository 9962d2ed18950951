import json

import pytest

from gridfence_edge.devices import DeviceSettings
from gridfence_edge.devices.probe import probe
from gridfence_edge.devices.probe_report import as_json, as_text
from gridfence_edge.site_file import load_site
from gridfence_shared.errors import InputError
from gridfence_simulators.devices import DeviceServer, Home, HomeSpec
from tests.support.devices import Bench, Foreign, pymodbus_server
from tests.support.processes import run_gridfence


def probe_unit(bench, **keys):
    settings = DeviceSettings(host="pv.local", **keys)
    return probe(settings, bench.home.connect(settings), bench.clock, bench.wait)


@pytest.mark.parametrize(
    ("name", "maker", "p_kw"),
    [("sma_sb36_day", "SMA", 1.08), ("sma_sb36_night", "SMA", None), ("fimer_pvs", "FIMER", 141.38)],
)
def test_a_real_capture_is_described(reference, name, maker, p_kw):
    file = reference / "data" / "devices" / f"{name}.json"
    found = as_json(probe_unit(Bench(image=[{"file": file}])))
    assert (found["manufacturer"], found["p_kw"], found["battery"]) == (maker, p_kw, None)
    assert found["models"] == [model["id"] for model in json.loads(file.read_text())["models"]]


def test_the_command_reads_a_foreign_meter_in_its_own_sign_and_never_writes():
    device = Foreign({1: {"Mn": "Acme", "Md": "M\x1b[2J\n1"}, 203: {"W": -1234, "W_SF": 0}})
    with pymodbus_server(device.base, device.words) as (port, functions):
        done = run_gridfence("probe", "127.0.0.1", "--port", port, "--timeout", 10, "--json")
    found = json.loads(done.stdout)
    assert [found[key] for key in ("manufacturer", "model", "models", "p_kw")] == [
        "Acme",
        "M[2J1",
        [1, 203],
        -1.234,
    ]
    assert set(functions) == {3}


@pytest.mark.parametrize("profile", ["sunspec", "sungrow-sh"])
def test_what_it_prints_is_a_site_file(tmp_path, profile):
    hybrid = {"unit": 4, "profile": profile, "storage": {}, "installer_limit_kw": 3}
    bench = Bench(inverter=[hybrid], meter={"unit": 4, "profile": profile})
    text = as_text(probe_unit(bench, unit=4, profile=profile, framing="rtu"))
    (tmp_path / "site.toml").write_text(text)
    site = load_site(tmp_path / "site.toml")
    tables = site.meter, *site.inverter, *site.battery
    assert [(each.address, each.framing, each.profile) for each in tables] == [
        ("pv.local:502 unit 4", "rtu", profile)
    ] * 3
    assert "Installer's limit    3 kW" in text
    assert not bench["inverter1"].writes


def test_a_battery_is_not_offered_as_an_inverter():
    found = as_json(probe_unit(Bench(battery=[{"models": "700", "soc": 0.3}])))
    assert (found["inverter"], found["battery"]["soc"]) == (None, pytest.approx(0.3))


def test_a_garbled_reading_is_a_note_and_no_power():
    found = as_json(probe_unit(Bench(inverter=[{"faults": {"wild_scale": "power"}}])))
    assert found["p_kw"] is None
    assert "scale factor" in found["notes"][0]


@pytest.mark.parametrize(
    ("home", "unit", "mend"),
    [
        ({}, 9, "SMA uses 126"),
        ({"inverter": [{"faults": {"asleep": True, "night": "exception"}}]}, 1, "only by day"),
        ({"meter": {"profile": "eastron-sdm630"}}, 2, "name a profile"),
    ],
)
def test_a_device_that_cannot_be_probed_is_bad_input_with_a_mend(home, unit, mend):
    with pytest.raises(InputError, match=mend):
        probe_unit(Bench(**home), unit=unit)


def test_the_command_probes_a_serial_port():
    with DeviceServer() as server:
        port = server.serve_serial(Home(HomeSpec(load_kw=2, meter={"profile": "eastron-sdm630"})))
        done = run_gridfence(
            "probe", port, "--unit", 2, "--profile", "eastron-sdm630", "--timeout", 10, "--json"
        )
    assert json.loads(done.stdout)["p_kw"] == pytest.approx(2)
