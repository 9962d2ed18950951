"""Handing stored leases to the broker. Only a site's latest is worth sending, and only until it expires."""

import threading
from collections.abc import Collection, Mapping
from datetime import datetime

from sqlalchemy import func, select

from gridfence_central.store import Store
from gridfence_central.store.schema import curtailments, runs, sites
from gridfence_central.store.site_leases import latest_leases
from gridfence_shared.clock import Clock
from gridfence_shared.messages import Lease
from gridfence_shared.mqtt import Delivery, Link
from gridfence_shared.topics import Channel, every_site, topic

_ECHO_S = 4.0


class LeasePublisher:
    """Any thread may use it. Make it before the link starts."""

    def __init__(self, store: Store, link: Link, clock: Clock, expects_leases: bool) -> None:
        self._store, self._link, self._clock = store, link, clock
        self._lock = threading.Lock()
        self._waiting: dict[int, Lease] = {}
        self._sent: dict[int, tuple[datetime, Delivery]] = {}
        self._swept: object = None
        # MQTT 3.1.1 acknowledges a message that its rules forbid, so only an echo shows that leases pass.
        self._echo = link.listen_once(every_site(Channel.LEASE)) if expects_leases else threading.Event()
        self._unechoed: tuple[float, Delivery] | None = None

    @property
    def connected(self) -> bool:
        return self._link.connected

    @property
    def refused(self) -> bool | None:
        """Whether the broker takes leases and passes none on. None until that is known."""
        if self._echo.is_set():
            return False
        first = self._unechoed
        return (first and first[1].is_published() and self._clock.monotonic_s() > first[0] + _ECHO_S) or None

    def on_connect(self) -> None:
        self._unechoed = None

    def publish(self, feeder_ids: Collection[int]) -> int:
        """Send what is waiting, and what a run, an earlier owner or any instance's curtailment has stored."""
        if not feeder_ids:
            return 0
        with self._store.read() as connection:
            orders = connection.execute(select(func.count(), func.max(curtailments.c.id))).one()
            last_run = connection.scalar(select(func.max(runs.c.id)))
            if (news := (set(feeder_ids), *orders, last_run)) == self._swept:
                stored = {}
            else:
                running = sites.c.feeder_id.in_(feeder_ids) & (sites.c.lease_expires_at > self._clock.now())
                stored = latest_leases(connection, running)
        self._swept = news
        return self.send(stored)

    def send(self, leases: Mapping[int, Lease]) -> int:
        """These are committed, and by site id. Returns how many leases went to the broker."""
        with self._lock:
            for site_id, lease in leases.items():
                if lease.issued_at >= self._waiting.get(site_id, lease).issued_at:
                    self._waiting[site_id] = lease
            if not self._link.connected:
                return 0
            now = self._clock.now()
            return sum(self._send(site_id, lease, now) for site_id, lease in list(self._waiting.items()))

    def _send(self, site_id: int, lease: Lease, now: datetime) -> bool:
        last = self._sent.get(site_id)
        if lease.expires_at <= now or (last and last[0] >= lease.issued_at):
            del self._waiting[site_id]
            return False
        # One at a time, or a broker that hangs would be sent a backlog when it came back.
        if last and not last[1].is_published():
            return False
        if (delivery := self._link.publish(topic(lease.site, Channel.LEASE), lease.encode())) is None:
            return False
        del self._waiting[site_id]
        self._sent[site_id] = lease.issued_at, delivery
        self._unechoed = self._unechoed or (self._clock.monotonic_s(), delivery)
        return True
