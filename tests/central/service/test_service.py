"""The whole service in this process, on a real broker and each database."""

import json
import threading

from sqlalchemy.exc import OperationalError

from gridfence_central.service import ingest
from gridfence_shared.messages import Ack, Status, Telemetry
from gridfence_shared.topics import Channel
from tests.support.fleet import MINUTE, NOON, reading, rows, site_row
from tests.support.processes import wait_until
from tests.support.service import HOMES, Gateways


def counted(central, name, count):
    wait_until(lambda: central.operations.counters()[name] >= count, what=name)
    assert central.operations.counters()[name] == count


def ticking_until(central, condition):
    return wait_until(lambda: central.tick() or condition())


def test_a_site_gets_its_schedule_breaks_it_and_is_given_a_receipt(launch, gateways, clock):
    central = launch()
    store = central.operations.store
    schedule = gateways.schedule("far")
    limit_kw = schedule.envelope_at(NOON).polygon.p_range_at(0)[1]
    gateways.acknowledge(schedule)
    clock.advance(180)
    gateways.report("far", reading(1, limit_kw), reading(2, limit_kw + 2, state="compliant"), receipt=True)
    gateways.report("near", reading(1, 0))

    assert central.wait_for_readings(3, timeout_s=60)
    assert [(site, event.start, round(event.peak_excess_kw, 6)) for site, event in central.breaches()] == [
        ("far", NOON + 2 * MINUTE, 2)
    ]
    assert wait_until(lambda: gateways.receipts["far"]) == [NOON + MINUTE, NOON + 2 * MINUTE]
    assert not gateways.receipts["near"]
    assert (schedule.fallback_export_kw, site_row(store, "far").acked_issued_at) == (0.5, schedule.issued_at)
    assert site_row(store, "near").acked_issued_at is None
    assert central.operations.readiness() == dict.fromkeys(
        ["database", "envelopes", "broker", "ingest"], True
    )


def test_bad_messages_are_counted_and_dropped_and_ingest_goes_on(launch, gateways):
    central = launch()
    good = json.loads(Telemetry(site="far", readings=[reading(0, 1)]).encode())
    malformed = [
        b"",
        b"\xff\xfe\x00",
        "[]",
        "[" * 100_000,
        " " * 1_000_001,
        json.dumps(good | {"format": 2}),
        json.dumps(good).replace('"p_kw": 1.0', '"p_kw": NaN'),
        json.dumps(good).replace("12:01:00Z", "11:00:00Z"),
        json.dumps(good).replace("12:00:00Z", "12:00:00"),
        json.dumps(good).replace("2026-01-15T12:00:00Z", "0001-01-01T00:00:00+14:00"),
    ]
    for payload in malformed:
        gateways.send("far", Channel.TELEMETRY, payload)
    gateways.report("stranger'; DROP TABLE sites; --", reading(0, 1), receipt=True)
    future, ancient, endless = reading(60, 1), reading(-100_000, 1), reading(-600, 1, minutes=599)
    gateways.report("far", future, ancient, endless, reading(0, 1, state="a\0b\x1b"), receipt=True)

    assert central.wait_for_readings(1, timeout_s=60)
    counts = central.operations.counters()
    assert (counts["messages_malformed"], counts["messages_unknown_site"]) == (len(malformed), 1)
    assert [counts[f"readings_too_{fault}"] for fault in ("early", "old", "long")] == [1, 1, 1]
    assert [row.state for row in rows(central.operations.store, "readings")] == ["a b "]
    assert wait_until(lambda: gateways.receipts["far"]) == [ancient.start, endless.start, NOON]


def test_a_site_cannot_speak_for_another_by_naming_it(launch, gateways):
    central = launch()
    schedule = gateways.schedule("far")
    gateways.send("near", Channel.ACK, Ack(site="far", issued_at=schedule.issued_at, accepted=True))
    gateways.send("near", Channel.STATUS, Status(site="far", state="offline"))
    gateways.send("near", Channel.TELEMETRY, Telemetry(site="far", readings=[reading(0, 50)]))
    counted(central, "messages_misnamed", 3)

    far = site_row(central.operations.store, "far")
    assert (far.acked_issued_at, far.status, far.last_start) == (None, None, None)
    assert [site for site, _ in central.breaches()] == ["near"]


def test_one_message_that_cannot_be_stored_takes_no_other_with_it(launch, gateways, monkeypatch):
    central, store_letters, all_sent = launch(), ingest.store_letters, threading.Event()

    def fussy(connection, letters, *rest):
        all_sent.wait(60)  # So that the rest make up one batch.
        if any(site == "middle" for site, _ in letters):
            raise ZeroDivisionError
        return store_letters(connection, letters, *rest)

    monkeypatch.setattr(ingest, "store_letters", fussy)
    for site in ("near", "far", "middle", "far"):
        gateways.report(site, reading(0, 1)).wait_for_publish(60)
    all_sent.set()

    counted(central, "messages_received", 4)
    counts = central.operations.counters()
    assert (counts["readings_stored"], counts["readings_repeated"], counts["messages_malformed"]) == (2, 1, 1)


def test_a_reading_that_was_not_committed_is_not_acknowledged_and_comes_again(launch, gateways, monkeypatch):
    first = launch()

    def unreachable(*_):
        raise OperationalError("", {}, OSError("the database is away"))

    with monkeypatch.context() as patch:
        patch.setattr(ingest, "store_letters", unreachable)
        gateways.report("far", reading(0, 1), receipt=True)
        wait_until(lambda: not first.operations.readiness()["ingest"])
        first.stop()
    gateways.report("far", reading(1, 1)).wait_for_publish(60)
    assert not gateways.receipts["far"]

    assert launch().wait_for_readings(2, timeout_s=60)
    assert wait_until(lambda: gateways.receipts["far"]) == [NOON]


def test_schedules_are_published_again_to_a_broker_that_lost_them(launch, broker, clock):
    central = launch()
    store = central.operations.store
    ticking_until(central, lambda: all(site.published_issued_at for site in rows(store, "sites")))
    broker.kill()
    wait_until(lambda: not central.operations.readiness()["broker"])
    clock.advance(60)
    central.tick()
    assert [alert.kind for alert in rows(store, "alerts")] == ["broker_lost"]
    broker.start()

    with Gateways(broker.settings) as gateways:
        ticking_until(central, lambda: all(gateways.schedules[site] for site in HOMES))
        assert gateways.schedule("far").issued_at == site_row(store, "far").issued_at


def test_a_restart_publishes_what_is_stored_even_though_its_run_fails(launch, broker, tmp_path):
    launch().stop()
    broker.kill()
    broker.start()
    central = launch(forecast=tmp_path / "missing.csv")

    with Gateways(broker.settings) as gateways:
        assert gateways.schedule("far").issued_at == NOON
    assert central.operations.counters()["runs_failed"] == 1


def test_a_curtailment_from_a_web_instance_reaches_the_site_through_the_allocator(launch, gateways):
    allocator = launch()
    web = launch(instance="web", roles=["web"], http={"port": 0})
    issued_at = gateways.schedule("far").issued_at

    web.operations.curtail(
        site="far", export_kw=0, reason="line work", expires_at=NOON + 90 * MINUTE, actor="ops"
    )
    ticking_until(allocator, lambda: gateways.schedule("far").issued_at > issued_at)

    assert [envelope.polygon.p_range_kw[1] for envelope in gateways.schedule("far").envelopes] == [0, 0]
    assert len(gateways.schedules["near"]) == 1


def test_workers_share_the_telemetry_and_store_each_reading_once(launch, gateways):
    share = {"roles": ["ingest"], "ingest": {"group": "workers"}}
    workers = [launch(instance=f"ingest-{number}", **share) for number in (1, 2)]
    for minute in [*range(20), *range(21)]:
        gateways.report("far", reading(minute, 30))
    wait_until(lambda: not any(worker.operations.readiness()["ingest"] for worker in workers))
    allocator = launch(roles=["allocate"])  # Only now is "far" a site, and nothing sent so far is lost.

    def total(name):
        return [worker.operations.counters()[name] for worker in workers]

    wait_until(lambda: sum(total("messages_received")) == 41)
    assert min(total("messages_received")) > 0
    assert (sum(total("readings_stored")), sum(total("readings_repeated"))) == (21, 20)
    assert [event.readings for _, event in allocator.breaches()] == [21]


def test_an_instance_that_gives_up_ingest_still_stores_what_its_old_session_is_sent(launch, gateways):
    launch(ingest={"group": "workers"}).stop()
    central = launch(roles=["allocate"])
    gateways.report("far", reading(0, 1))

    assert central.wait_for_readings(1, timeout_s=60)


def test_a_standby_allocator_takes_over_only_when_the_lease_has_run_out(launch, gateways, clock):
    owner, standby = launch(), launch(instance="standby")

    def runs():
        return [central.operations.counters()["runs_certified"] for central in (owner, standby)]

    for _ in range(4):
        clock.advance(20)
        owner.tick()
        standby.tick()
    assert runs() == [1, 0]

    clock.advance(1800)  # The owner has hung.
    standby.tick()
    owner.tick()
    assert runs() == [1, 1]
    assert gateways.schedule("far", clock.now()).envelopes[-1].end == NOON + 90 * MINUTE

    standby.stop()  # It hands its leases back.
    clock.advance(10)
    owner.tick()
    assert runs() == [2, 1]
