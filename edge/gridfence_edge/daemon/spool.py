"""Readings on their way to central: bounded, on disk, and kept until they are known to have arrived."""

import json
import logging
from collections import OrderedDict, deque
from collections.abc import Container, Iterable, Iterator
from itertools import islice

from pydantic import ValidationError

from gridfence_edge.daemon.disk import Disk, Journal
from gridfence_shared.messages import Reading

log = logging.getLogger(__name__)

_UNCONFIRMED = 1440


def key(reading: Reading) -> int:
    return round(reading.start.timestamp())


class Spool:
    """Readings are held as JSON text, by their start in seconds: a tenth of the memory of objects."""

    def __init__(self, disk: Disk, capacity: int, expects_receipts: bool = False) -> None:
        self._capacity = capacity
        self._readings: OrderedDict[int, str] = OrderedDict()
        self._unconfirmed: deque[tuple[int, str]] = deque(maxlen=min(capacity, _UNCONFIRMED))
        self.expects_receipts = expects_receipts
        self.dropped = 0
        """Readings lost to the bound since the spool was last empty."""
        self.journal = Journal(disk, "spool.jsonl", self._lines)
        for record in self.journal.records():
            self._replay(record)

    def __len__(self) -> int:
        return len(self._readings)

    def add(self, reading: Reading, now_s: float) -> None:
        self.journal.add(self._hold(reading), now_s, durable=True)
        log.debug("recorded %s", reading.start.isoformat())

    def oldest(self, count: int, skipping: Container[int]) -> list[Reading]:
        waiting = (text for start_s, text in self._readings.items() if start_s not in skipping)
        return [Reading.model_validate_json(text) for text in islice(waiting, count)]

    def put_last(self, starts_s: Iterable[int]) -> None:
        """Let later readings go ahead of these, which central may never take."""
        for start_s in starts_s:
            if start_s in self._readings:
                self._readings.move_to_end(start_s)

    def passed_to_broker(self, starts_s: Iterable[int], now_s: float) -> None:
        """The broker has these. That is final, unless central turns out to give receipts."""
        if not self.expects_receipts:
            starts_s = [start_s for start_s in starts_s if start_s in self._readings]
            self._unconfirmed.extend((start_s, self._readings[start_s]) for start_s in starts_s)
            self._remove(starts_s, now_s)

    def receipted(self, starts_s: Iterable[int], now_s: float) -> None:
        confirmed = set(starts_s)
        if not self.expects_receipts:
            self.expects_receipts = True
            self.journal.add(json.dumps({"receipts": True}), now_s, durable=True)
            for start_s, text in self._unconfirmed:
                if start_s not in confirmed:
                    self.add(Reading.model_validate_json(text), now_s)
            self._unconfirmed.clear()
        self._remove(sorted(confirmed.intersection(self._readings)), now_s)

    def _remove(self, starts_s: list[int], now_s: float) -> None:
        if not starts_s:
            return
        for start_s in starts_s:
            del self._readings[start_s]
        if not self._readings:
            self.dropped = 0
        # A central that gives receipts ignores repeats, so only for others must this survive a power cut.
        self.journal.add(json.dumps({"sent": starts_s}), now_s, durable=not self.expects_receipts)

    def _hold(self, reading: Reading) -> str:
        text = self._readings[key(reading)] = reading.model_dump_json(exclude_none=True)
        if len(self._readings) > self._capacity:
            self._readings.popitem(last=False)
            self.dropped += 1
        return text

    def _replay(self, record: dict[str, object]) -> None:
        if "receipts" in record:
            self.expects_receipts = True
        elif isinstance(sent := record.get("sent"), list):
            for start_s in sent:
                self._readings.pop(start_s, None)
            self.dropped = self.dropped if self._readings else 0
        else:
            try:
                self._hold(Reading.model_validate(record))
            except ValidationError:
                log.warning("spool.jsonl: a line that is not a reading is skipped")

    def _lines(self) -> Iterator[str]:
        if self.expects_receipts:
            yield json.dumps({"receipts": True})
        yield from self._readings.values()
