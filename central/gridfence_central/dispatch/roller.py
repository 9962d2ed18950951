"""Deciding when each feeder is due for a run, and seeing the runs through."""

import logging
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime

from sqlalchemy import Connection, select

from gridfence_central.allocation import Allocation
from gridfence_central.dispatch.models import FeederModel
from gridfence_central.dispatch.ownership import Ownership
from gridfence_central.dispatch.runs import (
    Basis,
    Job,
    Run,
    allocate_feeder,
    describe_failure,
    last_certified_run,
    prepare,
)
from gridfence_central.settings import Settings
from gridfence_central.store import Store
from gridfence_central.store.schema import feeders, sites
from gridfence_central.study import Window
from gridfence_shared.clock import Clock
from gridfence_shared.parallel import core_count, map_ordered

log = logging.getLogger(__name__)

_HANDOVER = "handover"
_FEEDERS_PER_PROCESS = 3
"""Starting a process costs about as much as allocating a few feeders."""


@dataclass(frozen=True)
class _Wanted:
    """What a feeder's schedules ought to reflect."""

    window: Window
    asked: int
    forecast_file: tuple[int, int] | None


@dataclass(frozen=True)
class _Attempt:
    wanted: _Wanted
    at_s: float
    failed: bool = False
    awaited: frozenset[int] = frozenset()
    """Sites whose acknowledgement may free room that this run had to hold back."""


class Roller:
    def __init__(
        self,
        store: Store,
        ownership: Ownership,
        settings: Settings,
        clock: Clock,
        count: Callable[[Mapping[str, int]], None],
        stopping: threading.Event,
        horizon: tuple[datetime, datetime] | None,
    ) -> None:
        self._store, self._ownership, self._settings = store, ownership, settings
        self._clock, self._count, self._horizon = clock, count, horizon
        self._last: dict[int, _Attempt] = {}
        self._stopping = stopping

    def roll(self) -> None:
        """Run every owned feeder that is due. Each is issued as soon as its own result is in."""
        owned = self._ownership.feeders
        self._last = {feeder_id: last for feeder_id, last in self._last.items() if feeder_id in owned}
        if not (due := self._due(owned)):
            return
        bases: dict[int, Basis] = {}
        outcomes = self._allocate((self._job(owned[run.feeder_id], run, bases) for run, _ in due), len(due))
        for (run, wanted), outcome in zip(due, outcomes, strict=True):
            self._conclude(run, wanted, outcome, bases.pop(run.feeder_id, None))
            if self._stopping.is_set():
                return

    def _due(self, owned: Mapping[int, FeederModel]) -> list[tuple[Run, _Wanted]]:
        due = []
        with self._store.read() as connection:
            asked = {
                row.id: row.wanted_runs
                for row in connection.execute(select(feeders.c.id, feeders.c.wanted_runs))
            }
            for feeder_id, model in owned.items():
                wanted = _Wanted(self._window(model), asked[feeder_id], _file_stamp(model))
                if cause := self._cause(connection, feeder_id, wanted):
                    due.append((Run(model.name, feeder_id, wanted.window, cause), wanted))
        return due

    def _window(self, model: FeederModel) -> Window:
        if self._horizon is None:
            return model.horizon(self._clock.now(), self._settings.dispatch.horizon_hours)
        first = model.present(self._horizon[0])
        return replace(first, count=math.ceil((self._horizon[1] - first.start) / first.interval))

    def _cause(self, connection: Connection, feeder_id: int, wanted: _Wanted) -> str | None:
        if (last := self._last.get(feeder_id)) is None:
            return "start"
        if wanted.window != last.wanted.window:
            return "roll"
        if wanted != last.wanted:
            return "request" if wanted.asked != last.wanted.asked else "forecast file"
        waited_s = self._clock.monotonic_s() - last.at_s
        if last.failed:
            return "retry" if waited_s >= self._settings.dispatch.retry_s else None
        if last.awaited:
            silent = last.awaited & _unacknowledged(connection, feeder_id)
            if not silent or (silent != last.awaited and waited_s >= self._settings.dispatch.ack_timeout_s):
                return _HANDOVER
        return None

    def _job(self, model: FeederModel, run: Run, bases: dict[int, Basis]) -> Job | str:
        try:
            job, bases[run.feeder_id] = prepare(self._store, model, run.feeder_id, run.window)
        except Exception as error:
            return describe_failure(error)
        return job

    def _allocate(self, jobs: Iterator[Job | str], count: int) -> Iterator[Allocation | str]:
        """If the pool or the cluster fails, so does every run that it had not finished."""
        options = self._settings.dispatch
        workers = min(options.workers or min(core_count(), math.ceil(count / _FEEDERS_PER_PROCESS)), count)
        try:
            for outcome in map_ordered(allocate_feeder, jobs, workers=workers, scheduler=options.scheduler):
                count -= 1
                yield outcome
        except Exception as error:
            yield from [describe_failure(error)] * count

    def _conclude(self, run: Run, wanted: _Wanted, outcome: Allocation | str, basis: Basis | None) -> None:
        awaited: frozenset[int] = frozenset()
        with self._store.write() as connection:
            # If another allocator has issued since, this run does not know what the sites hold.
            owned = self._ownership.holds(connection, run.feeder)
            if not owned or (basis and basis.last_run != last_certified_run(connection, run.feeder_id)):
                log.warning("%s: another allocator took over, so this run is discarded", run.feeder)
                return
            if isinstance(outcome, str) or basis is None:
                run.fail(connection, str(outcome), basis, self._clock.now())
            else:
                run.succeed(connection, outcome, basis, self._settings.compliance, self._clock.now())
                if any(interval.certificate.held_back for interval in outcome.intervals):
                    awaited = self._awaited(connection, run, basis)
        failed = isinstance(outcome, str)
        self._last[run.feeder_id] = _Attempt(wanted, self._clock.monotonic_s(), failed, awaited)
        self._count({"runs_failed" if failed else "runs_certified": 1})
        if not failed:
            log.info(
                "%s: certified envelopes until %s (%s)", run.feeder, run.window.end.isoformat(), run.cause
            )

    def _awaited(self, connection: Connection, run: Run, basis: Basis) -> frozenset[int]:
        """A handover waits only for sites that the last one also waited for, so handovers come to an end."""
        if run.cause == _HANDOVER:
            return self._last[run.feeder_id].awaited & basis.unacknowledged
        return basis.unacknowledged | _unacknowledged(connection, run.feeder_id)


def _unacknowledged(connection: Connection, feeder_id: int) -> frozenset[int]:
    silent = sites.c.feeder_id == feeder_id, sites.c.unacked_since.is_not(None)
    return frozenset(connection.scalars(select(sites.c.id).where(*silent)))


def _file_stamp(model: FeederModel) -> tuple[int, int] | None:
    with suppress(OSError):
        if model.settings.forecast:
            status = model.settings.forecast.stat()
            return status.st_mtime_ns, status.st_size
    return None
