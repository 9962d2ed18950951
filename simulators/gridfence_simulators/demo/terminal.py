"""The demo as its user sees it: a link, a progress bar at a watchable pace, and a summary."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from gridfence_central.study import Case, load_case, load_study
from gridfence_shared.config import did_you_mean
from gridfence_shared.errors import InputError
from gridfence_shared.mqtt import MqttSettings
from gridfence_simulators.demo.broker import embedded_broker
from gridfence_simulators.demo.gateways import quieten
from gridfence_simulators.demo.loop import Demo, Options
from gridfence_simulators.demo.summary import Summary
from gridfence_simulators.example import write_example

_console = Console(stderr=True, markup=False, highlight=False)


def run_demo(
    study: Path | None, options: Options, mqtt: MqttSettings | None, speed: float | None
) -> tuple[Summary | None, bool]:
    """The summary of what has run, if anything has, and whether a signal cut it short."""
    quieten("gridfence_edge", "gridfence_central")
    with ExitStack() as parts:
        stop = parts.enter_context(_stop_on_signal())
        folder = Path(parts.enter_context(TemporaryDirectory(prefix="gridfence-demo-")))
        if study is None:
            _console.print("Using the built-in street. Its feeder and profiles are synthetic.")
        case = load_case(load_study(study or write_example(folder / "example"), options.overrides))
        _check(case, options)
        _console.print(f"Allocating {case.window().count} intervals for {len(case.sites)} sites...")
        mqtt = mqtt or parts.enter_context(embedded_broker())
        demo = parts.enter_context(Demo(case, options, mqtt, folder, stop))
        _console.print(f"Broker:    {mqtt.host}:{mqtt.port}\nDashboard: {demo.link}", soft_wrap=True)
        if not options.once:
            _console.print("It runs day after day. Ctrl-C stops it and prints the result.")
        _play(demo, speed, stop)
        return demo.summary() if demo.cycles_run else None, stop.is_set()


def _check(case: Case, options: Options) -> None:
    case.check_forecast(case.window())
    for site in options.disobedient:
        if site not in case.sites.names:
            raise InputError(
                f"--disobey {site}", "no such site takes part", did_you_mean(site, case.sites.names)
            )


def _play(demo: Demo, speed: float | None, stop: threading.Event) -> None:
    columns = (TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn())
    with Progress(*columns, console=_console, transient=True, disable=not _console.is_terminal) as progress:
        task = progress.add_task("Starting", total=demo.cycles_per_period)
        lasts_s, began_s = demo.cadence.cycle_s, time.monotonic()
        for _ in demo.cycles():
            now = demo.clock.now().astimezone(demo.case.zone)
            progress.update(
                task, description=f"{now:%d %b %H:%M}", completed=demo.cycles_run % demo.cycles_per_period
            )
            # There is little to watch at night, so it passes as fast as it can be simulated.
            pause_s = lasts_s / speed - (time.monotonic() - began_s) if speed and demo.sun_is_up else 0
            if stop.wait(max(pause_s, 0)):
                return
            began_s = time.monotonic()


@contextmanager
def _stop_on_signal() -> Iterator[threading.Event]:
    """The first signal asks for a stop between cycles. A second one interrupts whatever is running."""
    stop = threading.Event()

    def on_signal(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    previous = {number: signal.signal(number, on_signal) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
