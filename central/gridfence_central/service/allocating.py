"""The duties of the allocate role."""

import threading
from datetime import datetime

from gridfence_central.dispatch.lease_publisher import LeasePublisher
from gridfence_central.dispatch.models import load_models
from gridfence_central.dispatch.ownership import Ownership
from gridfence_central.dispatch.publisher import Publisher
from gridfence_central.dispatch.roller import Roller
from gridfence_central.service.counters import Counters
from gridfence_central.service.cycles import Cycles
from gridfence_central.service.live_feeder import Surroundings
from gridfence_central.service.monitor import model_voltages, watch_broker, watch_sites
from gridfence_central.service.pacing import Duty, Timer
from gridfence_central.service.webhook import Webhook
from gridfence_central.settings import Settings
from gridfence_central.store import Store
from gridfence_central.store.retention import prune_some
from gridfence_shared.clock import Clock
from gridfence_shared.mqtt import Link

_PRUNE_EVERY_S = 600


class Allocating:
    """Each duty has a thread, so that a long run delays neither a live cycle, a curtailment nor an alert."""

    def __init__(
        self,
        store: Store,
        link: Link,
        settings: Settings,
        clock: Clock,
        counters: Counters,
        horizon: tuple[datetime, datetime] | None,
    ) -> None:
        self._store, self._settings, self._clock, self._counters = store, settings, clock, counters
        self._link, self._stopping = link, threading.Event()
        models = load_models(settings.feeder)
        self.ownership = Ownership(store, models, settings, clock)
        self._schedules = Publisher(store, link)
        self._leases = LeasePublisher(store, link, clock, any(m.case.study.live.enabled for m in models))
        around = Surroundings(store, self.ownership.holder, self._leases, settings, clock, counters)
        self._cycles = Cycles(self.ownership, around, self._stopping)
        self._roller = Roller(store, self.ownership, settings, clock, counters.add, self._stopping, horizon)
        url, timeout_s = settings.alerts.webhook, settings.alerts.timeout_s
        self._webhook = Webhook(url, timeout_s, store, clock, counters) if url else None
        self._renewal = Timer(settings.dispatch.lease_s / 4, clock)
        self._watching = Timer(settings.voltage.interval_s, clock)
        self._pruning = Timer(_PRUNE_EVERY_S, clock)
        work = {
            "ownership": (self.renew, 0.1),
            "dispatch": (self._roll, 0.2),
            "publish": (self._publish, 0.1),
            "live": (self._cycle, 0.1),
            "monitor": (self._watch, 0.5),
            "webhook": (self._alert, 0.5),
            "retention": (self._prune, 0.1),
        }
        self._in_background = False
        self._duties = [Duty(name, *pace, counters, self._stopping) for name, pace in work.items()]

    def renew(self) -> None:
        if self._renewal.due:
            self.ownership.renew()
            self._renewal.done()

    def on_connect(self) -> None:
        self._schedules.on_connect()
        self._leases.on_connect()

    def tick(self) -> None:
        for duty in self._duties:
            duty.work()

    def start(self) -> None:
        self._in_background = True
        for duty in self._duties:
            duty.start()

    def stop(self) -> None:
        self._stopping.set()
        for duty in self._duties:
            duty.join()
        self._cycles.join()

    def _roll(self) -> None:
        self._roller.roll(self._in_background)

    def _publish(self) -> None:
        owned = self.ownership.feeders.keys()
        self._counters.add({"leases_published": self._leases.publish(owned)})
        self._counters.add({"schedules_published": self._schedules.publish(owned)})

    def _cycle(self) -> None:
        self._cycles.run_due(self._in_background)

    def _watch(self) -> None:
        if not self._watching.due:
            return
        self._watching.done()
        for feeder_id, model in self.ownership.feeders.items():
            if self._stopping.is_set():
                return
            model_voltages(self._store, model, feeder_id, self._settings, self._clock.now())
            with self._store.write() as connection:
                watch_sites(connection, feeder_id, self._settings, self._clock.now())
                watch_broker(connection, model.name, feeder_id, self._link.problem, self._clock.now())

    def _alert(self) -> None:
        if self._webhook and self.ownership.keeps_house:
            self._webhook.deliver()

    def _prune(self) -> None:
        if self._pruning.due and self.ownership.keeps_house:
            with self._store.write() as connection:
                if not prune_some(connection, self._settings.retention, self._clock.now()):
                    self._pruning.done()
