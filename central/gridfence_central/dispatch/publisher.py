"""Handing stored schedules to the broker. The database is the queue, so a crash loses none."""

import threading
from collections.abc import Collection
from datetime import datetime

from sqlalchemy import select

from gridfence_central.store import Store
from gridfence_central.store.fleet import lock_sites, update_sites
from gridfence_central.store.schema import schedules, sites
from gridfence_shared.mqtt import Delivery, Link
from gridfence_shared.topics import Channel, topic

_MAX_IN_FLIGHT = 500


class Publisher:
    def __init__(self, store: Store, link: Link) -> None:
        self._store, self._link = store, link
        self._in_flight: dict[int, tuple[datetime, Delivery]] = {}
        self._served: set[int] = set()
        self._reconnected = threading.Event()

    def on_connect(self) -> None:
        """A broker that has restarted may have no retained schedules, or older ones."""
        self._reconnected.set()

    def publish(self, feeder_ids: Collection[int]) -> int:
        """Send what the broker lacks of these feeders' schedules, and return how many were sent."""
        if not self._link.connected:
            return 0
        self._record_deliveries()
        if self._reconnected.is_set():
            self._reconnected.clear()
            self._served.clear()
        if new := set(feeder_ids) - self._served:
            self._queue_again(new)
        self._served = set(feeder_ids)
        return self._send(feeder_ids) if feeder_ids else 0

    def _record_deliveries(self) -> None:
        done = {site: at for site, (at, delivery) in self._in_flight.items() if delivery.is_published()}
        if not done:
            return
        with self._store.write() as connection:
            lock_sites(connection, sites.c.id.in_(done))
            update_sites(connection, {site: {"published_issued_at": at} for site, at in done.items()})
        for site in done:
            del self._in_flight[site]

    def _queue_again(self, feeder_ids: Collection[int]) -> None:
        with self._store.write() as connection:
            found = lock_sites(connection, sites.c.feeder_id.in_(feeder_ids))
            update_sites(connection, {site.id: {"published_issued_at": None} for site in found})

    def _send(self, feeder_ids: Collection[int]) -> int:
        query = select(sites.c.id, sites.c.name, sites.c.issued_at, schedules.c.payload).join_from(
            sites, schedules
        )
        query = query.where(
            sites.c.feeder_id.in_(feeder_ids),
            sites.c.issued_at.is_distinct_from(sites.c.published_issued_at),
            sites.c.id.not_in(self._in_flight),
        )
        # Newest first, so that a curtailment does not wait behind a whole fleet's republishing.
        query = query.order_by(sites.c.issued_at.desc()).limit(_MAX_IN_FLIGHT - len(self._in_flight))
        with self._store.read() as connection:
            waiting = connection.execute(query).all()
        before = len(self._in_flight)
        for site in waiting:
            if delivery := self._link.publish(topic(site.name, Channel.ENVELOPES), site.payload, retain=True):
                self._in_flight[site.id] = site.issued_at, delivery
        return len(self._in_flight) - before
