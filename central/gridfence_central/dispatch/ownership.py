"""Which feeders this allocator owns. Any others that list them stand by."""

import logging
from collections.abc import Mapping, Sequence

from gridfence_central.dispatch.models import FeederModel, register, require_unclaimed
from gridfence_central.settings import Settings
from gridfence_central.store import Store
from gridfence_central.store.leases import Leaseholder
from gridfence_shared.clock import Clock

log = logging.getLogger(__name__)

_HOUSEKEEPING = "housekeeping"


class Ownership:
    def __init__(self, store: Store, models: Sequence[FeederModel], settings: Settings, clock: Clock) -> None:
        self._store, self._clock = store, clock
        self._models = {lease_of(model): model for model in models}
        self.holder = Leaseholder(settings.instance, settings.dispatch.lease_s)
        self.feeders: Mapping[int, FeederModel] = {}
        """By id. It is replaced whole, so that any thread may read it."""
        self.keeps_house = False
        """Whether this is the one instance that posts alerts and applies retention."""

    def renew(self) -> None:
        """Keep what is owned and take what is free. A feeder is registered by whoever comes to own it."""
        with self._store.write() as connection:
            held = self.holder.claim(connection, [*self._models, _HOUSEKEEPING], self._clock.now())
        self.keeps_house = _HOUSEKEEPING in held
        before = {lease_of(model) for model in self.feeders.values()}
        self.feeders = {number: model for number, model in self.feeders.items() if lease_of(model) in held}
        for lease, model in self._models.items():
            if lease in held and lease not in before:
                self._take_up(model)
            elif lease in before and lease not in held:
                log.warning("%s: now owned by another allocator", model.name)

    def release(self) -> None:
        """Let a standby take over without waiting."""
        self.feeders, self.keeps_house = {}, False
        with self._store.write() as connection:
            self.holder.release(connection)

    def _take_up(self, model: FeederModel) -> None:
        with self._store.write() as connection:
            require_unclaimed(connection, model, [listed.name for listed in self._models.values()])
            feeder_id = register(connection, model, self._clock.now())
        self.feeders = {**self.feeders, feeder_id: model}
        log.info("%s: owned by this instance, with %d sites", model.name, len(model.site_names))


def lease_of(model: FeederModel) -> str:
    return f"feeder {model.name}"
