"""Deciding when each feeder is due for a run."""

import logging
import math
import threading
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from sqlalchemy import Connection, func, select

from gridfence_central.dispatch.apart import apart
from gridfence_central.dispatch.batch import Batch, Result
from gridfence_central.dispatch.beside_leases import Lent
from gridfence_central.dispatch.demand import forecast_file_stamp
from gridfence_central.dispatch.leasing import is_stranded, leased_sites
from gridfence_central.dispatch.models import FeederModel
from gridfence_central.dispatch.ownership import Ownership
from gridfence_central.dispatch.runs import Run
from gridfence_central.settings import Settings
from gridfence_central.store import Store
from gridfence_central.store.fleet import unacknowledged
from gridfence_central.store.schema import FOREVER, feeders, sites
from gridfence_central.study import Window
from gridfence_shared.clock import Clock

log = logging.getLogger(__name__)

_HANDOVER = "handover"
_LEASES_ENDED = "leases ended"
_REACTIVE = "reactive range"
_REACTIVE_PAUSES_S = (10, 30, 60, 300, 900)
"""After each run in a spell of changing reports, so that a chattering gateway cannot hog the allocator."""
_LEASES_CHECK_S = 1.0
_ENVELOPES_APART = 500
"""From this much work, runs are worth a process that neither slows the service nor delays its stop."""


@dataclass(frozen=True)
class _Wanted:
    """What a feeder's schedules ought to reflect."""

    window: Window
    asked: int
    forecast_file: tuple[int, int] | None
    reactive_changes: int


@dataclass(frozen=True)
class _Attempt:
    wanted: _Wanted
    at_s: float
    failed: bool = False
    awaited: frozenset[int] = frozenset()
    """Sites whose acknowledgement may free room that this run had to hold back."""
    cut_beside: Lent | None = None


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
        self._reactive_spells: dict[int, tuple[float, int]] = {}
        """By feeder: when a changed reactive range last caused a run, and the index of the pause after it."""
        self._leases_checked_s: dict[int, float] = {}
        self._stopping = stopping

    def roll(self, in_background: bool = False) -> None:
        """Run every owned feeder that is due."""
        owned = self._ownership.feeders
        self._last = {feeder_id: last for feeder_id, last in self._last.items() if feeder_id in owned}
        if not (due := self._due(owned)):
            return
        batch = Batch([run for run, _ in due], self._settings, self._ownership.holder, self._clock)
        with closing(self._carry_out(batch, in_background)) as results:
            for run, wanted in due:
                result = next(results, None)
                if self._stopping.is_set():
                    return
                result = result or batch.conclude(
                    self._store, run, "the process that was allocating died", None
                )
                if result.status != "discarded":
                    self._note(run, wanted, result)

    def _carry_out(self, batch: Batch, in_background: bool) -> Generator[Result]:
        envelopes = sum(len(run.model.site_names) * run.window.count for run in batch.runs)
        if in_background and envelopes >= _ENVELOPES_APART:
            return apart(batch.carry_out_alone, self._stopping)
        return batch.carry_out(self._store)

    def _due(self, owned: Mapping[int, FeederModel]) -> list[tuple[Run, _Wanted]]:
        due = []
        with self._store.read() as connection:
            asked = {
                row.id: row.wanted_runs
                for row in connection.execute(select(feeders.c.id, feeders.c.wanted_runs))
            }
            changes = select(sites.c.feeder_id, func.sum(sites.c.reactive_changes)).group_by(
                sites.c.feeder_id
            )
            reactive = {row[0]: row[1] for row in connection.execute(changes)}
            for feeder_id, model in owned.items():
                stamp = forecast_file_stamp(model)
                wanted = _Wanted(self._window(model), asked[feeder_id], stamp, reactive.get(feeder_id, 0))
                if cause := self._cause(connection, feeder_id, model, wanted):
                    due.append((Run(model, feeder_id, wanted.window, cause), wanted))
        return due

    def _window(self, model: FeederModel) -> Window:
        if self._horizon is None:
            return model.horizon(self._clock.now(), self._settings.dispatch.horizon_hours)
        first = model.present(self._horizon[0])
        return replace(first, count=math.ceil((self._horizon[1] - first.start) / first.interval))

    def _cause(
        self, connection: Connection, feeder_id: int, model: FeederModel, wanted: _Wanted
    ) -> str | None:
        if (last := self._last.get(feeder_id)) is None:
            return "start"
        if self._has_rolled(last.wanted.window, wanted.window):
            return "roll"
        if wanted.asked != last.wanted.asked:
            return "request"
        if wanted.forecast_file != last.wanted.forecast_file:
            return "forecast file"
        waited_s = self._clock.monotonic_s() - last.at_s
        if last.failed:
            return "retry" if waited_s >= self._settings.dispatch.retry_s else None
        if wanted.reactive_changes != last.wanted.reactive_changes and self._has_paused(feeder_id):
            return _REACTIVE
        if last.cut_beside and self._leases_have_ended(
            connection, feeder_id, model, last.cut_beside, waited_s
        ):
            return _LEASES_ENDED
        if last.awaited:
            silent = last.awaited & unacknowledged(connection, feeder_id)
            if not silent or (silent != last.awaited and waited_s >= self._settings.dispatch.ack_timeout_s):
                return _HANDOVER
        return None

    def _has_paused(self, feeder_id: int) -> bool:
        at_s, pause = self._reactive_spells.get(feeder_id, (-math.inf, 0))
        return self._clock.monotonic_s() - at_s >= _REACTIVE_PAUSES_S[pause]

    def _leases_have_ended(
        self, connection: Connection, feeder_id: int, model: FeederModel, lent: Lent, waited_s: float
    ) -> bool:
        """Whether a run could now issue firm capacity that the last one held back beside these leases."""
        now, now_s = self._clock.now(), self._clock.monotonic_s()
        if now_s - self._leases_checked_s.get(feeder_id, -math.inf) < _LEASES_CHECK_S:
            return False
        self._leases_checked_s[feeder_id] = now_s
        rows, cycle_s = leased_sites(connection, feeder_id), model.case.study.live.cycle_s
        stranded = lent.stranded & {site.id for site in rows if is_stranded(site, cycle_s, now)}
        if stranded != lent.stranded and (not stranded or waited_s >= self._settings.dispatch.ack_timeout_s):
            return True
        return lent.until is not None and min(lent.until, max(site.lease_expires_at for site in rows)) < now

    def _has_rolled(self, issued: Window, wanted: Window) -> bool:
        """However seldom the operator asks for runs, half of a schedule is left when the next is due."""
        half = issued.count // 2 * issued.interval
        rest = min(timedelta(hours=self._settings.dispatch.roll_hours), half)
        return wanted != issued and not issued.start < wanted.start < issued.start + rest

    def _note(self, run: Run, wanted: _Wanted, result: Result) -> None:
        awaited = self._awaited(run, result) if result.held_back else frozenset()
        now_s, lent = self._clock.monotonic_s(), self._awaited_leases(run, result)
        self._last[run.feeder_id] = _Attempt(wanted, now_s, result.status == "failed", awaited, lent)
        if run.cause == _REACTIVE:
            at_s, pause = self._reactive_spells.get(run.feeder_id, (-math.inf, 0))
            is_new_spell = now_s - at_s > 2 * _REACTIVE_PAUSES_S[-1]
            pause = 0 if is_new_spell else min(pause + 1, len(_REACTIVE_PAUSES_S) - 1)
            self._reactive_spells[run.feeder_id] = now_s, pause
        self._count({f"runs_{result.status}": 1})
        if result.status == "certified":
            log.info("%s: certified until %s (%s)", run.model.name, run.window.end.isoformat(), run.cause)

    def _awaited_leases(self, run: Run, result: Result) -> Lent | None:
        """Where newer leases have taken the old ones' place, the next try waits until there are none."""
        lent, last = result.cut_beside, self._last.get(run.feeder_id)
        has_tried = run.cause == _LEASES_ENDED or (
            run.cause == _HANDOVER and last and last.cut_beside and last.cut_beside.until == FOREVER
        )
        return replace(lent, until=FOREVER) if lent and lent.until and has_tried else lent

    def _awaited(self, run: Run, result: Result) -> frozenset[int]:
        """A handover waits only for sites that the last one also waited for, so handovers come to an end."""
        if run.cause == _HANDOVER:
            return self._last[run.feeder_id].awaited & result.silent_before
        return result.silent_before | result.silent_after
