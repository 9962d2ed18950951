"""Progress on standard error: a bar on a terminal, and an occasional line in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)

_LOG_EVERY_S = 10.0


@contextmanager
def progress_bar(label: str, noun: str = "intervals") -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with the number done and their total."""
    if not sys.stderr.isatty():
        yield _logger(label, noun)
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _logger(label: str, noun: str) -> Callable[[int, int], None]:
    due_s = time.monotonic() + _LOG_EVERY_S

    def report(done: int, total: int) -> None:
        nonlocal due_s
        if time.monotonic() >= due_s:
            due_s = time.monotonic() + _LOG_EVERY_S
            log.info("%s: %d of %d %s (%d%%)", label, done, total, noun, 100 * done // total)

    return report
