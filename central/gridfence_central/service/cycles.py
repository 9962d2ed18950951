"""Deciding when each feeder is due for a live cycle."""

import threading
from dataclasses import dataclass
from datetime import datetime, timedelta

from gridfence_central.dispatch.measuring import readings_are_in
from gridfence_central.dispatch.ownership import Ownership
from gridfence_central.service.live_alerts import clear_live_alerts
from gridfence_central.service.live_feeder import LiveFeeder, Surroundings
from gridfence_central.store.schema import EPOCH

_TURN_S = 0.25
"""How long a feeder has the processor to itself, before the next one starts beside it."""


@dataclass
class _Turn:
    feeder: LiveFeeder
    listening_since: datetime | None = None
    """After a start or an outage the broker has readings to pass on, which are waited for like late ones."""
    last_start: datetime | None = None
    thread: threading.Thread | None = None


class Cycles:
    def __init__(self, ownership: Ownership, around: Surroundings, stopping: threading.Event) -> None:
        self._ownership, self._around, self._stopping = ownership, around, stopping
        self._turns: dict[int, _Turn] = {}
        self._without_leases: set[int] = set()

    def run_due(self, in_background: bool = False) -> None:
        """In the background each cycle has a thread, so that a slow feeder is left behind by the others."""
        for feeder_id, model in self._ownership.feeders.items():
            if self._stopping.is_set():
                return
            if not model.case.study.live.enabled:
                self._turn_off(feeder_id)
                continue
            if feeder_id not in self._turns:
                self._turns[feeder_id] = _Turn(LiveFeeder(feeder_id, model, self._around))
            turn = self._turns[feeder_id]
            if (start := self._due(feeder_id, turn)) is None:
                continue
            turn.last_start = start
            if in_background:
                turn.thread = threading.Thread(
                    target=turn.feeder.run, args=(start,), name="cycle", daemon=True
                )
                turn.thread.start()
                turn.thread.join(_TURN_S)
            else:
                turn.feeder.run(start)

    def join(self) -> None:
        for turn in self._turns.values():
            if turn.thread:
                turn.thread.join()

    def _due(self, feeder_id: int, turn: _Turn) -> datetime | None:
        """The start of the present cycle, once its readings are in or have been waited for long enough."""
        now, cycle = self._around.clock.now(), turn.feeder.cycle
        start = now - (now - EPOCH) % cycle
        turn.listening_since = (
            min(turn.listening_since or now, now) if self._around.publisher.connected else None
        )
        if start == turn.last_start or (turn.thread and turn.thread.is_alive()):
            return None
        wait = min(timedelta(seconds=self._around.settings.dispatch.readings_wait_s), cycle / 2)
        if now - max(start, turn.listening_since or start) >= wait:
            return start
        with self._around.store.read() as connection:
            return start if readings_are_in(connection, feeder_id, start, cycle) else None

    def _turn_off(self, feeder_id: int) -> None:
        if feeder_id not in self._without_leases:
            with self._around.store.write() as connection:
                clear_live_alerts(connection, feeder_id, self._around.clock.now())
            self._without_leases.add(feeder_id)
