import shutil
from itertools import pairwise
from pathlib import Path

import pytest

from gridfence_edge.daemon.disk import Disk
from gridfence_edge.daemon.recorder import History
from gridfence_edge.daemon.spool import Spool
from gridfence_edge.planning.job import Sample
from gridfence_shared.messages import Reading
from tests.support.gateway import NOON, Gateway, at, schedule

FORMAT_1 = Path(__file__).with_name("state-format-1")


def spans_s(readings):
    return [((each.start - NOON).total_seconds(), (each.end - NOON).total_seconds()) for each in readings]


def reading(number):
    return Reading(start=at(60 * number), end=at(60 * number + 60), p_kw=number)


@pytest.fixture
def quick(tmp_path):
    """It closes a window in every step."""
    return lambda **keys: Gateway(tmp_path, control={"cycle_s": 60}, telemetry=keys)


def test_a_reading_is_the_mean_of_p_q_and_volts_over_its_window(tmp_path):
    gateway = Gateway(tmp_path, {"sun": 0, "load_kw": 1, "load_kvar": 0.4, "volts": 240}).boot()
    gateway.run(15)
    gateway.home.load_kw, gateway.home.volts = 3, 244
    gateway.run(45)
    (only,) = gateway.central.readings
    assert (only.start, only.end, only.state) == (NOON, at(60), "fallback")
    assert (only.p_kw, only.q_kvar, only.v_volts) == pytest.approx((-2.5, -0.4, 243))


def test_windows_are_cut_where_the_envelope_changes_and_where_the_gateway_stops(tmp_path):
    gateway = Gateway(tmp_path)
    gateway.central.issue(schedule(3, 2, each_s=85))
    gateway.boot().run(130)
    gateway.edge.stop()
    assert spans_s(gateway.central.readings) == [(0, 60), (60, 85), (85, 120), (120, 130)]


def test_time_without_a_meter_is_a_gap_and_not_a_guess(tmp_path):
    gateway = Gateway(tmp_path, {"sun": 0}).boot()
    gateway.run(20)
    gateway.home.devices["meter"].switch(offline=True)
    gateway.run(60)
    gateway.home.devices["meter"].switch(offline=False)
    gateway.run(40)
    first, second = spans_s(gateway.central.readings)
    assert first == (0, 20)
    assert 80 <= second[0] <= 83


def test_an_outside_central_that_gives_no_receipts_gets_each_reading_once(quick):
    gateway = quick().boot()
    gateway.run(30)
    gateway.link.stop()
    gateway.run(250)
    gateway.boot().run(60)
    assert spans_s(gateway.central.readings) == [(60 * n, 60 * n + 60) for n in range(340)]
    assert max(len(message.encode()) for message in gateway.central.heard["telemetry"]) < 20_000


def test_once_central_has_given_a_receipt_readings_are_kept_until_it_gives_theirs(quick):
    gateway = quick().boot()
    gateway.central.receipts = True
    gateway.run(3)
    gateway.central.link.stop()
    gateway.run(10)
    gateway.boot().run(10)
    assert gateway.edge.status.unsent_readings == 20
    gateway.central.link.start()
    gateway.run(40)
    assert sorted(set(spans_s(gateway.central.readings))) == [(60 * n, 60 * n + 60) for n in range(63)]
    assert gateway.edge.drain(1)


@pytest.mark.parametrize("declared", [False, True])
def test_readings_sent_before_central_ever_listened_are_not_lost(quick, declared):
    gateway = quick(receipts=declared)
    gateway.central.link.stop()
    gateway.boot().run(5)
    if declared:
        gateway.boot()
    gateway.central.receipts = True
    gateway.central.link.start()
    gateway.run(15)
    assert len(set(spans_s(gateway.central.readings))) == 20


def test_readings_that_central_never_receipts_do_not_block_later_ones(quick):
    gateway = quick(receipts=True)
    spool = Spool(Disk(gateway.site.state_dir), capacity=1000)
    for number in range(9000, 9500):
        spool.add(reading(number), 0)
    gateway.boot().run(30)
    assert (0, 60) in spans_s(gateway.central.readings)


def test_a_full_spool_drops_its_oldest_and_says_so(quick):
    gateway = quick(spool_readings=10).boot(online=False)
    gateway.run(25)
    assert "spool-full" in [fault.state for fault in gateway.edge.faults]
    gateway.link.start()
    assert gateway.edge.drain(1)
    assert [start_s / 60 for start_s, _ in spans_s(gateway.central.readings)] == list(range(15, 25))
    gateway.run(1)
    assert "spool-full" not in [fault.state for fault in gateway.edge.faults]


def test_the_spools_file_stays_bounded_while_its_readings_come_and_go(tmp_path):
    spool = Spool(Disk(tmp_path), capacity=20, expects_receipts=True)
    for number in range(700):
        spool.add(reading(number), 0)
        spool.receipted([round(at(60 * number).timestamp())] * (number % 2), 0)
    assert len((tmp_path / "spool.jsonl").read_text().splitlines()) < 600
    assert Spool(Disk(tmp_path), capacity=20).oldest(99, ()) == spool.oldest(99, ())


def test_a_power_cut_at_any_byte_of_the_spool_loses_only_the_line_being_written(tmp_path):
    spool = Spool(Disk(tmp_path), capacity=20)
    for number in range(3):
        spool.add(reading(number), 0)
    path = tmp_path / "spool.jsonl"
    whole = path.read_bytes()
    for length in range(whole.rindex(b"\n", 0, -1) + 1, len(whole) - 1, 7):
        path.write_bytes(whole[:length])
        Spool(Disk(tmp_path), capacity=20).add(reading(9), 0)
        assert [each.p_kw for each in Spool(Disk(tmp_path), capacity=20).oldest(9, ())] == [0, 1, 9]


def test_the_sites_own_history_marks_curtailed_sun_and_outlives_a_restart(quick):
    gateway = quick()
    gateway.home.load_kw, gateway.home.sun = 0.8, 0.2
    gateway.boot().run(30)
    gateway.home.sun = 1
    gateway.run(16)
    samples = History(Disk(gateway.site.state_dir)).samples
    assert all((later.start - earlier.start).seconds == 900 for earlier, later in pairwise(samples))
    assert samples[-2] == Sample(
        at(900), pytest.approx(0.8, abs=0.01), 0, pytest.approx(0.2, abs=0.01), False
    )
    assert samples[-1].curtailed


def test_a_state_folder_of_format_1_opens_whole(tmp_path):
    """The fixture was written by release 0.1.0. Never change it: add another for a new format."""
    shutil.copytree(FORMAT_1, tmp_path / "state")
    before = {path.name for path in (tmp_path / "state").rglob("*")}
    gateway = Gateway(tmp_path, {"inverter": [{"installer_limit_kw": 4}]})
    gateway.clock.jump_to(at(3000))
    gateway.boot(online=False).run(5)

    status = gateway.edge.status
    assert (status.schedule_issued_at, status.export_limit_kw, status.unsent_readings) == (NOON, 6, 3)
    assert gateway.home.pv_kw == pytest.approx(4, abs=0.01)
    assert [each.demand_kw for each in History(Disk(tmp_path / "state")).samples] == pytest.approx(
        [0.8] * 3, abs=0.01
    )
    gateway.link.start()
    gateway.run(2)
    assert spans_s(gateway.central.readings) == [(1680, 1740), (1740, 1800), (1800, 1860)]
    assert gateway.edge.status.unsent_readings == 3  # It remembers that this central gives receipts.
    gateway.edge.stop()
    assert gateway.home.devices["inverter1"].converter.limit_kw == pytest.approx(1.0, abs=0.01)
    assert {path.name for path in (tmp_path / "state").rglob("*")} == before
