"""Which feeders this allocator owns. Any others that list them stand by."""

import logging
from collections.abc import Mapping, Sequence

from sqlalchemy import Connection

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
        self._models = {_lease(model.name): model for model in models}
        self._holder = Leaseholder(settings.instance, settings.dispatch.lease_s)
        self.feeders: Mapping[int, FeederModel] = {}
        """By id. It is replaced whole, so that any thread may read it."""
        self.keeps_house = False
        """Whether this is the one instance that posts alerts and applies retention."""

    def renew(self) -> None:
        """Keep what is owned and take what is free. A feeder is registered by whoever comes to own it."""
        ids = {model.name: feeder_id for feeder_id, model in self.feeders.items()}
        with self._store.write() as connection:
            held = self._holder.claim(connection, [*self._models, _HOUSEKEEPING], self._clock.now())
        mine = [model for lease, model in self._models.items() if lease in held]
        for name in ids.keys() - {model.name for model in mine}:
            log.warning("%s: now owned by another allocator", name)
        for model in (model for model in mine if model.name not in ids):
            with self._store.write() as connection:
                require_unclaimed(connection, model, [listed.name for listed in self._models.values()])
                ids[model.name] = register(connection, model, self._clock.now())
            log.info("%s: owned by this instance, with %d sites", model.name, len(model.site_names))
        self.feeders = {ids[model.name]: model for model in mine}
        self.keeps_house = _HOUSEKEEPING in held

    def holds(self, connection: Connection, feeder: str) -> bool:
        return self._holder.holds(connection, _lease(feeder))

    def release(self) -> None:
        """Let a standby take over without waiting."""
        self.feeders, self.keeps_house = {}, False
        with self._store.write() as connection:
            self._holder.release(connection)


def _lease(feeder: str) -> str:
    return f"feeder {feeder}"
