"""Seeing runs through: gathering inputs, allocating on processes or a cluster, and storing the results."""

import logging
import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from sqlalchemy import Connection

from gridfence_central.allocation import Allocation
from gridfence_central.dispatch.beside_leases import LeaseFit, Lent, lent_on
from gridfence_central.dispatch.inputs import Job, allocate_feeder, describe_failure, prepare, uncertified
from gridfence_central.dispatch.ownership import lease_of
from gridfence_central.dispatch.runs import Basis, Run, last_certified_run
from gridfence_central.settings import Role, Settings
from gridfence_central.store import Store
from gridfence_central.store.fleet import lock_sites, unacknowledged
from gridfence_central.store.leases import Leaseholder
from gridfence_central.store.schema import sites
from gridfence_shared.clock import Clock
from gridfence_shared.parallel import core_count, map_ordered

log = logging.getLogger(__name__)

_FEEDERS_PER_PROCESS = 3
"""Starting a process costs about as much as allocating a few feeders."""


@dataclass(frozen=True)
class Result:
    status: Literal["certified", "failed", "discarded"]
    held_back: bool = False
    silent_before: frozenset[int] = frozenset()
    """The sites whose earlier schedules the run had to allow for."""
    silent_after: frozenset[int] = frozenset()
    """Those with a schedule to acknowledge once it was done."""
    cut_beside: Lent | None = None
    """The leases beside which some firm capacity had to be held back."""


@dataclass(frozen=True)
class Batch:
    """Runs that fell due together. It can be sent to another process."""

    runs: Sequence[Run]
    settings: Settings
    holder: Leaseholder
    clock: Clock

    def carry_out(self, store: Store) -> Generator[Result]:
        """Each feeder is issued as soon as its own allocation is in."""
        prepared: dict[int, tuple[Job, Basis]] = {}
        outcomes = self._allocate(self._job(store, run, prepared) for run in self.runs)
        for run, outcome in zip(self.runs, outcomes, strict=True):
            job, basis = prepared.pop(run.feeder_id, (None, None))
            try:
                fit = LeaseFit(run, job, outcome) if job and not isinstance(outcome, str) else str(outcome)
                result = self.conclude(store, run, fit, basis)
            except Exception as error:  # Or it would be tried again at once, for ever and with no alert.
                result = self.conclude(store, run, describe_failure(error), basis)
            yield result

    def carry_out_alone(self) -> Iterator[Result]:
        with Store(self.settings.database) as store:
            yield from self.carry_out(store)

    def conclude(self, store: Store, run: Run, outcome: LeaseFit | str, basis: Basis | None) -> Result:
        if not isinstance(outcome, str):  # Most of the fitting is done before anyone is kept waiting for it.
            with store.read() as connection:
                lent = self._lent(connection, run)
            outcome.beside(lent)
        with store.write() as connection:
            owned = self.holder.holds(connection, lease_of(run.model))
            # If another allocator has issued since, this run does not know what the sites hold.
            if not owned or (basis and basis.last_run != last_certified_run(connection, run.feeder_id)):
                log.warning("%s: another allocator took over, so this run is discarded", run.model.name)
                return Result("discarded")
            if isinstance(outcome, str) or basis is None:
                run.fail(connection, str(outcome), basis, self.clock.now())
                return Result("failed")
            return self._issue(connection, run, outcome, basis)

    def _issue(self, connection: Connection, run: Run, fit: LeaseFit, basis: Basis) -> Result:
        lock_sites(connection, sites.c.feeder_id == run.feeder_id)  # No lease can be issued from here on.
        lent = self._lent(connection, run)
        allocation = fit.beside(lent)
        if fault := uncertified(allocation):
            run.fail(connection, fault, basis, self.clock.now())
            return Result("failed")
        run.succeed(connection, allocation, basis, self.settings.compliance, self.clock.now())
        return Result(
            "certified",
            any(interval.certificate.held_back for interval in allocation.intervals),
            basis.unacknowledged,
            unacknowledged(connection, run.feeder_id),
            replace(lent, regions={}) if fit.has_cut(allocation) else None,
        )

    def _lent(self, connection: Connection, run: Run) -> Lent:
        return lent_on(connection, run.feeder_id, run.model.case.study.live.cycle_s, self.clock.now())

    def _job(self, store: Store, run: Run, prepared: dict[int, tuple[Job, Basis]]) -> Job | str:
        try:
            prepared[run.feeder_id] = prepare(store, run)
        except Exception as error:
            return describe_failure(error)
        return prepared[run.feeder_id][0]

    def _allocate(self, jobs: Iterator[Job | str]) -> Iterator[Allocation | str]:
        """If the pool or the cluster fails, so does every run that it had not finished."""
        options, left = self.settings.dispatch, len(self.runs)
        spare_cores = max(core_count() - (Role.INGEST in self.settings.roles), 1)
        workers = min(options.workers or min(spare_cores, math.ceil(left / _FEEDERS_PER_PROCESS)), left)
        try:
            for outcome in map_ordered(allocate_feeder, jobs, workers=workers, scheduler=options.scheduler):
                left -= 1
                yield outcome
        except Exception as error:
            yield from [describe_failure(error)] * left
