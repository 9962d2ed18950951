"""Running a simulated home in real time, steered by lines of text."""

import math
import queue
import sys
import threading
import time
from collections.abc import Iterable
from pathlib import Path

import tomli

from gridfence_shared.config import did_you_mean, validate
from gridfence_shared.errors import InputError
from gridfence_simulators.devices.home import Home
from gridfence_simulators.devices.specs import Conditions

_TICK_S = 0.05
_FORMS = "Write sun=0.8, load_kw=2, inverter1.offline=true, inverter1.reboot or status."


def apply_line(home: Home, line: str) -> None:
    """Take one of `condition=value`, `device.fault=value`, `device.fault` (for true) and `device.reboot`."""
    key, equals, text = (part.strip() for part in line.partition("="))
    name, dot, fault = key.rpartition(".")
    try:
        value = tomli.loads(f"value = {text.lower()}")["value"] if equals else True
    except tomli.TOMLDecodeError:
        value = text.lower()
    if not dot:
        if not equals:
            raise InputError(ascii(line), "not understood", _FORMS)
        setattr(home, key, getattr(validate({key: value}, Conditions, Path("conditions")), key))
    elif name not in home.devices:
        raise InputError(ascii(line), f"there is no device {name!r}", did_you_mean(name, list(home.devices)))
    elif fault == "reboot":
        home.devices[name].reboot()
    else:
        home.devices[name].switch(**{fault: value})


def status_line(home: Home) -> str:
    parts = [
        f"{home.time_s:.0f} s: export {home.p_kw:.2f} kW, {home.q_kvar:.2f} kvar; load {home.load_kw:.2f} kW"
    ]
    for name, device in home.devices.items():
        if (converter := device.converter) and device.name == name:
            limit = (
                f" of {converter.available_kw:.2f}, limit {converter.limit_kw:.2f}"
                if converter.array_kw
                else ""
            )
            charge = f", {converter.soc:.1%} charged" if converter.storage else ""
            parts.append(f"{name} {converter.p_kw:.2f} kW{limit}{charge}")
    return "; ".join(parts)


def run(home: Home, lines: Iterable[str], speed: float, duration_s: float = math.inf) -> None:
    """Step `home` at `speed` times real time until its clock reaches `duration_s`."""
    typed: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(lines, typed), name="console", daemon=True).start()
    start_s = time.monotonic()
    while home.time_s < duration_s:
        time.sleep(_TICK_S)
        if (step_s := (time.monotonic() - start_s) * speed - home.time_s) > 0:
            home.step(step_s)
        while not typed.empty():
            _obey(home, typed.get())


def _listen(lines: Iterable[str], typed: "queue.SimpleQueue[str]") -> None:
    for line in lines:
        typed.put(line.strip())


def _obey(home: Home, line: str) -> None:
    try:
        if line not in ("", "status"):
            apply_line(home, line)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
    else:
        print(status_line(home), file=sys.stderr)
