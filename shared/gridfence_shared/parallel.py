"""Independent jobs spread over processes or a Dask cluster, with results in the order of the jobs."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from gridfence_shared.errors import InputError

Job = TypeVar("Job")
Result = TypeVar("Result")

CLUSTER_PATIENCE_S = 30.0
"""How long a cluster may be out of reach, or have no worker, before the run is given up."""


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_ordered(
    function: Callable[[Job], Result],
    jobs: Iterable[Job],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[Result]:
    """`function` of each job, on every core by default, and in this process if `workers` is 1.

    With the address of a Dask `scheduler`, its workers do the jobs. A job whose worker dies is done
    again, so it must have no side effects. Only a few jobs run ahead of the consumer, so a long stream
    needs little memory.
    """
    if scheduler:
        return _on_cluster(function, jobs, scheduler)
    return _on_this_machine(function, jobs, workers or core_count())


def process_pool(workers: int) -> ProcessPoolExecutor:
    """Its workers leave Ctrl-C to this process, and end with it."""
    # Forking would copy locks that the caller's network threads may hold.
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), initializer=_prepare_worker)


def _in_order(
    start: Callable[[Job], Callable[[], Result]], jobs: Iterable[Job], workers: Callable[[], int]
) -> Iterator[Result]:
    """Keep two jobs per worker under way. `start` returns a function that waits for the job's result."""
    pending: deque[Callable[[], Result]] = deque()
    room = 2 * workers()
    for number, job in enumerate(jobs, start=1):
        pending.append(start(job))
        if number % room == 0:  # A cluster can grow during a run.
            room = max(room, 2 * workers())
        if len(pending) > room:
            yield pending.popleft()()
    while pending:
        yield pending.popleft()()


def _on_this_machine(
    function: Callable[[Job], Result], jobs: Iterable[Job], workers: int
) -> Iterator[Result]:
    if workers == 1:
        yield from map(function, jobs)
        return
    pool = process_pool(workers)
    try:
        yield from _in_order(lambda job: pool.submit(function, job).result, jobs, lambda: workers)
    finally:
        pool.shutdown(cancel_futures=True)


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # There is already a process on each core.
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A worker whose parent was killed would wait for its next job for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _on_cluster(function: Callable[[Job], Result], jobs: Iterable[Job], address: str) -> Iterator[Result]:
    with _connect(address) as client:

        def start(job: Job) -> Callable[[], Result]:
            # Inside a partial, the job is hidden from Dask, which would read its tuples as tasks.
            future = client.submit(partial(function, job), pure=False)
            return partial(_result, future, client, address)

        yield from _in_order(start, jobs, partial(_count_workers, client, address))


@contextmanager
def _connect(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
        from distributed.client import ClosedClientError
        from distributed.comm import CommClosedError
    except ModuleNotFoundError:
        mend = 'Install the extra with `pip install ".[dask]"` in a clone, or leave the scheduler out.'
        raise InputError(f"scheduler {address}", "Dask is not installed", mend) from None
    try:
        client = Client(address, timeout=CLUSTER_PATIENCE_S, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        mend = "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        raise InputError(f"scheduler {address}", f"cannot connect: {error}", mend) from None
    with client:
        try:
            yield client
        except (CommClosedError, ClosedClientError, CancelledError):
            mend = "Start it again, and repeat the run."
            raise InputError(f"scheduler {address}", "the connection was lost", mend) from None


def _count_workers(client: Any, address: str) -> int:
    if not (threads := client.nthreads()):
        try:
            client.wait_for_workers(1, timeout=CLUSTER_PATIENCE_S)
        except TimeoutError:
            mend = f"Start some with `dask worker {address} --nworkers auto --nthreads 1`."
            raise InputError(f"scheduler {address}", "it has no workers", mend) from None
    if any(count > 1 for count in threads.values()):  # OpenDSS has one circuit per process.
        mend = "Start the workers with `--nthreads 1`, and one for each core."
        raise InputError(f"scheduler {address}", "a worker has several threads", mend)
    return len(threads) or 1


def _result(future: Any, client: Any, address: str) -> Any:
    """Dask alone would wait for ever on a cluster that has lost all of its workers."""
    while True:
        try:
            future.exception(timeout=CLUSTER_PATIENCE_S)
        except TimeoutError:
            _count_workers(client, address)
        else:
            return future.result()
