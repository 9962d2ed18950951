"""Running a generator in a process of its own.

Every socket call gives up Python's lock, and then waits milliseconds for a busy thread to return it. Long
runs on a thread would therefore slow ingest to a crawl.
"""

import logging
import multiprocessing
import signal
import threading
from collections.abc import Callable, Generator, Iterable
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection
from typing import TypeVar

Item = TypeVar("Item")

_POLL_S = 0.2


class _Relay(QueueHandler):
    """Hands the child's log to the parent, which knows where it should go."""

    def __init__(self, pipe: Connection) -> None:
        logging.Handler.__init__(self)
        self._pipe = pipe

    def enqueue(self, record: logging.LogRecord) -> None:
        self._pipe.send(record)


def apart(produce: Callable[[], Iterable[Item]], stopping: threading.Event) -> Generator[Item]:
    """The items as they come. They end early if the process dies, or if `stopping` is set, which kills it."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_produce, args=(produce, sender), name="gridfence runs")
    process.start()
    sender.close()
    try:
        while not stopping.is_set():
            if not receiver.poll(_POLL_S):
                continue
            if isinstance(item := receiver.recv(), logging.LogRecord):
                logging.getLogger(item.name).handle(item)
            else:
                yield item
    except EOFError:
        return
    finally:
        process.kill()
        process.join()
        receiver.close()


def _produce(produce: Callable[[], Iterable[Item]], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    relay = _Relay(pipe)
    logging.getLogger().addHandler(relay)
    for item in produce():
        relay.acquire()  # Another thread may be logging down the same pipe.
        try:
            pipe.send(item)
        except BrokenPipeError:  # The parent was killed.
            return
        finally:
            relay.release()
