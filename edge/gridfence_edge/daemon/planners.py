"""Where plans are made. The control loop only ever holds a future, and never imports a solver."""

import logging
import pickle
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Protocol

from gridfence_edge.planning.job import PlanJob
from gridfence_edge.policy import Plan

log = logging.getLogger(__name__)


class PlannerError(Exception):
    """No plan could be made."""


class Planner(Protocol):
    def submit(self, job: PlanJob) -> Future[Plan]: ...

    def abandon(self) -> None:
        """Give up any plan in the making, and release what was held for it."""


def solve(job: PlanJob) -> Plan:
    from gridfence_edge.planning.planner import make_plan

    return make_plan(job)


class InlinePlanner:
    """Plans before it returns: for simulations, whose clock stands still meanwhile."""

    def submit(self, job: PlanJob) -> Future[Plan]:
        future: Future[Plan] = Future()
        try:
            future.set_result(solve(job))
        except Exception as error:
            future.set_exception(error)
        return future

    def abandon(self) -> None:
        pass


class PoolPlanner:
    """Plans in an executor that belongs to the caller, and may serve many sites."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    def submit(self, job: PlanJob) -> Future[Plan]:
        return self._executor.submit(solve, job)

    def abandon(self) -> None:
        pass


class ProcessPlanner:
    """Plans in one child process at low priority, which is started afresh whenever it has died."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None

    def submit(self, job: PlanJob) -> Future[Plan]:
        if self._child is None or self._child.poll() is not None:
            if self._child:
                log.warning("the planner ended with status %d, and is started again", self._child.returncode)
            self.abandon()
            command = [sys.executable, "-P", "-m", "gridfence_edge.daemon.planner_process"]
            self._child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        future: Future[Plan] = Future()
        threading.Thread(
            target=_converse, args=(self._child, job, future), name="planner", daemon=True
        ).start()
        return future

    def abandon(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            child.kill()
            with suppress(OSError), child:  # Closes its pipes and collects it.
                pass


def _converse(child: subprocess.Popen[bytes], job: PlanJob, future: Future[Plan]) -> None:
    assert child.stdin
    assert child.stdout
    try:
        pickle.dump(job, child.stdin)
        child.stdin.flush()
        answer = pickle.load(child.stdout)
    except (EOFError, OSError, ValueError, pickle.PickleError):
        child.kill()
        answer = f"its process ended with status {child.wait()}"
    if isinstance(answer, Plan):
        future.set_result(answer)
    else:
        future.set_exception(PlannerError(answer))
