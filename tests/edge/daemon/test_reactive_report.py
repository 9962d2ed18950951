"""What the gateway tells central of its reactive power."""

from itertools import groupby

import pytest

from gridfence_edge.devices import open_devices
from gridfence_edge.devices.commissioning import Commissioning
from gridfence_shared.messages import ReactiveRange
from gridfence_shared.polygon import Polygon
from gridfence_shared.topics import Channel
from gridfence_simulators.devices import Faults
from tests.support.gateway import Gateway, at, box, schedule

NEEDS_Q = Polygon.hull([(-3, -2), (4, -2), (1, 0), (-3, 0)])
NO_Q = Polygon.box(-3, 2, -0.05, 0.05)
STEERED, NONE = ReactiveRange(min_kvar=-3, max_kvar=3, steered=True), ReactiveRange(steered=False)
CURVE = [[240, 0], [258, -0.6]]


def site(folder, firm, inverters=({},), settings=(), cycle_s=1, **home):
    gateway = Gateway(
        folder, {"meter": {"noise_kw": 0.002}, "inverter": inverters, **home}, control={"cycle_s": cycle_s}
    )
    configure(gateway, *settings)
    gateway.central.issue(schedule(firm, each_s=86400))
    return gateway


def configure(gateway, *changes):
    inverters = list(gateway.site.inverter)
    for number, change in enumerate(changes):
        inverters[number] = inverters[number].model_copy(update=change)
    gateway.site = gateway.site.model_copy(update={"inverter": tuple(inverters)})


def reports(gateway):
    """Each change, in order."""
    told = (status.reactive for status in gateway.central.heard[Channel.STATUS] if status.reactive)
    return [reactive for reactive, _ in groupby(told)]


def misbehave(gateway, **faults):
    gateway.home.devices["inverter1"].faults = Faults(**faults)


@pytest.mark.parametrize("cycle_s", [1, 15])
def test_a_command_that_is_followed_proves_the_range_and_that_outlasts_a_restart_by_night(tmp_path, cycle_s):
    gateway = site(tmp_path, NEEDS_Q, cycle_s=cycle_s).boot()
    assert reports(gateway) == []
    gateway.run(12)
    assert reports(gateway) == [STEERED]
    gateway.home.sun = 0
    misbehave(gateway, night="vanishes")
    gateway.boot()
    assert gateway.central.heard[Channel.STATUS][-1].reactive == STEERED


@pytest.mark.parametrize(("faults", "report"), [({}, STEERED), ({"ignores_reactive": True}, NONE)])
def test_commissioning_settles_it_before_the_first_cycle(tmp_path, faults, report):
    gateway = site(tmp_path, box(2), [{"faults": faults}], sun=0.8)
    settings = gateway.site
    devices = open_devices(
        settings.meter,
        settings.inverter,
        (),
        gateway.clock,
        state_dir=settings.state_dir,
        connect=gateway.home.connect,
    )

    def wait(seconds):
        gateway.home.step(seconds)
        gateway.clock.advance(seconds)

    wait(5)
    Commissioning(devices, settings.inverter, wait).run()
    assert reports(gateway.boot()) == [report]


def test_a_site_that_is_never_asked_proves_itself_inside_its_envelope_and_hands_control_back(tmp_path):
    gateway = site(tmp_path, box(2), [{"volt_var": CURVE}], volts=243).boot()
    gateway.run(590)
    assert reports(gateway) == []
    assert max(gateway.run(30)) <= 2
    assert (reports(gateway), gateway.home.q_kvar) == ([STEERED], pytest.approx(-0.5))


def test_an_unproved_site_does_not_leave_its_envelope_for_a_trial(tmp_path):
    gateway = site(tmp_path, NO_Q).boot()
    for _ in range(650):
        gateway.run(1)
        assert gateway.home.q_kvar == 0
    assert reports(gateway) == []


def test_a_site_without_control_says_so_at_once(tmp_path):
    assert reports(site(tmp_path, NEEDS_Q, [{"max_kvar": 0}]).boot()) == [NONE]


def test_a_dry_run_says_nothing(tmp_path):
    gateway = Gateway(tmp_path, {"inverter": [{"max_kvar": 0}]}, control={"dry_run": True})
    gateway.boot().run(5)
    assert reports(gateway) == []


def test_a_volt_var_curve_is_reported_as_seen_in_few_steps_and_remembered(tmp_path):
    gateway = site(tmp_path, box(2), [{"volt_var": CURVE}], [{"reactive": False}]).boot()
    for second in range(1200):
        gateway.home.volts = 240 + min(second, 500) / 50 * (second % 60) / 59
        gateway.run(1)
    assert 2 <= len(reports(gateway)) <= 3
    assert reports(gateway)[-1] == ReactiveRange(min_kvar=-2, max_kvar=0, steered=False)
    gateway.home.volts = 230
    assert gateway.boot().edge.status.reactive == reports(gateway)[-1]


def test_an_inverter_on_its_own_curve_narrows_what_another_can_set(tmp_path):
    inverters = [{"volt_var": CURVE}, {}]
    gateway = site(tmp_path, NEEDS_Q, inverters, [{"reactive": False}], volts=246).boot()
    gateway.run(320)
    assert reports(gateway)[-1] == ReactiveRange(min_kvar=-3, max_kvar=2, steered=True)


@pytest.mark.parametrize("fault", ["ignores_reactive", "reversed_q"])
def test_a_device_that_never_obeys_is_never_reported_as_steered(tmp_path, fault):
    gateway = site(tmp_path, NEEDS_Q, [{"faults": {fault: True}}]).boot()
    gateway.run(1500)
    assert {each.steered for each in reports(gateway)} == {False}


def test_one_lapse_changes_nothing(tmp_path):
    gateway = site(tmp_path, NEEDS_Q).boot()
    for _ in range(2):
        gateway.run(200)
        misbehave(gateway, ignores_reactive=True)
        gateway.run(20)
        assert gateway.edge.state == "device-disobedient"
        misbehave(gateway)
    gateway.run(300)
    assert reports(gateway) == [STEERED]


def test_a_device_that_stops_obeying_is_reported_and_can_prove_itself_in_an_envelope_with_no_room(tmp_path):
    gateway = site(tmp_path, NEEDS_Q).boot()
    gateway.run(20)
    misbehave(gateway, ignores_reactive=True)
    gateway.run(180)
    assert reports(gateway) == [STEERED, NONE]
    gateway.central.issue(schedule(NO_Q, issued_at=at(200), each_s=86400))
    misbehave(gateway)
    outside_s = 0
    for _ in range(700):
        gateway.run(1)
        outside_s += abs(gateway.home.q_kvar) > 0.1
    assert reports(gateway) == [STEERED, NONE, STEERED]
    assert 0 < outside_s <= 3


def test_an_inverter_that_the_installer_frees_is_proved_without_being_asked(tmp_path):
    gateway = site(tmp_path, NO_Q, settings=[{"reactive": False}]).boot()
    configure(gateway, {"reactive": True})
    gateway.boot().run(620)
    assert reports(gateway) == [NONE, STEERED]


def test_a_device_that_comes_and_goes_is_believed_less_and_less_often(tmp_path):
    gateway = site(tmp_path, NEEDS_Q, cycle_s=5).boot()
    for turn in range(36):
        misbehave(gateway, ignores_reactive=bool(turn % 2))
        gateway.run(80)
    assert 4 <= len(reports(gateway)) <= 10
