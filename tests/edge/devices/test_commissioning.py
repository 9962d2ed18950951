import json

import pytest

from gridfence_edge.devices.commissioning import Commissioning
from gridfence_simulators.devices import DeviceServer
from tests.support.devices import Bench, write_site
from tests.support.processes import run_gridfence

WEAK_GRID = {"source_r_ohm": 0.3, "source_x_ohm": 0.2, "sun": 0.8, "load_kw": 0.5}


def commission(bench, wait=None):
    checks = Commissioning(bench.devices, bench.converter_settings, wait or bench.wait).run()
    return {(check.device, check.subject): check for check in checks}


def troubles(checks):
    return {key: check.detail for key, check in checks.items() if check.result in ("fail", "unsure")}


@pytest.mark.parametrize(
    "home",
    [
        {"inverter": [{"noise_kw": 0.02}], "battery": [{"self_use": True}], "meter": {"noise_kw": 0.02}},
        {
            "inverter": [{"models": "700"}, {"installer_limit_kw": 2}],
            "battery": [{"models": "700", "soc": 1}],
        },
        {"inverter": [{"storage": {"self_use": True}}]},
        {"inverter": [{"storage": {}, "models": "700"}]},
        {
            "inverter": [{"storage": {}, "profile": "sungrow-sh"}],
            "meter": {"profile": "eastron-sdm630"},
            "phases": 3,
        },
    ],
)
def test_a_sound_site_passes_and_is_left_as_it_was(home):
    bench = Bench(**WEAK_GRID, **home)
    before = bench.home.p_kw, bench.home.q_kvar
    checks = commission(bench)
    assert troubles(checks) == {}
    assert checks["inverter1", "meter sign"].result == "pass"
    bench.wait(600)
    assert (bench.home.p_kw, bench.home.q_kvar) == pytest.approx(before, abs=1e-3)


@pytest.mark.parametrize(
    ("inverter", "meter", "subject", "mend"),
    [
        ({}, {"reversed": True}, "meter sign", 'positive = "export" in [meter]'),
        ({}, {"in_load_path": True}, "meter sign", "not at the connection point"),
        ({}, {"gain": 2}, "meter sign", "current transformers"),
        ({}, {"reversed_q": True}, "reactive sign", 'mend it, set reactive_positive = "export" in [meter]'),
        ({"reversed_q": True}, {}, "reactive sign", 'mend it, set reactive_positive = "absorption" for this'),
        ({"reversed_q": True}, {"reversed_q": True}, "reactive sign", "in [meter] and set"),
        ({"refuses_writes": True}, {}, "step", "cut short"),
    ],
)
def test_a_wiring_fault_is_found_with_its_mend(inverter, meter, subject, mend):
    found = troubles(commission(Bench(**WEAK_GRID, inverter=[{"faults": inverter}], meter={"faults": meter})))
    assert list(found) == [("inverter1", subject)]
    assert mend in found["inverter1", subject]


def test_the_mends_that_it_gives_work():
    faults = {"inverter": [{"faults": {"reversed_q": True}}], "meter": {"faults": {"reversed": True}}}
    site = {"meter": {"positive": "export"}, "inverter": {"reactive_positive": "absorption"}}
    assert troubles(commission(Bench(**WEAK_GRID, **faults, site=site))) == {}


def test_a_stiff_grid_cannot_say_which_of_two_is_reversed():
    checks = commission(Bench(inverter=[{"faults": {"reversed_q": True}}]))
    assert "or else" in checks["inverter1", "reactive sign"].detail


def test_a_device_that_ignores_the_step_fails():
    checks = commission(Bench(inverter=[{"faults": {"ignores_commands": True}}]))
    assert [checks["inverter1", subject].result for subject in ("power", "reactive sign")] == ["fail", "fail"]


def test_a_kettle_during_the_step_gives_no_verdict():
    bench = Bench(inverter=[{}])

    def wait(seconds):
        bench.wait(seconds)
        bench.home.load_kw = 2.0 * (bench.home.time_s > 11)

    assert commission(bench, wait)["inverter1", "meter sign"].result == "unsure"


def test_nothing_is_confirmed_at_night():
    assert commission(Bench(inverter=[{}], sun=0))["inverter1", "power"].result == "unsure"


def test_the_wrong_phase_is_found():
    bench = Bench(inverter=[{"phase": "C"}], phases=3, site={"inverter": {"phase": "A"}})
    assert troubles(commission(bench)) == {
        ("inverter1", "phase"): 'the step showed on phase C: set phase = "C"'
    }


def test_an_interruption_still_puts_the_devices_back():
    bench = Bench(inverter=[{}], battery=[{"self_use": True}], load_kw=6)

    def wait(seconds):
        bench.wait(seconds)
        if bench.home.pv_kw < 4.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        commission(bench, wait)
    bench.home.load_kw = 7
    bench.wait(5)
    assert (bench.home.pv_kw, bench.home.battery_kw) == pytest.approx((5, 2), abs=1e-3)


def test_the_command_fails_a_site_that_it_may_not_step(tmp_path):
    with DeviceServer() as server:
        bench = Bench(inverter=[{}], serve=lambda home: {"host": "127.0.0.1", "port": server.serve_tcp(home)})
        write_site(tmp_path, bench.address["port"])
        done = run_gridfence("commission", tmp_path / "site.toml", "--dry-run", "--json")
    assert done.returncode == 1
    assert [check["result"] for check in json.loads(done.stdout)["checks"]] == ["pass", "pass", "unsure"]
    assert not bench["inverter1"].writes
