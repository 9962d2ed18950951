"""The thread between the broker and the database. A message is acknowledged only after its commit."""

import logging
import queue
import threading
import time
from collections import Counter
from collections.abc import Sequence

from sqlalchemy import func, select
from sqlalchemy.exc import DataError, DBAPIError, IntegrityError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from gridfence_central.service.counters import Counters
from gridfence_central.service.inbox import Letter, Outcome, open_letter, store_letters
from gridfence_central.service.pacing import QuietLog
from gridfence_central.settings import Settings
from gridfence_central.store import Store
from gridfence_central.store.database import describe_fault
from gridfence_central.store.schema import feeders
from gridfence_shared.clock import Clock
from gridfence_shared.mqtt import Incoming, Link
from gridfence_shared.topics import Channel, topic

log = logging.getLogger(__name__)

_BATCH_MESSAGES = 1000
_BATCH_BYTES = 1_000_000
_GATHER_S = 0.1
_LULL_S = 0.004
_MAX_WAITING = 50_000
_RETRY_S = 0.5


class Ingest:
    def __init__(
        self, store: Store, link: Link, settings: Settings, clock: Clock, counters: Counters
    ) -> None:
        self._store, self._link, self._settings = store, link, settings
        self._clock, self._counters = clock, counters
        self._waiting: queue.SimpleQueue[Incoming | None] = queue.SimpleQueue()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="ingest", daemon=True)
        self._quiet = QuietLog(log)
        self._feeders_known = False
        self._stalled = False

    @property
    def working(self) -> bool:
        return self._thread.is_alive() and not self._stalled

    def receive(self, message: Incoming) -> None:
        # The broker's window bounds QoS 1. Nothing bounds QoS 0, which was never promised delivery.
        if message.qos == 0 and self._waiting.qsize() >= _MAX_WAITING:
            self._counters.add({"messages_overflowed": 1})
        else:
            self._waiting.put(message)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """What is still waiting has not been acknowledged, so the broker keeps it."""
        self._stopping.set()
        self._waiting.put(None)
        self._thread.join()

    def _run(self) -> None:
        while not self._stopping.is_set():
            messages = self._next_batch()
            counts = Counter(messages_received=len(messages))
            outcomes = self._commit(self._opened(messages, counts))
            if outcomes is None:
                return
            for message in messages:
                self._link.ack(message)
            for outcome in outcomes:
                counts += outcome.counts
                self._answer(outcome)
            self._counters.add(counts)

    def _next_batch(self) -> list[Incoming]:
        """A commit costs as much as twenty readings, so a batch is kept open while messages keep coming."""
        messages: list[Incoming] = []
        message = self._waiting.get()
        size, closes_s = 0, time.monotonic() + _GATHER_S
        while message is not None:
            messages.append(message)
            size += len(message.payload)
            if len(messages) >= _BATCH_MESSAGES or size >= _BATCH_BYTES:
                break
            try:
                message = self._waiting.get(block=time.monotonic() < closes_s, timeout=_LULL_S)
            except queue.Empty:
                break
        return messages

    def _opened(self, messages: Sequence[Incoming], counts: Counter[str]) -> list[Letter]:
        letters = []
        for message in messages:
            try:
                letters.append(open_letter(message.topic, bytes(message.payload)))
            except (ValueError, OverflowError) as error:
                counts["messages_malformed"] += 1
                self._quiet.warn("dropped a malformed message on %.200r: %.300r", message.topic, str(error))
        return letters

    def _commit(self, letters: Sequence[Letter]) -> list[Outcome] | None:
        """Keep trying while the database is away. None means that the service stopped first."""
        while letters:
            try:
                outcome = self._attempt(letters)
            except (DataError, IntegrityError):
                return self._without_the_culprit(letters)
            except (DBAPIError, PoolTimeoutError) as error:
                outcome = None
                self._quiet.warn("cannot store messages, and will keep trying: %s", describe_fault(error))
            except Exception:
                return self._without_the_culprit(letters)
            self._stalled = outcome is None
            if outcome is not None:
                return [outcome]
            if self._stopping.wait(_RETRY_S):
                return None
        return []

    def _attempt(self, letters: Sequence[Letter]) -> Outcome | None:
        with self._store.write() as connection:
            if not self._feeders_known:  # Or a worker that starts first would drop every site as unknown.
                names = [feeder.name for feeder in self._settings.feeder]
                if connection.scalar(select(func.count()).where(feeders.c.name.in_(names))) != len(names):
                    self._quiet.warn("holding messages until an allocator has registered every feeder")
                    return None
                self._feeders_known = True
            return store_letters(connection, letters, self._settings, self._clock.now())

    def _without_the_culprit(self, letters: Sequence[Letter]) -> list[Outcome] | None:
        """One message that cannot be stored must neither stop ingest nor take its batch with it."""
        if len(letters) == 1:
            log.exception("dropped a message from %r that could not be stored", letters[0][0])
            return [Outcome(Counter(messages_malformed=1))]
        half = len(letters) // 2
        first, second = self._commit(letters[:half]), self._commit(letters[half:])
        return None if first is None or second is None else first + second

    def _answer(self, outcome: Outcome) -> None:
        for receipt in outcome.receipts:  # One that is lost only makes the gateway send again.
            self._link.publish(topic(receipt.site, Channel.RECEIPT), receipt.encode())
        if outcome.unknown:
            self._quiet.warn(
                "dropped messages from %.200r, which is a site on no feeder", min(outcome.unknown)
            )
        if outcome.counts["readings_too_early"]:
            self._quiet.warn("dropped readings from the future: check this clock and the gateways'")
        if outcome.counts["readings_too_old"] or outcome.counts["readings_too_long"]:
            self._quiet.warn("dropped readings that were older than retention, or longer than an hour")
