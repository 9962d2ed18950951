"""What an operator can do. Every action goes through the database, so any instance can serve it."""

from collections.abc import Callable, Mapping
from datetime import datetime

from sqlalchemy import func, select
from sqlalchemy.exc import SQLAlchemyError

from gridfence_central.dispatch import curtailment
from gridfence_central.dispatch.forecast import Forecast, store_forecast
from gridfence_central.service.counters import Counters
from gridfence_central.settings import Settings
from gridfence_central.store import Store, audit
from gridfence_central.store.fleet import ask_for_run, find_feeder
from gridfence_central.store.schema import feeders, runs
from gridfence_shared.clock import Clock


class Operations:
    def __init__(
        self,
        store: Store,
        settings: Settings,
        clock: Clock,
        counters: Counters | None = None,
        checks: Callable[[], Mapping[str, bool]] = dict,
    ) -> None:
        self.store, self.settings, self.clock = store, settings, clock
        self._counters = counters or Counters()
        self._checks = checks

    def curtail(
        self,
        *,
        feeder: str | None = None,
        site: str | None = None,
        export_kw: float,
        reason: str,
        expires_at: datetime,
        actor: str,
    ) -> int:
        """Cap the export of one site, or of each site on a feeder, and return the curtailment's id."""
        order = curtailment.Order(export_kw, reason, expires_at, actor, feeder, site)
        with self.store.write() as connection:
            return curtailment.curtail(connection, order, self.settings.compliance, self.clock.now())

    def lift(self, curtailment_id: int, *, actor: str) -> None:
        with self.store.write() as connection:
            curtailment.lift(connection, curtailment_id, actor, self.settings.compliance, self.clock.now())

    def set_forecast(self, feeder: str, forecast: Forecast, *, actor: str) -> None:
        with self.store.write() as connection:
            store_forecast(connection, feeder, forecast, actor, self.clock.now())

    def request_run(self, feeder: str, *, actor: str) -> None:
        with self.store.write() as connection:
            ask_for_run(connection, find_feeder(connection, feeder))
            audit.record(connection, self.clock.now(), actor, "run", f"feeder {feeder}")

    def counters(self) -> dict[str, int]:
        return self._counters.snapshot()

    def readiness(self) -> dict[str, bool]:
        """All must be true. `envelopes` means that a certified run covers the present on every feeder."""
        names = [feeder.name for feeder in self.settings.feeder]
        covering = runs.c.feeder_id == feeders.c.id, runs.c.error.is_(None), runs.c.end > self.clock.now()
        covered = select(func.count()).where(feeders.c.name.in_(names), select(1).where(*covering).exists())
        try:
            with self.store.read() as connection:
                found = {"database": True, "envelopes": connection.scalar(covered) == len(names)}
        except SQLAlchemyError:
            found = {"database": False, "envelopes": False}
        return found | dict(self._checks())
