"""The whole service, put together from its settings."""

import logging
from contextlib import ExitStack
from datetime import datetime
from typing import NamedTuple, Self

from sqlalchemy import select, true
from sqlalchemy.exc import SQLAlchemyError

from gridfence_central.compliance import Event, Verdict
from gridfence_central.compliance.history import load_events
from gridfence_central.service.allocating import Allocating
from gridfence_central.service.counters import Counters
from gridfence_central.service.ingest import Ingest
from gridfence_central.service.operations import Operations
from gridfence_central.settings import Role, Settings
from gridfence_central.store import open_store
from gridfence_central.store.database import describe_fault
from gridfence_central.store.schema import sites
from gridfence_central.store.site_leases import latest_leases
from gridfence_central.web import HttpServer, create_app
from gridfence_shared.clock import Clock, SystemClock
from gridfence_shared.messages import Lease
from gridfence_shared.mqtt import Link
from gridfence_shared.topics import Channel, every_site

log = logging.getLogger(__name__)

_CONNECT_S = 3


class Issued(NamedTuple):
    """The last things that a site was issued, which may still be on their way to it."""

    schedule_issued_at: datetime | None
    lease: Lease | None
    """It may have expired."""


class Central:
    """One instance, in the roles that its settings give it. It can be started once.

    With a `horizon`, that period is allocated in place of one that rolls forward.
    """

    operations: Operations
    """What an operator can do, once it has started."""

    def __init__(
        self, settings: Settings, clock: Clock | None = None, horizon: tuple[datetime, datetime] | None = None
    ) -> None:
        self._settings, self._clock, self._horizon = settings, clock or SystemClock(), horizon
        self._counters = Counters()
        self._allocating: Allocating | None = None
        self._running = ExitStack()
        self.url: str | None = None
        """Of the dashboard and the API, in the web role."""

    def start(self, background: bool = True) -> None:
        """Without `background`, ingest and HTTP run by themselves and all else waits for `tick`.

        In the background, long runs are spawned as processes, so a script needs a `__main__` guard.
        """
        settings, clock, counters = self._settings, self._clock, self._counters
        with ExitStack() as parts:
            store = parts.enter_context(open_store(settings.database))
            link = self._make_link()
            ingest = Ingest(store, link, settings, clock, counters)
            needs_broker = settings.roles != {Role.WEB}

            def checks() -> dict[str, bool]:
                return {"broker": link.connected, "ingest": ingest.working} if needs_broker else {}

            self.operations = Operations(store, settings, clock, counters, checks)
            if Role.ALLOCATE in settings.roles:
                self._allocating = Allocating(store, link, settings, clock, counters, self._horizon)
            # The port is taken before the feeders and the broker, so starting twice by mistake is harmless.
            # It answers after them, so whatever is sent to a healthy central is heard.
            server = self._bind(parts) if Role.WEB in settings.roles else None
            if needs_broker:
                self._connect(parts, link, ingest, background)
            if server:
                server.start()
            self._running = parts.pop_all()

    def tick(self) -> None:
        """Do whatever is due by the clock: allocate, publish, lease, model voltages, alert and prune."""
        if self._allocating:
            self._allocating.tick()

    def stop(self) -> None:
        self._running.close()

    def wait_for_readings(self, count: int, timeout_s: float) -> bool:
        """Until this instance has stored `count` readings since it started."""
        return self._counters.wait_for("readings_stored", count, timeout_s)

    def issued(self) -> dict[str, Issued]:
        """By site name, so that whoever steps the clock can wait for delivery after a `tick`."""
        with self.operations.store.read() as connection:
            leases = latest_leases(connection, true())
            rows = connection.execute(select(sites.c.id, sites.c.name, sites.c.issued_at))
            return {site.name: Issued(site.issued_at, leases.get(site.id)) for site in rows}

    def breaches(self) -> list[tuple[str, Event]]:
        with self.operations.store.read() as connection:
            return load_events(connection, Verdict.BREACH)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _make_link(self) -> Link:
        """The only one, since a broker that takes client ids from certificates allows one for each."""
        return Link(
            self._settings.mqtt,
            self._settings.instance,
            persistent=True,
            manual_ack=True,
            max_queued=20_000,
            max_in_flight=100,
            on_connect=self._on_connect,
        )

    def _on_connect(self) -> None:
        log.info("connected to the broker at %s:%d", self._settings.mqtt.host, self._settings.mqtt.port)
        if self._allocating:
            self._allocating.on_connect()

    def _bind(self, parts: ExitStack) -> HttpServer:
        server = HttpServer(create_app(self.operations), self._settings.http.host, self._settings.http.port)
        server.bind()
        parts.callback(server.stop)
        self.url = server.url
        return server

    def _connect(self, parts: ExitStack, link: Link, ingest: Ingest, background: bool) -> None:
        link.otherwise(ingest.receive)  # After a change of roles, the broker still sends the old share.
        if Role.INGEST in self._settings.roles:
            link.subscribe(every_site(Channel.TELEMETRY), ingest.receive, self._settings.ingest.group or "")
        if allocating := self._allocating:
            for channel in (Channel.ACK, Channel.REQUEST, Channel.STATUS):
                link.subscribe(every_site(channel), ingest.receive)
            parts.callback(_release, allocating)
            with self.operations.store.explaining_faults():
                allocating.renew()
        parts.enter_context(link)
        ingest.start()
        parts.callback(ingest.stop)
        link.wait_connected(_CONNECT_S)  # A broker that is away is no reason not to start.
        if background and allocating:
            allocating.start()
            parts.callback(allocating.stop)


def _release(allocating: Allocating) -> None:
    try:
        allocating.ownership.release()
    except SQLAlchemyError as error:
        log.warning("its ownership of feeders is left to expire: %s", describe_fault(error))
