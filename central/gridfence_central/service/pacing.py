"""Doing things again and again: on a timer, on a thread, and in the log."""

import logging
import math
import threading
import time
from collections.abc import Callable

from sqlalchemy.exc import SQLAlchemyError

from gridfence_central.service.counters import Counters
from gridfence_central.store.database import describe_fault
from gridfence_shared.clock import Clock

log = logging.getLogger(__name__)

_QUIET_S = 60


class Timer:
    """Due at first, and then once a period after each time that it was done."""

    def __init__(self, period_s: float, clock: Clock) -> None:
        self._period_s, self._clock = period_s, clock
        self._next_s = -math.inf

    @property
    def due(self) -> bool:
        return self._clock.monotonic_s() >= self._next_s

    def done(self) -> None:
        self._next_s = self._clock.monotonic_s() + self._period_s


class QuietLog:
    """Says each thing at most once a minute, so that a flood of faults is not a flood of lines."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger = logger
        self._said_s: dict[str, float] = {}

    def warn(self, message: str, *arguments: object, trace: bool = False) -> None:
        if time.monotonic() - self._said_s.get(message, -math.inf) >= _QUIET_S:
            self._said_s[message] = time.monotonic()
            self._logger.warning(message, *arguments, exc_info=trace)


class Duty:
    """Repeats `work` on a thread of its own, whatever it raises, until `stopping` is set."""

    def __init__(
        self,
        name: str,
        work: Callable[[], None],
        pause_s: float,
        counters: Counters,
        stopping: threading.Event,
    ) -> None:
        self.work = work
        self._pause_s, self._counters = pause_s, counters
        self._quiet = QuietLog(log)
        self._stopping = stopping
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def join(self) -> None:
        self._thread.join()

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                self.work()
            except Exception as error:
                self._counters.add({"duty_failures": 1})
                bug = not isinstance(error, SQLAlchemyError)
                self._quiet.warn("%s will try again: %s", self._thread.name, describe_fault(error), trace=bug)
            self._stopping.wait(self._pause_s)
