"""A gateway as a Unix service: real time, signals, systemd's watchdog and the installer's socket."""

import fcntl
import logging
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gridfence_edge.control.settings import ControlSettings
from gridfence_edge.daemon.edge import Edge
from gridfence_edge.daemon.planners import ProcessPlanner
from gridfence_edge.daemon.status import EdgeStatus
from gridfence_edge.site_file import SiteFile
from gridfence_shared.clock import SystemClock
from gridfence_shared.errors import InputError

log = logging.getLogger(__name__)

_SOCKET = "status.sock"
_LONGEST_ADDRESS = 100  # Bytes. The kernel allows a socket's path little more.
_FIRST_CONTACT_S = 0.3
_LONGEST_SLEEP_S = 0.25
_VOLTAGE_ANSWER_S = 10.0


def run(site: SiteFile) -> None:
    """Control the site until SIGTERM, SIGINT or SIGHUP. However it ends, the devices are left safe."""
    stopping: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda number, _: stopping.append(number))
    with _sole_use(site.state_dir):
        edge = Edge(site, SystemClock(), ProcessPlanner(), threaded=True)
        log.info("%s: starting", site.site)
        _warn_if_slow(site.control)
        edge.start()
        try:
            with _answering(site.state_dir, lambda: edge.status):
                edge.wait_connected(
                    _FIRST_CONTACT_S
                )  # A retained schedule then spares a dip to the fallback.
                _loop(edge, lambda: bool(stopping))
        finally:
            notify("STOPPING=1")
            edge.stop()
            log.info("%s: stopped", site.site)


def _warn_if_slow(control: ControlSettings) -> None:
    answer_s = control.cycle_s + control.lead_s
    if control.leases and not control.dry_run and answer_s > _VOLTAGE_ANSWER_S:
        log.warning(
            "cycle_s and lead_s add up to %g s, but a lease's voltage bound must be answered within %g s. "
            "Shorten them, or set control.leases = false",
            answer_s,
            _VOLTAGE_ANSWER_S,
        )


def _loop(edge: Edge, stopping: Callable[[], bool]) -> None:
    cycle_s, due_s, greeting = edge.site.control.cycle_s, time.monotonic(), "READY=1\n"
    while not stopping():
        if time.monotonic() >= due_s:
            edge.step()
            due_s = max(due_s + cycle_s, time.monotonic())
            # Only this loop feeds the watchdog, so a cycle that hangs gets the daemon restarted.
            notify(f"{greeting}WATCHDOG=1\nSTATUS={edge.state}")
            greeting = ""
        time.sleep(min(max(due_s - time.monotonic(), 0.0), _LONGEST_SLEEP_S))


def notify(text: str) -> None:
    """Tell systemd, if it is listening."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(text.encode(), address.replace("@", "\0", 1) if address[0] == "@" else address)


def ask_status(state_dir: Path) -> EdgeStatus | None:
    """The status of the daemon that is using `state_dir`, or None if there is none."""
    try:
        with _address(state_dir) as address, socket.socket(socket.AF_UNIX) as channel:
            channel.settimeout(5)
            channel.connect(address)
            with channel.makefile("rb") as reply:
                return EdgeStatus.model_validate_json(reply.read())
    except PermissionError:
        raise InputError(state_dir, "you may not use this folder", "Run this as the daemon's user.") from None
    except (OSError, ValueError):
        return None


@contextmanager
def _sole_use(state_dir: Path) -> Iterator[None]:
    """Two daemons would fight over the devices. The kernel lifts the lock however its holder dies."""
    state_dir.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(state_dir, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            mend = "Stop it first, or use --status to see what it is doing."
            raise InputError(state_dir, "another gridfence edge is using this folder", mend) from None
        yield
    finally:
        os.close(descriptor)


@contextmanager
def _answering(state_dir: Path, status: Callable[[], EdgeStatus]) -> Iterator[None]:
    """Give the status to whoever connects. Unlike a file, a socket wears no flash and cannot go stale."""
    with socket.socket(socket.AF_UNIX) as server:
        try:
            (state_dir / _SOCKET).unlink(missing_ok=True)
            with _address(state_dir) as address:
                server.bind(address)
            server.listen()
        except OSError as error:
            log.warning("--status will not work: cannot make %s: %s", state_dir / _SOCKET, error)
        else:
            threading.Thread(target=_answer, args=(server, status), name="status", daemon=True).start()
        try:
            yield
        finally:
            with suppress(OSError):
                (state_dir / _SOCKET).unlink()


def _answer(server: socket.socket, status: Callable[[], EdgeStatus]) -> None:
    while server.fileno() >= 0:
        with suppress(OSError), server.accept()[0] as client:
            client.settimeout(1)
            client.sendall(status().model_dump_json().encode())


@contextmanager
def _address(state_dir: Path) -> Iterator[str]:
    """The socket's path, by way of an open descriptor where the folder's own path is too long."""
    descriptor, path = os.open(state_dir, os.O_RDONLY), state_dir / _SOCKET
    try:
        yield (
            str(path)
            if len(os.fsencode(path)) <= _LONGEST_ADDRESS
            else f"/proc/self/fd/{descriptor}/{_SOCKET}"
        )
    finally:
        os.close(descriptor)
