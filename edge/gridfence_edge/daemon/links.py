"""Rounds of Modbus work on a site's sockets and serial ports, which the control loop never waits long for."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Literal

Job = Callable[[], None]
Kind = Literal["read", "write", "park"]


class Links:
    """With `threaded`, each link has a thread, so that a slow device holds up only those beside it."""

    def __init__(self, names: Iterable[str], threaded: bool) -> None:
        self._threads = {name: ThreadPoolExecutor(1, "modbus") for name in names if threaded}
        self._rounds: dict[tuple[str, Kind], Future[None]] = {}

    def run(self, kind: Kind, jobs: Sequence[tuple[str, Job]], patience_s: float) -> None:
        """Run each job on the link that it names. What is unfinished after `patience_s` goes on unwatched."""
        if not self._threads:
            _run_all([job for _, job in jobs])
            return
        for name, thread in self._threads.items():
            if self._make_way(self._rounds.get((name, kind)), kind):
                self._rounds[name, kind] = thread.submit(
                    _run_all, [job for link, job in jobs if link == name]
                )
        wait([self._rounds[name, kind] for name in self._threads], patience_s)

    def close(self) -> None:
        for thread in self._threads.values():
            thread.shutdown(cancel_futures=True)

    @staticmethod
    def _make_way(earlier: Future[None] | None, kind: Kind) -> bool:
        """A link holds one round of each kind. Commands that have not started give way to newer ones."""
        if earlier is None:
            return True
        if earlier.done():
            earlier.result()  # An error that is no device's fault is a bug, and must not be lost.
            return True
        return kind == "write" and earlier.cancel()


def _run_all(jobs: Sequence[Job]) -> None:
    for job in jobs:
        job()
