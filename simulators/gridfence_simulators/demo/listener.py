"""Overhearing the schedules that central sends."""

import threading
from contextlib import suppress
from datetime import datetime
from typing import Self

from gridfence_shared.messages import MessageError, Schedule
from gridfence_shared.mqtt import Incoming, Link, MqttSettings
from gridfence_shared.topics import Channel, every_site


class Listener:
    def __init__(self, mqtt: MqttSettings) -> None:
        self._link = Link(mqtt, "gridfence-demo-listener")
        self._link.subscribe(every_site(Channel.ENVELOPES), self._on_schedule)
        self._arrived = threading.Condition()
        self._issued_at: dict[str, datetime] = {}
        self._fresh: dict[str, Schedule] = {}

    def __enter__(self) -> Self:
        self._link.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._link.stop()

    def wait_for_schedule(self, site: str, issued_at: datetime, timeout_s: float) -> bool:
        with self._arrived:
            return self._arrived.wait_for(
                lambda: site in self._issued_at and self._issued_at[site] >= issued_at, timeout_s
            )

    def take(self) -> list[Schedule]:
        """The latest schedule of each site that has had one since the last call."""
        with self._arrived:
            fresh, self._fresh = self._fresh, {}
        return list(fresh.values())

    def _on_schedule(self, message: Incoming) -> None:
        with suppress(MessageError), self._arrived:  # A user's broker may hold anything.
            schedule = Schedule.decode(bytes(message.payload))
            self._issued_at[schedule.site], self._fresh[schedule.site] = schedule.issued_at, schedule
            self._arrived.notify_all()
