"""Samples into means: reporting windows for central, and the site's own history for its forecasts."""

import json
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

from gridfence_edge.control.limit import widened
from gridfence_edge.control.window import Window
from gridfence_edge.daemon.disk import Disk, Journal
from gridfence_edge.devices import MeterReading
from gridfence_edge.planning.job import Sample
from gridfence_shared.messages import Reading
from gridfence_shared.polygon import Polygon

_HISTORY_STEP_S = 900
_HISTORY_DAYS = 28
_INSTANT_S = 1e-3


class Recorder:
    """Windows end on multiples of their length, and wherever the firm limit changes. A lease ends none."""

    def __init__(self, window_s: float, longest_gap_s: float) -> None:
        self._window_s, self._longest_gap_s = window_s, longest_gap_s
        self.window: Window | None = None

    def record(
        self,
        now_s: float,
        sample: MeterReading | None,
        change_s: float | None,
        available_kw: float | None = None,
    ) -> Iterator[Reading]:
        """Add a sample, and give the windows that it completes. The limit next changes at `change_s`."""
        if self.window and abs(now_s - self.window.reached_s) > self._longest_gap_s:
            yield from self.close()  # What was not measured is left as a gap.
        if sample is None:
            return
        window = self.window or self._open(now_s)
        while now_s >= window.end_s - _INSTANT_S:
            window.add(sample, window.end_s - window.reached_s, available_kw)
            yield from self.close()
            window = self._open(window.end_s)
        window.add(sample, max(now_s - window.reached_s, 0.0), available_kw)
        if change_s is not None and now_s < change_s < window.end_s:
            window.end_s = change_s

    def note_lease(self, lent: Polygon) -> None:
        if self.window:
            self.window.lent = widened(lent, self.window.lent)

    def close(self) -> Iterator[Reading]:
        window, self.window = self.window, None
        if window and (reading := window.reading()):
            yield reading

    def _open(self, start_s: float) -> Window:
        self.window = Window(start_s, ((start_s + _INSTANT_S) // self._window_s + 1) * self._window_s)
        return self.window


@dataclass(slots=True)
class _Sums:
    start_s: int
    count: int = 0
    demand_kw: float = 0.0
    demand_kvar: float = 0.0
    pv_per_kw: float = 0.0
    curtailed: int = 0

    def sample(self) -> Sample:
        means = (round(total / self.count, 4) for total in (self.demand_kw, self.demand_kvar, self.pv_per_kw))
        demand_kw, demand_kvar, pv_per_kw = means
        start = datetime.fromtimestamp(self.start_s, UTC)
        return Sample(start, demand_kw, demand_kvar, pv_per_kw, curtailed=self.curtailed > self.count / 10)


class History:
    def __init__(self, disk: Disk) -> None:
        self.samples: deque[Sample] = deque(maxlen=_HISTORY_DAYS * 86400 // _HISTORY_STEP_S)
        self.journal = Journal(disk, "history.jsonl", lambda: map(_line, self.samples))
        self._sums: _Sums | None = None
        for record in self.journal.records():
            try:
                start = datetime.fromisoformat(record["start"]).astimezone(UTC)
                demand_kw, demand_kvar, pv_per_kw = (float(record[name]) for name in Sample._fields[1:4])
            except (KeyError, TypeError, ValueError):
                continue
            self._keep(Sample(start, demand_kw, demand_kvar, pv_per_kw, bool(record.get("curtailed"))))

    def add(self, instant: Sample, now_s: float) -> None:
        """Count one cycle's values towards the mean of their quarter of an hour."""
        start_s = int((instant.start.timestamp() - _INSTANT_S) // _HISTORY_STEP_S * _HISTORY_STEP_S)
        if self._sums and self._sums.start_s != start_s:
            self._keep(self._sums.sample())
            self.journal.add(_line(self.samples[-1]), now_s)
            self._sums = None
        sums = self._sums = self._sums or _Sums(start_s)
        sums.count += 1
        sums.demand_kw += instant.demand_kw
        sums.demand_kvar += instant.demand_kvar or 0.0
        sums.pv_per_kw += instant.pv_per_kw or 0.0
        sums.curtailed += instant.curtailed

    def _keep(self, sample: Sample) -> None:
        while self.samples and self.samples[-1].start >= sample.start:  # Stamped by a clock that was ahead.
            self.samples.pop()
        self.samples.append(sample)


def _line(sample: Sample) -> str:
    return json.dumps(sample._asdict() | {"start": sample.start.isoformat()}, separators=(",", ":"))
