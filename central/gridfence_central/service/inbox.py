"""What the gateways send: reading a batch of messages, and storing it in one transaction."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from sqlalchemy import Connection

from gridfence_central.compliance.ledger import record_readings
from gridfence_central.compliance.totals import MAX_WINDOW
from gridfence_central.settings import Settings
from gridfence_central.store.database import upsert
from gridfence_central.store.fleet import SiteRow, lock_sites, reactive_of, update_sites
from gridfence_central.store.schema import EPOCH, requests, sites
from gridfence_shared.messages import Ack, Message, Reading, Receipt, Request, Status, Telemetry
from gridfence_shared.topics import Channel, parse_topic

_KINDS: dict[Channel, type[Message]] = {
    Channel.TELEMETRY: Telemetry,
    Channel.ACK: Ack,
    Channel.REQUEST: Request,
    Channel.STATUS: Status,
}
_MAX_FAULTS = 20

Letter = tuple[str, Message | None]
"""The site that a topic names, and its message. None is a request that has been withdrawn."""


@dataclass
class Outcome:
    """True only once the transaction has committed."""

    counts: Counter[str] = field(default_factory=Counter)
    receipts: list[Receipt] = field(default_factory=list)
    unknown: set[str] = field(default_factory=set)


def open_letter(topic: str, payload: bytes) -> Letter:
    """Raises `ValueError` for anything malformed."""
    site, channel = parse_topic(topic)
    if channel not in _KINDS or not site.isprintable():
        raise ValueError("no gateway publishes on this topic")
    if channel is Channel.REQUEST and not payload:  # MQTT's way of clearing a retained message.
        return site, None
    return site, _KINDS[channel].decode(payload)


def store_letters(
    connection: Connection, letters: Iterable[Letter], settings: Settings, now: datetime
) -> Outcome:
    """A site is known by its topic alone: the name in a payload decides nothing."""
    by_site: dict[str, list[Message | None]] = defaultdict(list)
    for name, message in letters:
        by_site[name].append(message)
    known = lock_sites(connection, sites.c.name.in_(by_site))
    batch = _Batch(connection, settings, now)
    for site in known:
        for message in by_site.pop(site.name):
            batch.take(site, message)
    outcome = batch.finish(known)
    outcome.unknown = set(by_site)
    outcome.counts["messages_unknown_site"] += sum(map(len, by_site.values()))
    return outcome


class _Batch:
    def __init__(self, connection: Connection, settings: Settings, now: datetime) -> None:
        self._connection, self._settings, self._now = connection, settings, now
        self._latest = now + timedelta(seconds=settings.ingest.max_ahead_s)
        self._earliest = now - timedelta(days=settings.retention.readings_days)
        self._outcome = Outcome()
        self._readings: dict[int, list[Reading]] = defaultdict(list)
        self._accepted: dict[int, dict[str, object]] = {}
        self._refused: dict[int, dict[str, object]] = {}
        self._statuses: dict[int, dict[str, object]] = {}
        self._reactive: dict[int, dict[str, object]] = {}

    def take(self, site: SiteRow, message: Message | None) -> None:
        if message is not None and message.site != site.name:
            self._outcome.counts["messages_misnamed"] += 1
        match message:
            case Telemetry():
                self._take_telemetry(site, message)
            case Ack():
                self._take_ack(site, message)
            case Status():
                self._take_status(site, message)
            case Request():
                self._take_request(site, message)
            case _:
                self._connection.execute(requests.delete().where(requests.c.site_id == site.id))

    def finish(self, known: Sequence[SiteRow]) -> Outcome:
        for changes in (self._accepted, self._refused, self._statuses, self._reactive):
            update_sites(self._connection, changes)
        stored = record_readings(
            self._connection, known, self._readings, self._settings.compliance, self._now
        )
        self._outcome.counts["readings_stored"] += stored
        self._outcome.counts["readings_repeated"] += sum(map(len, self._readings.values())) - stored
        return self._outcome

    def _take_telemetry(self, site: SiteRow, telemetry: Telemetry) -> None:
        settled = []
        for reading in telemetry.readings:
            if reading.end - reading.start > MAX_WINDOW:
                self._outcome.counts["readings_too_long"] += 1
            elif reading.start < max(self._earliest, site.pruned_until or EPOCH):
                self._outcome.counts["readings_too_old"] += 1
            elif reading.end > self._latest:
                self._outcome.counts["readings_too_early"] += 1
                continue  # No receipt: if it is this clock that is wrong, the gateway must keep the reading.
            elif reading.state is None or reading.state.isprintable():
                self._readings[site.id].append(reading)
            else:
                self._readings[site.id].append(reading.model_copy(update={"state": _plain(reading.state)}))
            settled.append(reading.start)
        if telemetry.receipt and settled:
            self._outcome.receipts.append(Receipt(site=site.name, starts=tuple(settled)))

    def _take_ack(self, site: SiteRow, ack: Ack) -> None:
        """Only an answer to the latest schedule frees room. After any other the site may hold anything."""
        if ack.accepted and ack.issued_at is not None and ack.issued_at == site.issued_at:
            self._accepted[site.id] = {
                "acked_issued_at": ack.issued_at,
                "unacked_since": None,
                "refusal": None,
            }
            self._refused.pop(site.id, None)
            self._outcome.counts["acks_accepted"] += 1
        elif not ack.accepted and ack.issued_at in (None, site.issued_at):
            self._refused[site.id] = {"refusal": _plain(ack.reason or "no reason given")}
            self._outcome.counts["acks_refused"] += 1

    def _take_status(self, site: SiteRow, status: Status) -> None:
        self._statuses[site.id] = {
            "status": _plain(status.state),
            "status_reason": status.reason and _plain(status.reason),
            "status_faults": [_plain(fault) for fault in (status.faults or ())[:_MAX_FAULTS]] or None,
            "status_at": min(status.at or self._now, self._now),
        }
        if status.reactive and status.reactive == reactive_of(site):
            self._reactive.pop(site.id, None)
        elif status.reactive:
            changes = site.reactive_changes + 1
            self._reactive[site.id] = {"reactive": status.reactive.model_dump(), "reactive_changes": changes}

    def _take_request(self, site: SiteRow, request: Request) -> None:
        # A stamp from the future would otherwise outrank every request until then.
        values = {"issued_at": min(request.issued_at, self._now), "payload": request.encode()}
        insert = upsert(self._connection, requests).values(site_id=site.id, **values)
        newer = requests.c.issued_at <= insert.excluded.issued_at
        self._connection.execute(
            insert.on_conflict_do_update(index_elements=["site_id"], set_=values, where=newer)
        )


def _plain(text: str) -> str:
    """PostgreSQL cannot store a NUL, and a terminal should not be sent an escape."""
    return "".join(character if character.isprintable() else " " for character in text)
