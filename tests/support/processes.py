"""Running the `gridfence` command and waiting on servers."""

import shutil
import socket
import subprocess
import sys
import time

GRIDFENCE = [sys.executable, "-m", "gridfence_shared"]


def run_gridfence(*arguments, timeout=240, **options):
    """Run the command as a user would, and return the finished process with its output as text."""
    command = [*GRIDFENCE, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


def find_program(name):
    """Debian keeps servers in /usr/sbin, which is not on an ordinary user's PATH."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin:/opt/homebrew/sbin")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition, timeout_s=60, what=None):
    """Return the first true result of `condition`. The timeout only bounds a failure, so it is generous."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up after {timeout_s} s waiting for {what or condition}")
        time.sleep(0.02)
    return result
