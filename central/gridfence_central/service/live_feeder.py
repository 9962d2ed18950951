"""One feeder's live cycle, from its readings to published leases."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection, select
from sqlalchemy.exc import SQLAlchemyError

from gridfence_central.dispatch.cycle_inputs import CycleInputs, CycleReader
from gridfence_central.dispatch.lease_publisher import LeasePublisher
from gridfence_central.dispatch.leasing import issue_leases
from gridfence_central.dispatch.models import FeederModel
from gridfence_central.dispatch.ownership import lease_of
from gridfence_central.live import LEASE_CYCLES, LiveAllocator, Outcome
from gridfence_central.service.counters import Counters
from gridfence_central.service.live_alerts import LiveAlerts
from gridfence_central.service.pacing import QuietLog
from gridfence_central.settings import Settings
from gridfence_central.store import Store
from gridfence_central.store.database import describe_fault
from gridfence_central.store.fleet import SiteRow, lock_sites
from gridfence_central.store.leases import Leaseholder
from gridfence_central.store.schema import sites
from gridfence_shared.clock import Clock
from gridfence_shared.errors import InputError
from gridfence_shared.messages import Lease

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Surroundings:
    """What every feeder's cycles share."""

    store: Store
    holder: Leaseholder
    publisher: LeasePublisher
    settings: Settings
    clock: Clock
    counters: Counters


class LiveFeeder:
    """It runs one cycle at a time."""

    def __init__(self, feeder_id: int, model: FeederModel, around: Surroundings) -> None:
        self._feeder_id, self._model, self._around = feeder_id, model, around
        self.cycle = timedelta(seconds=model.case.study.live.cycle_s)
        self._reader = CycleReader(feeder_id, model)
        self._alerts = LiveAlerts(feeder_id, model.name)
        self._allocator: tuple[FeederModel, LiveAllocator] | None = None
        self._quiet = QuietLog(log)

    def run(self, start: datetime) -> None:
        """The cycle that begins at `start`. If it fails, the last leases run out by themselves."""
        try:
            self._run(start)
        except Exception as error:
            self._around.counters.add({"cycles_failed": 1})
            bug = not isinstance(error, InputError | SQLAlchemyError)
            cause = f"{type(error).__name__}: {describe_fault(error)}" if bug else describe_fault(error)
            self._quiet.warn("%s: a live cycle failed: %s", self._model.name, cause, trace=bug)
            self._note_failure("".join(filter(str.isprintable, cause))[:1000])

    def _run(self, start: datetime) -> None:
        around = self._around
        with around.store.read() as connection:
            inputs = self._reader.read(connection, start, around.clock.now())
        if self._allocator is None or self._allocator[0] is not inputs.model:
            self._allocator = inputs.model, LiveAllocator(inputs.model.case)
        outcome = self._allocator[1].cycle(inputs.forecast, inputs.states)
        with around.store.write() as connection:
            owned = around.holder.holds(connection, lease_of(self._model))
            leases = self._conclude(connection, inputs, outcome) if owned else None
        reporting = sum(state.measured is not None for state in inputs.states)
        log.debug("%s: %d sites reporting, %d leases", self._model.name, reporting, len(leases or {}))
        around.counters.add(
            {
                "cycles_run": 1,
                "cycles_suspended": int(outcome.suspended is not None),
                "cycles_discarded": int(leases is None),
                "leases_issued": len(leases or {}),
                "leases_published": around.publisher.send(leases or {}),
            }
        )

    def _conclude(
        self, connection: Connection, inputs: CycleInputs, outcome: Outcome
    ) -> dict[int, Lease] | None:
        """Store the leases and the alerts. None means that the offers were discarded."""
        locked = lock_sites(connection, sites.c.feeder_id == self._feeder_id)
        now = self._around.clock.now()
        obstacle = self._obstacle(connection, inputs, locked, now)
        rows = inputs.rows
        doubted = {
            rows[i].id: f"{rows[i].name}'s reading is not believed: {why}"
            for i, why in outcome.doubted.items()
        }
        self._alerts.note_findings(connection, outcome.broken, doubted, now)
        self._alerts.note_delivery(connection, self._around.publisher.refused, now)
        self._note_lending(connection, rows, obstacle or self._why_suspended(inputs, outcome), now)
        if obstacle:
            return None
        # A silent site would be judged against a lease that it is unlikely to receive.
        offers = {
            rows[index].id: (offer, inputs.expires_at)
            for index, offer in outcome.offers.items()
            if inputs.states[index].measured
        }
        return issue_leases(connection, locked, offers, self._around.settings.compliance, now)

    def _why_suspended(self, inputs: CycleInputs, outcome: Outcome) -> str | None:
        previous_start = inputs.expires_at - (LEASE_CYCLES + 1) * self.cycle
        late = sum(
            state.measured is None and site.last_end is not None and site.last_end >= previous_start
            for site, state in zip(inputs.rows, inputs.states, strict=True)
        )
        if outcome.suspended and late:
            return f"{outcome.suspended}. The readings of {late} come later than dispatch.readings_wait_s"
        return outcome.suspended

    def _obstacle(
        self, connection: Connection, inputs: CycleInputs, locked: Sequence[SiteRow], now: datetime
    ) -> str | None:
        if not self._around.publisher.connected:
            return "the broker cannot be reached"
        if now >= inputs.expires_at - (LEASE_CYCLES - 2) * self.cycle:
            return "they take too long to compute. Raise live.cycle_s, or give this allocator fewer feeders"
        if not inputs.still_hold(connection, locked, now):
            return "schedules or curtailments change while they are being computed"
        return None

    def _note_lending(
        self, connection: Connection, rows: Sequence[SiteRow], suspended: str | None, now: datetime
    ) -> None:
        """Where no gateway asks for leases, none is missed."""
        asking = [site for site in rows if site.available_kw is not None and not site.retired_at]
        if asking and all(site.last_end - site.last_start > self.cycle for site in asking):
            suspended = "every gateway that asks for them reports in windows longer than live.cycle_s"
        self._alerts.note_lending(connection, suspended if asking else None, now)

    def _note_failure(self, cause: str) -> None:
        around = self._around
        try:
            with around.store.write() as connection:
                if around.holder.holds(connection, lease_of(self._model)):
                    rows = connection.execute(select(sites).where(sites.c.feeder_id == self._feeder_id)).all()
                    self._note_lending(connection, rows, f"the cycle failed: {cause}", around.clock.now())
        except SQLAlchemyError as error:
            self._quiet.warn("%s: its alert cannot be stored: %s", self._model.name, describe_fault(error))
