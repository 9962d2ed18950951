"""The shipped scenarios pass, and the rig fails a controller that does not deserve to."""

import pytest

from gridfence_edge.control.faults import State
from gridfence_shared.errors import InputError
from gridfence_simulators.hil import load_scenario, run_scenario, shipped_scenarios


def failures(verdict):
    return {check.name: check.detail for check in verdict.checks if not check.passed}


@pytest.mark.parametrize("name", shipped_scenarios())
def test_our_edge_passes(name):
    assert failures(run_scenario(name)) == {}


def test_every_state_that_simulated_time_can_reach_is_expected_by_some_scenario():
    expected = {each.state for name in shipped_scenarios() for each in load_scenario(name).expect}
    assert set(State) - expected == {State.METER_STALE}


@pytest.mark.parametrize(
    ("name", "sabotage", "failure"),
    [
        ("load-rejection", "site.control.dry_run=true", "No avoidable excursion lasts over 3 s"),
        ("load-rejection", "site.control.dry_run=true", "The schedule at 0 s is accepted"),
        ("load-rejection", "site.control.margin_kw=0.3", "Export is 0.9 to 1 kW from 33 to 60 s"),
        ("scheduled-tightening", "site.control.lead_s=0", "No scheduled tightening is exceeded"),
        ("lease-expiry", "site.control.lead_s=0", "No scheduled tightening is exceeded"),
        ("lease-expiry", "site.control.leases=false", "Export is 4.9 to 5 kW from 15 to 61 s"),
        ("lease-voltage", "site.control.cycle_s=14", "No scheduled tightening is exceeded"),
        (
            "lease-available",
            "site.control.leases=false",
            "Readings give 1.35 to 1.45 kW as available from 100 to 130 s",
        ),
        ("lease-tip", "site.control.dry_run=true", "Reactive power is reported as steered from 28 to 50 s"),
        ("meter-lost", "site.control.stale_s=40", "The state is meter-lost from 40 to 90 s"),
        ("lost-contact", "site.telemetry.spool_readings=1", "Telemetry is complete and true from 5 to 170 s"),
        ("quick-check", "home.meter.faults.gain=0.8", "Telemetry is complete and true from 5 to 20 s"),
    ],
)
def test_a_sabotaged_controller_fails_the_check_that_is_meant_to_catch_it(name, sabotage, failure):
    assert failure in failures(run_scenario(name, overrides=(sabotage,)))


@pytest.mark.parametrize(
    ("name", "rule", "failure"),
    [
        ("lease-voltage", "Leases._breach", "No scheduled tightening is exceeded"),
        ("lease-firm", "Leases.note_schedule", "No avoidable excursion lasts over 4 s"),
        ("lease-restart", "Leases._refusal", "No avoidable excursion lasts over 15 s"),
    ],
)
def test_the_judge_itself_catches_a_controller_that_keeps_a_lease_too_long(monkeypatch, name, rule, failure):
    monkeypatch.setattr(f"gridfence_edge.daemon.leases.{rule}", lambda *_: None)
    assert failure in failures(run_scenario(name))


def play(tmp_path, text):
    (tmp_path / "s.toml").write_text(f"duration_s = 30\n{text}")
    return run_scenario(tmp_path / "s.toml")


def test_the_judge_catches_a_lease_that_comes_back_after_a_withdrawal(tmp_path, monkeypatch):
    text = """at = [
        { t_s = 0, export_kw = 2 },
        { t_s = 2, lease = { export_kw = 4, for_s = 180 } },
        { t_s = 5, envelopes = [] },
        { t_s = 10, export_kw = 0.5 },
    ]
    criteria = { response_s = 4 }
    home = { sun = 1, inverter = [{}] }"""
    assert play(tmp_path, text).passed
    monkeypatch.setattr("gridfence_edge.daemon.leases._first_cut", lambda *_: None)
    assert not play(tmp_path, text).passed


def test_export_that_only_a_deaf_inverter_causes_is_not_held_against_the_controller(tmp_path):
    home = "home = { sun = 1, inverter = [{ faults = { ignores_commands = true } }] }"
    verdict = play(tmp_path, f"at = [{{ t_s = 0, export_kw = 1 }}]\n{home}")
    assert verdict.samples[-1].truth.p_kw == pytest.approx(5)
    assert verdict.passed


def test_a_schedule_binds_only_from_when_it_can_reach_the_controller(tmp_path):
    events = '{ t_s = 0, broker = "down" }, { t_s = 1, export_kw = 0.5 }, { t_s = 20, broker = "up" }'
    verdict = play(tmp_path, f"at = [{events}]\nhome = {{ sun = 1, inverter = [{{}}] }}")
    assert [round(excursion.start_s) for excursion in verdict.excursions] == [20]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("at = [{ t_s = 1, export = 2 }]", "'export_kw'"),
        ("at = [{ t_s = 31, sun = 1 }]", "would never happen"),
        ("at = [{ t_s = 1, faults.inverter.offline = true }]", "'inverter1'"),
        ("at = [{ t_s = 1, faults.meter.ofline = true }]", "'offline'"),
        ('at = [{ t_s = 1, spoil = "older" }]', "belong to a schedule"),
        ("at = [{ t_s = 1, load_shares = [1, 0, 0] }]", "load_shares"),
        ("at = [{ t_s = 1, envelopes = [{ from_s = 0, to_s = 9 }] }]", "export_kw or vertices"),
        ("at = [{ t_s = 1, lease = { for_s = 9 } }]", "export_kw or vertices"),
        ("at = [{ t_s = 1, lease = { export_kw = 1 } }]", "for_s"),
        ("home.inverter = [{ volt_var = [[250, 0], [240, -0.5]] }]", "rising voltage"),
        ("expect = [{ from_s = 0, to_s = 9 }]", "nothing is expected"),
        ("expect = [{ from_s = 0, to_s = 9, export_kw = [2, 1] }]", "lower bound first"),
        ("site.control.cycle = 1", "'cycle_s'"),
        ("site.mqtt = 1", "not a table"),
        ("home = {}", "no device to control"),
    ],
)
def test_a_faulty_scenario_is_refused_with_its_mend(tmp_path, text, words):
    with pytest.raises(InputError, match=r"s\.toml") as raised:
        play(tmp_path, text)
    assert words in str(raised.value)
