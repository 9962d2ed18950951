"""A real PostgreSQL on a free loopback port, with its data in a temporary folder."""

import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psycopg

from tests.support.processes import find_program, free_port, wait_until


def find_postgres():
    """The folder of the server's programs. Debian and Red Hat keep it off the PATH."""
    if initdb := find_program("initdb"):
        return Path(initdb).resolve().parent
    found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), *Path("/usr").glob("pgsql-*/bin/initdb")]
    newest = max(found, key=lambda path: float(path.parts[-3].removeprefix("pgsql-")), default=None)
    return newest and newest.parent


class Postgres:
    """Trusts every loopback connection. Unless `durable`, it never waits for the disk."""

    def __init__(self, *, durable=False, settings=()):
        self.port = free_port()
        self._settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", *settings]
        self._settings += [] if durable else ["fsync=off"]
        self._numbers = itertools.count(1)
        # It refuses to run as root, and another user cannot enter pytest's folders.
        self._account = {"user": "nobody", "extra_groups": []} if os.geteuid() == 0 else {}

    def new_database(self):
        """The URL of an empty database."""
        name = f"gridfence_{next(self._numbers)}"
        with self._connect() as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"postgresql+psycopg://gridfence@127.0.0.1:{self.port}/{name}"

    def start(self):
        options = [part for setting in self._settings for part in ("-c", setting)]
        command = [find_postgres() / "postgres", "-D", "data", "-p", str(self.port), *options]
        log = self._folder / "log"
        with log.open("a") as output:
            self.process = subprocess.Popen(
                command, cwd=self._folder, stdout=output, stderr=output, **self._account
            )
        wait_until(lambda: self.process.poll() is not None or self._answers(), what="PostgreSQL")
        assert self.process.poll() is None, log.read_text()

    def crash(self):
        """Stop with no checkpoint, so that the next start has to recover."""
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait()

    def __enter__(self):
        self._folder = Path(tempfile.mkdtemp(prefix="gridfence-postgres-"))
        if self._account:
            shutil.chown(self._folder, self._account["user"])
        options = ["--username=gridfence", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"]
        command = [find_postgres() / "initdb", *options, "data"]
        subprocess.run(command, cwd=self._folder, check=True, stdout=subprocess.DEVNULL, **self._account)
        self.start()
        return self

    def __exit__(self, *_):
        self.crash()
        shutil.rmtree(self._folder)

    def _connect(self):
        return psycopg.connect(
            host="127.0.0.1", port=self.port, user="gridfence", dbname="postgres", autocommit=True
        )

    def _answers(self):
        try:
            self._connect().close()
        except psycopg.OperationalError:
            return False
        return True
