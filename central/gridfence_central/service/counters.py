"""What this process has done since it started."""

import threading
from collections.abc import Mapping

_NAMES = (
    "messages_received",
    "messages_malformed",
    "messages_unknown_site",
    "messages_misnamed",
    "messages_overflowed",
    "readings_stored",
    "readings_repeated",
    "readings_too_early",
    "readings_too_long",
    "readings_too_old",
    "acks_accepted",
    "acks_refused",
    "schedules_published",
    "runs_certified",
    "runs_failed",
    "cycles_run",
    "cycles_suspended",
    "cycles_discarded",
    "cycles_failed",
    "leases_issued",
    "leases_published",
    "alerts_delivered",
    "webhook_failures",
    "duty_failures",
)


class Counters:
    def __init__(self) -> None:
        self._counts = dict.fromkeys(_NAMES, 0)
        self._changed = threading.Condition()

    def add(self, counts: Mapping[str, int]) -> None:
        with self._changed:
            for name, count in counts.items():
                self._counts[name] += count
            self._changed.notify_all()

    def snapshot(self) -> dict[str, int]:
        with self._changed:
            return dict(self._counts)

    def wait_for(self, name: str, count: int, timeout_s: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self._counts[name] >= count, timeout_s)
