"""Taking, refusing, storing and acknowledging schedules, and the clock that they depend on."""

import errno
import json
from datetime import UTC, datetime

import pytest

from gridfence_edge.daemon.disk import Disk
from gridfence_shared.errors import InputError
from gridfence_shared.messages import Schedule
from gridfence_shared.topics import Channel, topic
from tests.support.gateway import NOON, SITE, Gateway, at, schedule

DAY_S = 86400


@pytest.fixture
def gateway(tmp_path):
    """It is following a limit of 3 kW."""
    gateway = Gateway(tmp_path, {"meter": {"noise_kw": 0.002}})
    gateway.central.issue(schedule(3, 3, 1, 1))
    gateway.boot().run(5)
    return gateway


def test_an_ack_comes_only_after_the_schedule_is_on_disk_and_the_inverter_is_told(gateway):
    seen = []

    def on_ack(_):
        stored = Schedule.decode((gateway.site.state_dir / "schedule.json").read_text())
        seen.append((stored.issued_at, gateway.home.devices["inverter1"].converter.limit_kw <= 0.5))

    gateway.central.link.subscribe(topic(SITE, Channel.ACK), on_ack)
    gateway.central.issue(schedule(0.5, issued_at=at(5)))
    gateway.run(3)
    assert seen == [(at(5), True)]


def test_a_redelivered_schedule_is_acknowledged_again_and_is_no_fault(gateway):
    gateway.link.stop()
    gateway.link.start()
    gateway.run(1)
    gateway.boot()
    assert [(ack.accepted, ack.issued_at) for ack in gateway.central.acks] == [(True, NOON)] * 3
    assert gateway.edge.state == "normal"


def spoilt(**changes):
    return json.dumps(json.loads(schedule(5, issued_at=at(5)).encode()) | changes)


def with_vertices(vertices):
    return spoilt(
        envelopes=[{"start": "2026-01-14T12:00:00Z", "end": "2026-01-14T13:00:00Z", "vertices": vertices}]
    )


@pytest.mark.parametrize(
    ("offer", "reason"),
    [
        ("{", "Invalid JSON"),
        ("[" * 100_000, "Invalid JSON"),
        (spoilt(format=2), "format"),
        (spoilt(issued_at="2026-01-14T12:00:05"), "timezone"),
        (spoilt(fallback_export_kw=-1), "fallback_export_kw"),
        (spoilt(padding="x" * 1_000_000), "too large"),
        (with_vertices([[0, 0], [float("nan"), 0]]), "vertices"),
        (with_vertices([[-4, -4], [4, -4], [0, 0], [4, 4], [-4, 4]]), "not convex"),
        (with_vertices([[0, 0], [0, 4], [4, 0]]), "clockwise"),
        (schedule(5, issued_at=at(-1)), "older"),
        (schedule(5), "not issued later"),
        (schedule(5, issued_at=at(DAY_S)), "issued in the future"),
        (schedule(5, issued_at=at(5), start=at(30 * DAY_S)), "too far in the future"),
        (schedule(5, issued_at=at(5), site="home2"), "another site"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 25 else "",
)
def test_a_bad_schedule_is_refused_with_its_reason_and_blocks_no_good_one(gateway, offer, reason):
    gateway.central.issue(offer)
    assert 2.9 < gateway.run(3)[-1] <= 3
    assert not gateway.central.acks[-1].accepted
    assert reason in gateway.central.acks[-1].reason
    assert gateway.edge.state == "schedule-refused"

    gateway.central.issue(schedule(2, issued_at=at(8)))
    assert 1.9 < gateway.run(3)[-1] <= 2
    assert gateway.central.acks[-1].accepted
    assert gateway.edge.state == "normal"


def test_clearing_the_retained_message_changes_nothing(gateway):
    gateway.central.issue("")
    assert 2.9 < gateway.run(3)[-1] <= 3
    assert len(gateway.central.acks) == 1


def test_a_schedule_with_no_envelopes_puts_the_site_on_its_fallback(gateway):
    gateway.central.issue(schedule(issued_at=at(5), fallback_export_kw=0.5))
    assert 0.4 < gateway.run(4)[-1] <= 0.5
    assert gateway.edge.state == "fallback"


def test_a_power_cut_in_the_middle_of_storing_leaves_the_last_good_schedule(gateway):
    draft = gateway.site.state_dir / ".schedule.json.0badcafe.part"
    draft.write_text(schedule(5, issued_at=at(5)).encode()[:70])
    assert 2.9 < gateway.boot(online=False).run(5)[-1] <= 3
    assert not draft.exists()


@pytest.mark.parametrize(
    "content", [b"", b"\0" * 300, b"\xff\xfe", schedule(5, site="home2").encode().encode()]
)
def test_a_stored_schedule_that_cannot_be_used_is_set_aside_for_the_fallback(gateway, content):
    (gateway.site.state_dir / "schedule.json").write_bytes(content)
    assert 1.4 < gateway.boot(online=False).run(5)[-1] <= 1.5
    assert (gateway.site.state_dir / "schedule.json.damaged").read_bytes() == content


@pytest.mark.parametrize("name", ["schedule.json", "spool.jsonl", "history.jsonl"])
def test_a_newer_releases_file_is_refused_and_left_whole(gateway, name):
    path = gateway.site.state_dir / name
    path.write_text('{"format": 2}\n')
    with pytest.raises(InputError, match="format 2"):
        gateway.boot()
    assert path.read_text() == '{"format": 2}\n'


def test_a_schedule_that_cannot_be_stored_is_applied_but_not_acknowledged_until_it_is(tmp_path):
    class Full(Disk):
        def replace(self, name, text):
            raise OSError(errno.ENOSPC, "No space left on device")

    disk = Full(tmp_path / "state")
    gateway = Gateway(tmp_path, disk=disk)
    gateway.central.issue(schedule(0.5))
    assert gateway.boot().run(20)[-1] <= 0.5
    assert (gateway.edge.state, gateway.central.acks) == ("disk-full", [])
    disk.replace = Disk(disk.folder).replace
    gateway.run(11)
    assert [ack.accepted for ack in gateway.central.acks] == [True]


def test_a_dry_run_writes_to_no_device_and_does_not_claim_to_follow_the_schedule(tmp_path):
    gateway = Gateway(tmp_path, {"battery": [{}]}, control={"dry_run": True})
    gateway.central.issue(schedule(0.5))
    gateway.boot().run(10)
    assert gateway.edge.status.devices[0].command_kw < 1
    gateway.edge.stop()
    assert not any(device.writes for device in gateway.home.devices.values())
    assert [(ack.accepted, "dry run" in ack.reason) for ack in gateway.central.acks] == [(False, True)]


@pytest.mark.parametrize("boot_time", [datetime(1970, 1, 1, tzinfo=UTC), at(-DAY_S)])
def test_a_clock_that_boots_before_the_stored_schedule_is_unset_and_stamps_nothing(gateway, boot_time):
    gateway.clock.jump_to(boot_time)
    assert 0.9 < gateway.boot().run(130)[-1] <= 1
    assert (gateway.edge.state, gateway.central.readings) == ("clock-unset", [])
    gateway.clock.jump_to(at(600))
    assert 2.9 < gateway.run(5)[-1] <= 3
    assert gateway.edge.state == "normal"


def test_a_fresh_schedule_that_agrees_with_a_jumped_clock_confirms_it(gateway):
    gateway.clock.jump_to(at(DAY_S))
    assert gateway.run(5)[-1] <= 1.5
    gateway.central.issue(schedule(4, issued_at=at(DAY_S), start=at(DAY_S)))
    assert 3.9 < gateway.run(5)[-1] <= 4
    assert gateway.edge.state == "normal"


def test_a_jump_is_believed_after_an_hour_unless_central_keeps_the_old_time(tmp_path):
    for name, contradicted, state in (("a", False, "normal"), ("b", True, "clock-jumped")):
        gateway = Gateway(tmp_path / name, control={"cycle_s": 60})
        gateway.central.issue(schedule(*[3] * 12))
        gateway.boot().clock.jump_to(at(7200))
        gateway.run(40)
        if contradicted:
            gateway.central.issue(schedule(*[3] * 12, issued_at=at(2400)))
        gateway.run(40)
        assert gateway.edge.state == state


@pytest.mark.parametrize("sun", [1.0, 0.1], ids=["exporting", "under cloud"])
def test_a_tighter_schedule_is_not_acknowledged_while_a_lost_inverter_holds_its_old_limit(gateway, sun):
    gateway.home.devices["inverter1"].switch(offline=True)
    gateway.home.sun = sun
    gateway.central.issue(schedule(1, issued_at=at(5)))
    gateway.run(30)
    assert [ack.issued_at for ack in gateway.central.acks] == [NOON]
    gateway.home.devices["inverter1"].switch(offline=False)
    gateway.run(15)
    assert [(ack.issued_at, ack.accepted) for ack in gateway.central.acks[1:]] == [(at(5), True)]


def test_an_inverter_that_vanished_at_dusk_does_not_hold_back_the_nights_acks(gateway):
    gateway.home.sun = 0.01
    gateway.run(2)
    gateway.home.devices["inverter1"].switch(offline=True)
    gateway.central.issue(schedule(1, issued_at=at(7)))
    gateway.run(2)
    assert gateway.central.acks[-1].issued_at == at(7)


def test_a_clock_that_boots_hours_behind_is_believed_once_it_agrees_with_the_waiting_schedule(tmp_path):
    gateway = Gateway(tmp_path, {"meter": {"noise_kw": 0.002}})
    gateway.clock.jump_to(at(-3 * 3600))
    gateway.central.issue(schedule(4))
    gateway.boot().run(5)
    gateway.clock.jump_to(at(5))
    assert 3.9 < gateway.run(5)[-1] <= 4
    assert gateway.edge.state == "normal"
