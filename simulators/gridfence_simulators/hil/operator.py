"""The rig's stand-in for central. It knows, independently of the controller, which limit is in force."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from gridfence_edge.daemon.uplink import Connection
from gridfence_shared.messages import (
    Ack,
    Envelope,
    MessageError,
    ReactiveRange,
    Reading,
    Receipt,
    Schedule,
    Status,
    Telemetry,
)
from gridfence_shared.mqtt import Incoming
from gridfence_shared.polygon import Polygon
from gridfence_shared.topics import Channel, topic
from gridfence_simulators.hil.lender import Lender
from gridfence_simulators.hil.scenario import Event, Interval, LeaseTerms, Spoiling, export_only
from gridfence_simulators.hil.spoiling import encode

_BEYOND_THE_END_S = 3600.0


class Allowance(NamedTuple):
    polygon: Polygon
    issued_s: float
    """When the controller could first have known of it."""
    firm: Polygon | None = None
    """With `lease`, given while a lease is part of `polygon`."""
    lease: LeaseTerms | None = None


@dataclass
class Offer:
    """A schedule that was published, and the answer to it."""

    t_s: float
    issued_at: datetime
    spoil: Spoiling | None
    ack: Ack | None = None


class Operator:
    def __init__(self, site: str, fallback_kw: float, link: Connection, duration_s: float) -> None:
        self._site, self._own_fallback_kw, self._link, self._duration_s = site, fallback_kw, link, duration_s
        self._issued: tuple[list[tuple[float, float, Polygon]], Polygon] = [], export_only(fallback_kw)
        self._in_force, self._in_force_since_s = self._issued, 0.0
        self._unscheduled = self._issued
        self._retained: Offer | None = None
        self._in_touch = True
        self._asked_s = -math.inf
        self.lender = Lender(site, link)
        self.reactive: ReactiveRange | None = None
        self.is_up = True
        self.offers: list[Offer] = []
        self.readings: dict[datetime, Reading] = {}
        self.contradictions: list[Reading] = []
        self.states: frozenset[str] = frozenset()
        self._listen(Channel.ACK, self._on_ack)
        self._listen(Channel.TELEMETRY, self._on_telemetry)
        self._listen(Channel.STATUS, self._on_status)

    def issue(self, event: Event, t_s: float, origin: datetime) -> None:
        whole = Interval(
            from_s=t_s, to_s=self._duration_s + _BEYOND_THE_END_S, export_kw=event.export_kw or 0.0
        )
        intervals = (whole,) if event.envelopes is None else event.envelopes
        issued_at = origin + timedelta(seconds=t_s)
        if self._retained and issued_at <= self._retained.issued_at:
            issued_at = self._retained.issued_at + timedelta(milliseconds=1)
        schedule = Schedule(
            site=self._site,
            issued_at=issued_at,
            fallback_export_kw=event.fallback_export_kw,
            envelopes=tuple(_envelope(each, origin) for each in intervals),
        )
        if self._retained and self._retained.ack is None and not self._in_touch:
            self.offers.remove(self._retained)  # The controller never had the chance to see it.
        self._retained = Offer(t_s, issued_at, event.spoil)
        self.offers.append(self._retained)
        if event.spoil is None:
            fallback_kw = (
                self._own_fallback_kw if event.fallback_export_kw is None else event.fallback_export_kw
            )
            self._issued = (
                [(each.from_s, each.to_s, each.polygon) for each in intervals],
                export_only(fallback_kw),
            )
        elif not self._in_touch:
            self._issued = self._in_force  # It has replaced a good one that was waiting at the broker.
        self.set_in_touch(self._in_touch, t_s)
        self._link.publish(topic(self._site, Channel.ENVELOPES), encode(schedule, event.spoil), retain=True)

    def lend(self, t_s: float, origin: datetime) -> None:
        self.lender.send_due(t_s, origin, is_up=self.is_up, in_touch=self._in_touch)

    def set_in_touch(self, in_touch: bool, t_s: float) -> None:
        """A schedule binds the site from when it can first reach the controller."""
        self._in_touch = in_touch
        if in_touch and self._in_force is not self._issued:
            before, is_first = self._envelope_at(t_s), self._in_force is self._unscheduled
            self._in_force, self._in_force_since_s = self._issued, t_s
            if is_first:
                self.lender.note_first_schedule(t_s)
            else:
                self.lender.note_schedule(before, self._envelope_at(t_s), t_s)

    def allowance(self, t_s: float, v_volts: float | None = None) -> Allowance:
        """Ask at each sample, in order. The end of a lease is known from its start, however short it is."""
        issued_s = self.lender.told_s if self.lender.told_s >= self._asked_s else self._in_force_since_s
        if self.lender.watch(t_s, v_volts):
            issued_s = -math.inf
        self._asked_s, firm, held = t_s, self._envelope_at(t_s), self.lender.held
        if firm is None or held is None:
            return Allowance(firm or self._in_force[1], issued_s)
        return Allowance(
            Polygon.hull((*firm.vertices, *held.terms.polygon.vertices)), issued_s, firm, held.terms
        )

    def _envelope_at(self, t_s: float) -> Polygon | None:
        return next((polygon for from_s, to_s, polygon in self._in_force[0] if from_s <= t_s < to_s), None)

    def _listen(self, channel: Channel, handler: Callable[[bytes], None]) -> None:
        def receive(message: Incoming) -> None:
            with suppress(MessageError):  # It then counts as never sent, and fails the check that wanted it.
                handler(bytes(message.payload))

        self._link.subscribe(topic(self._site, channel), receive)

    def _on_ack(self, payload: bytes) -> None:
        ack = Ack.decode(payload)
        waiting = [offer for offer in self.offers if offer.ack is None or not offer.ack.accepted]
        matching = [offer for offer in waiting if offer.issued_at == ack.issued_at]
        # A refusal cannot always say which schedule it means, and a spoilt one bears another time.
        matching = matching or [offer for offer in waiting if offer.spoil and offer.ack is None]
        if matching and not any(
            offer.issued_at == ack.issued_at for offer in self.offers if offer not in waiting
        ):
            matching[-1].ack = ack

    def _on_telemetry(self, payload: bytes) -> None:
        telemetry = Telemetry.decode(payload)
        if not self.is_up:
            return
        for reading in telemetry.readings:
            if self.readings.setdefault(reading.start, reading) != reading:
                self.contradictions.append(reading)
        if telemetry.receipt:
            receipt = Receipt(site=self._site, starts=tuple(reading.start for reading in telemetry.readings))
            self._link.publish(topic(self._site, Channel.RECEIPT), receipt.encode())

    def _on_status(self, payload: bytes) -> None:
        status = Status.decode(payload)
        self.reactive = status.reactive or self.reactive
        self.states = frozenset({status.state, *(fault.partition(":")[0] for fault in status.faults or ())})


def _envelope(interval: Interval, origin: datetime) -> Envelope:
    start, end = (origin + timedelta(seconds=t_s) for t_s in (interval.from_s, interval.to_s))
    return Envelope(start=start, end=end, vertices=interval.polygon.vertices)
