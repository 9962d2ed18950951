"""A real Dask scheduler and worker processes, all on loopback and without a dashboard."""

import os
import subprocess
import sys
from pathlib import Path

from tests.support.processes import free_port, is_listening, wait_until
from tests.support.reference import ROOT


class DaskCluster:
    def __init__(self, folder, workers=2):
        self.port = free_port()
        self.address = f"tcp://127.0.0.1:{self.port}"
        self.workers = []
        self._folder = Path(folder)
        self._worker_count = workers
        self.scheduler = None

    def add_worker(self, threads=1):
        options = ["--nthreads", threads, "--no-nanny", "--local-directory", self._folder]
        self.workers.append(self._spawn("worker", self.address, *options))

    def wait_for_workers(self):
        from distributed import Client

        with Client(self.address, set_as_default=False) as client:
            alive = sum(worker.poll() is None for worker in self.workers)
            wait_until(lambda: len(client.nthreads()) == alive, what="Dask's workers")

    def _spawn(self, role, *options):
        # Dask serves a few HTTP routes even with no dashboard, and by default on every interface.
        private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *map(str, options), *private]
        environment = os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}
        with (self._folder / f"{role}.log").open("a") as log:
            return subprocess.Popen(command, stdout=log, stderr=log, env=environment, cwd=self._folder)

    def __enter__(self):
        self.scheduler = self._spawn("scheduler", "--port", self.port)
        try:
            wait_until(lambda: is_listening(self.port), what="Dask's scheduler")
            for _ in range(self._worker_count):
                self.add_worker()
            self.wait_for_workers()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in [*self.workers, self.scheduler]:
            process.kill()
            process.wait()
