"""The time and memory of a whole `gridfence` command."""

import json
import os
import subprocess
import tempfile
import time
from contextlib import suppress

import psutil

from tests.support.processes import GRIDFENCE


def measured(*arguments):
    """The command's `--json`, with its wall time, CPU time and the peak memory of all its processes."""
    with tempfile.TemporaryFile() as output:
        began, cpu_s, peak = time.perf_counter(), sum(os.times()[2:4]), 0
        process = psutil.Popen([*GRIDFENCE, *arguments, "--json"], stdout=output, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(True))))
            time.sleep(0.05 if time.perf_counter() - began < 20 else 0.5)
        wall_s = time.perf_counter() - began
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, arguments)
        output.seek(0)
        return json.load(output) | {
            "wall_s": wall_s,
            "cpu_s": sum(os.times()[2:4]) - cpu_s,
            "peak_mb": peak / 1e6,
        }
