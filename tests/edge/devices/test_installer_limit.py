import json

import pytest

from tests.support.devices import Bench

KINDS = [{"models": "100"}, {"models": "700"}, {"profile": "sungrow-sh"}]


@pytest.fixture
def bench_with(tmp_path):
    return lambda site=None, **inverter: Bench(
        inverter=[inverter], site=site, options={"state_dir": tmp_path}
    )


def installer_sets(bench, percent):
    """As the installer's own tool would, on the default simulated inverter."""
    device = bench["inverter1"]
    address = 40000 + device.face.words.index(123, 200) + 5
    device.write(address, [100 * percent, 0, 0, 0, 1], 16)


@pytest.mark.parametrize("kind", KINDS)
def test_the_limit_survives_curtailment_and_a_killed_gateway(bench_with, kind):
    bench = bench_with(installer_limit_kw=3, **kind)
    bench.run(3, limit_kw=5, safe_kw=5)
    assert (bench.home.pv_kw, bench.pv.abilities.ceiling_kw) == pytest.approx((3, 3))
    bench.run(3, limit_kw=1, safe_kw=5)
    bench.restart()
    assert bench.inverter.abilities.ceiling_kw == pytest.approx(3)  # Known before the device has answered.
    bench.run(5, limit_kw=5, safe_kw=5)
    assert bench.home.pv_kw == pytest.approx(3, abs=1e-3)
    bench.wait(3600)
    assert bench.home.pv_kw == pytest.approx(3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("clean_stop", [False, True])
def test_our_own_limit_is_not_taken_for_the_installers_after_a_restart(bench_with, kind, clean_stop):
    bench = bench_with(**kind)
    bench.run(3, limit_kw=2, safe_kw=1)
    if clean_stop:
        bench.inverter.park(1)
    bench.wait(100)
    bench.restart()
    bench.run(5, limit_kw=5)
    assert bench.home.pv_kw == pytest.approx(5, abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("damage", ["", "{", '{"installer_limit": 7}'])
def test_a_lost_record_errs_low(bench_with, tmp_path, kind, damage):
    bench = bench_with(installer_limit_kw=3, **kind)
    bench.run(3, limit_kw=2, safe_kw=1)
    (tmp_path / "devices" / "inverter1.json").write_text(damage)
    bench.restart()
    bench.run(5, limit_kw=5)
    assert bench.home.pv_kw == pytest.approx(2)


def test_a_704_shows_by_its_timer_that_a_limit_was_only_ours():
    bench = Bench(inverter=[{"models": "700"}])
    bench.run(3, limit_kw=2, safe_kw=1)
    bench.restart()
    bench.run(5, limit_kw=5)
    assert bench.home.pv_kw == pytest.approx(5, abs=1e-3)


def test_a_limit_set_while_we_are_running_is_kept(bench_with):
    bench = bench_with()
    bench.run(5, limit_kw=1)
    installer_sets(bench, 50)
    bench.run(5, limit_kw=4)
    bench.restart()
    bench.run(5, limit_kw=5)
    assert bench.home.pv_kw == pytest.approx(2.5)


def test_a_late_read_back_of_our_own_limits_is_not_the_installers():
    bench = Bench(inverter=[{"faults": {"slow_read_back": True}}], options={"cycle_s": 0.1})
    for cycle in range(60):
        bench.run(1, limit_kw=1 + cycle * 7 % 30 / 10, cycle_s=0.1)
    assert bench.pv.abilities.ceiling_kw == pytest.approx(5)


def test_an_installers_timer_that_happens_to_equal_ours_changes_nothing(bench_with):
    bench = bench_with(installer_limit_kw=3, reversion_s=30)
    bench.run(5, limit_kw=5)
    assert bench.home.pv_kw == pytest.approx(3)


def test_one_glitch_in_a_read_back_is_not_the_installers():
    bench = Bench(inverter=[{}])
    bench.run(5, limit_kw=4)
    read, glitches = bench["inverter1"].read, [1234]
    bench["inverter1"].read = lambda *request: [
        glitches.pop() if word == 8000 and glitches else word for word in read(*request)
    ]
    bench.run(5, limit_kw=5)
    assert (glitches, bench.pv.abilities.ceiling_kw) == ([], pytest.approx(5))


def test_a_limit_set_while_we_were_stopped_is_kept(bench_with):
    bench = bench_with()
    bench.run(3, limit_kw=4)
    bench.inverter.park(1)
    installer_sets(bench, 50)
    bench.restart()
    bench.run(5, limit_kw=5)
    assert bench.home.pv_kw == pytest.approx(2.5)


def test_only_the_site_file_raises_it(bench_with):
    bench = bench_with(installer_limit_kw=3)
    bench.run(3, limit_kw=5)
    installer_sets(bench, 100)
    bench.run(15, limit_kw=5)
    assert bench.home.pv_kw == pytest.approx(3, abs=1e-3)
    bench.restart(inverter={"installer_limit_kw": 4.5})
    bench.run(5, limit_kw=5)
    assert bench.home.pv_kw == pytest.approx(4.5, abs=1e-3)


def test_it_is_not_allowed_to_lapse_even_on_request(bench_with):
    bench = bench_with(installer_limit_kw=3, site={"inverter": {"on_silence": "release"}})
    bench.run(3, limit_kw=5)
    bench.wait(3600)
    assert bench.home.pv_kw == pytest.approx(3)


def test_a_limit_of_zero_that_is_real_is_never_touched(bench_with):
    bench = bench_with(installer_limit_kw=0)
    bench.run(30, limit_kw=5)
    assert (bench.pv.abilities.ceiling_kw, bench["inverter1"].writes.total()) == (0, 0)


def test_a_limit_that_only_reads_as_zero_is_seen_through_at_dawn():
    bench = Bench(inverter=[{"faults": {"limit_reads_zero": True, "night": "blank"}}], sun=0)
    bench.run(5, limit_kw=2)
    bench.home.sun = 1
    bench.run(40, limit_kw=2)
    assert (bench.home.pv_kw, bench.pv.abilities.ceiling_kw) == pytest.approx((2, 5))


def test_a_replacement_inverter_is_looked_at_afresh(bench_with, tmp_path):
    bench_with().run(3, limit_kw=5)
    bench = bench_with(installer_limit_kw=2, unit=7)
    bench.run(5, limit_kw=5)
    assert bench.home.pv_kw == pytest.approx(2)
    assert json.loads((tmp_path / "devices" / "inverter1.json").read_text())["serial_number"] == "SIM0007"


def test_control_goes_on_when_the_record_cannot_be_saved(bench_with, tmp_path, caplog):
    (tmp_path / "devices").write_text("in the way")
    bench = bench_with(installer_limit_kw=3)
    assert bench.run(5, limit_kw=5) == set()
    assert bench.home.pv_kw == pytest.approx(3)
    assert caplog.text.count("Cannot save") == 1
