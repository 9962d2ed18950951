"""Everything that the gateway says to central, and hears from it."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import partial
from typing import Protocol

from gridfence_edge.daemon.leases import Arrival
from gridfence_edge.daemon.spool import Spool, key
from gridfence_shared.clock import Clock
from gridfence_shared.messages import Lease, Message, MessageError, Receipt, Schedule, Status, Telemetry
from gridfence_shared.mqtt import Incoming, Link, MqttSettings
from gridfence_shared.topics import Channel, escape_site, topic

log = logging.getLogger(__name__)

_BATCH = 100  # Readings. Some brokers refuse more than 20 kB.
_MOST_AWAITED = 500
_LONGEST_RESEND_S = 900.0
_INBOX = 32
_FAREWELL_S = 2.0
_RETAINED = (Channel.STATUS, Channel.REQUEST)


class Delivery(Protocol):
    def is_published(self) -> bool: ...


class Connection(Protocol):
    """What the gateway needs of `gridfence_shared.mqtt.Link`."""

    problem: str | None
    refused: frozenset[str]

    @property
    def connected(self) -> bool: ...

    def subscribe(
        self, topic_filter: str, handler: Callable[[Incoming], None], *, optional: bool = False
    ) -> None: ...

    def publish(self, topic: str, payload: str, *, retain: bool = False) -> Delivery | None: ...

    def start(self) -> None: ...

    def stop(self) -> None: ...


Dial = Callable[[Callable[[], None]], Connection]
"""Makes a connection, given what it is to call each time that it comes up."""


def dial_mqtt(settings: MqttSettings, site: str) -> Dial:
    will = topic(site, Channel.STATUS), Status(site=site, state="offline", reason="connection lost").encode()
    return lambda on_connect: Link(settings, escape_site(site), will=will, on_connect=on_connect)


class Uplink:
    """Messages arrive on the network's thread and wait in queues. Everything else is on the caller's."""

    def __init__(self, site: str, spool: Spool, dial: Dial, resend_s: float) -> None:
        self._site, self._spool, self._resend_s = site, spool, resend_s
        self._offers: deque[Schedule | MessageError] = deque(maxlen=_INBOX)
        self._receipts: deque[Receipt] = deque(maxlen=_MOST_AWAITED)
        self._arrivals: deque[Arrival] = deque(maxlen=_INBOX)
        self.newest_offer: datetime | None = None
        self.newest_lease: datetime | None = None
        self._connections = self._connections_served = 0
        self._retained: dict[Channel, str] = {}
        self._in_flight: tuple[Delivery, list[int]] | None = None
        self._awaited: dict[int, float] = {}  # When each reading that has no receipt yet was sent.
        self._patience_s = resend_s
        self.link = dial(self._on_connect)
        self.link.subscribe(topic(site, Channel.ENVELOPES), self._on_schedule)
        self.link.subscribe(topic(site, Channel.RECEIPT), self._on_receipt)

    def offers(self) -> Iterator[Schedule | MessageError]:
        for _ in range(len(self._offers)):
            yield self._offers.popleft()

    def listen_for_leases(self, clock: Clock) -> None:
        """A broker's access rules may be older than leases, and all else must then go on."""
        handler = partial(self._on_lease, clock)
        self.link.subscribe(topic(self._site, Channel.LEASE), handler, optional=True)

    def leases(self) -> Iterator[Arrival]:
        for _ in range(len(self._arrivals)):
            yield self._arrivals.popleft()

    def send(self, channel: Channel, message: Message) -> Delivery | None:
        """While the link is down only the latest retained message waits. A lost ack is owed on redelivery."""
        payload, retain = message.encode(), channel in _RETAINED
        if retain:
            self._retained[channel] = payload
        if not self.link.connected:
            return None
        return self.link.publish(topic(self._site, channel), payload, retain=retain)

    def exchange(self, now_s: float) -> None:
        """Note what has been delivered, and send the next readings."""
        while self._receipts:
            starts_s = [round(start.timestamp()) for start in self._receipts.popleft().starts]
            self._spool.receipted(starts_s, now_s)
            self._patience_s = self._resend_s
            for start_s in starts_s:
                self._awaited.pop(start_s, None)
        if self._in_flight and self._in_flight[0].is_published():
            self._spool.passed_to_broker(self._in_flight[1], now_s)
            self._in_flight = None
            if not self._spool.expects_receipts:
                self._awaited.clear()
        if not self.link.connected:
            return
        if self._connections_served != self._connections:
            self._connections_served = self._connections
            self._resume()
        if self._in_flight is None and self._spool:
            self._send_readings(now_s)

    def close(self, farewell: Status, now_s: float) -> None:
        """Send what can be sent at once. A clean disconnection cancels the will, so say offline first."""
        self.exchange(now_s)
        if delivery := self.send(Channel.STATUS, farewell):
            wait_until(lambda: delivery.is_published() or not self.link.connected, _FAREWELL_S)
        if self._in_flight and self._in_flight[0].is_published():
            self._spool.passed_to_broker(self._in_flight[1], now_s)
        self.link.stop()

    def _resume(self) -> None:
        """The broker may have lost what it held, and has replaced our status with the will."""
        for channel, payload in self._retained.items():
            self.link.publish(topic(self._site, channel), payload, retain=True)
        # The link itself repeats a batch that the broker never acknowledged.
        in_flight = self._in_flight[1] if self._in_flight else ()
        self._awaited = {start_s: self._awaited[start_s] for start_s in in_flight if start_s in self._awaited}

    def _send_readings(self, now_s: float) -> None:
        if self._awaited and now_s - next(iter(self._awaited.values())) > self._patience_s:
            if len(self._awaited) >= _MOST_AWAITED:
                self._spool.put_last(self._awaited)
            self._awaited.clear()
            self._patience_s = min(2 * self._patience_s, max(_LONGEST_RESEND_S, self._resend_s))
        if len(self._awaited) >= _MOST_AWAITED or not (readings := self._spool.oldest(_BATCH, self._awaited)):
            return
        message = Telemetry(site=self._site, readings=tuple(readings), receipt=True)
        if delivery := self.send(Channel.TELEMETRY, message):
            self._in_flight = delivery, [key(reading) for reading in readings]
            self._awaited.update(dict.fromkeys(self._in_flight[1], now_s))

    def _on_connect(self) -> None:
        self._connections += 1

    def _on_schedule(self, message: Incoming) -> None:
        if not message.payload:  # Someone has cleared the retained message.
            return
        try:
            schedule = Schedule.decode(bytes(message.payload))
        except MessageError as error:
            self._offers.append(MessageError(str(error)))  # Its traceback would hold on to the payload.
            return
        self._offers.append(schedule)
        self.newest_offer = schedule.issued_at

    def _on_lease(self, clock: Clock, message: Incoming) -> None:
        if not message.payload:
            return
        received_s = clock.monotonic_s()
        try:
            lease = Lease.decode(bytes(message.payload))
        except MessageError as error:
            self._arrivals.append(Arrival(MessageError(str(error)), received_s))
            return
        self._arrivals.append(Arrival(lease, received_s, message.retain, self.newest_offer))
        self.newest_lease = lease.issued_at

    def _on_receipt(self, message: Incoming) -> None:
        try:
            receipt = Receipt.decode(bytes(message.payload))
        except MessageError as error:
            log.warning("a receipt is ignored: %s", error)
            return
        if receipt.site.casefold() == self._site.casefold():
            self._receipts.append(receipt)


def wait_until(condition: Callable[[], bool], timeout_s: float) -> bool:
    """Poll in real time, whatever clock the gateway runs on."""
    deadline_s, pause_s = time.monotonic() + timeout_s, 0.0002
    while not condition():
        if time.monotonic() > deadline_s:
            return False
        time.sleep(pause_s)
        pause_s = min(2 * pause_s, 0.02)
    return True
