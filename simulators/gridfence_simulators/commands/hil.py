"""`gridfence hil`"""

import logging
import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridfence_shared.cli import EXIT_CHECK_FAILED, JsonFlag, Overrides, print_json
from gridfence_shared.errors import InputError

if TYPE_CHECKING:
    from gridfence_simulators.hil import Verdict

_REAL_TIME = "In real time"


def hil(
    scenarios: Annotated[
        list[str] | None,
        typer.Argument(metavar="SCENARIO...", help='TOML files, names of shipped scenarios, or "all".'),
    ] = None,
    out: Annotated[Path, typer.Option(help="Where to write the verdict, JUnit XML and plots.")] = Path(
        "hil-results"
    ),
    plots: Annotated[bool, typer.Option(help="Draw the plots and report.html.")] = True,
    list_shipped: Annotated[bool, typer.Option("--list", help="List the shipped scenarios.")] = False,
    real_time: Annotated[
        bool,
        typer.Option(
            "--real-time",
            help="Use sockets and the wall clock. The options below imply it.",
            rich_help_panel=_REAL_TIME,
        ),
    ] = False,
    controller: Annotated[
        str | None,
        typer.Option(
            metavar="COMMAND",
            help='An outside controller, with {site} for its site file; or "none", to start it by hand.',
            rich_help_panel=_REAL_TIME,
        ),
    ] = None,
    devices: Annotated[
        Path | None,
        typer.Option(
            metavar="SITE", help="Use the real devices of this site file.", rich_help_panel=_REAL_TIME
        ),
    ] = None,
    broker: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="Use this broker, not the embedded one.", rich_help_panel=_REAL_TIME
        ),
    ] = None,
    allow_plaintext: Annotated[
        bool,
        typer.Option(
            "--allow-plaintext", help="Allow a --broker on another machine.", rich_help_panel=_REAL_TIME
        ),
    ] = False,
    listen: Annotated[
        str,
        typer.Option(help="The address at which the controller finds the rig.", rich_help_panel=_REAL_TIME),
    ] = "127.0.0.1",
    modbus_port: Annotated[
        int, typer.Option(min=0, max=65535, help="0 picks a free port.", rich_help_panel=_REAL_TIME)
    ] = 0,
    mqtt_port: Annotated[
        int, typer.Option(min=0, max=65535, help="0 picks a free port.", rich_help_panel=_REAL_TIME)
    ] = 0,
    overrides: Overrides = None,
    as_json: JsonFlag = False,
) -> None:
    """Play timelines of envelopes, sun, load and faults against a controller, and judge it."""
    from gridfence_simulators.demo.broker import outside_broker
    from gridfence_simulators.hil import Rig, load_scenario, run_scenario, shipped_scenarios
    from gridfence_simulators.hil.report import summary, write_trace, write_verdicts

    if list_shipped:
        titles = {name: load_scenario(name).title for name in shipped_scenarios()}
        print_json(titles) if as_json else print(
            "\n".join(f"{name:24} {title}" for name, title in titles.items())
        )
        return
    names, changes = _names(scenarios or []), tuple(overrides or ())
    for name in names:  # A fault in the last file must not wait for the others to be played.
        load_scenario(name, changes)
    out.mkdir(parents=True, exist_ok=True)
    outside = outside_broker(broker, allow_plaintext) if broker else None
    rig = Rig(controller, devices, outside, listen, modbus_port, mqtt_port)
    live = real_time or rig != Rig()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the controller is stopped too.
    if "GRIDFENCE_LOG" not in os.environ:
        logging.getLogger("gridfence_edge").setLevel(logging.ERROR)
    verdicts = []
    for name in names:
        verdicts.append(run_scenario(name, rig if live else None, changes))
        print(_describe(verdicts[-1]), file=sys.stderr if as_json else sys.stdout, flush=True)
        write_trace(verdicts[-1], out)
        write_verdicts(verdicts, out)
    if plots:
        from gridfence_simulators.hil.plots import write_page

        write_page(verdicts, out)
    passed = sum(verdict.passed for verdict in verdicts)
    if as_json:
        print_json(summary(verdicts))
    else:
        print(f"{passed} of {len(verdicts)} scenarios passed. The results are in {out}.")
    if passed < len(verdicts):
        raise typer.Exit(EXIT_CHECK_FAILED)


def _names(asked: list[str]) -> list[str]:
    from gridfence_simulators.hil import shipped_scenarios

    if not asked:
        raise InputError("gridfence hil", "no scenario is named", "Give a file, or a name from --list.")
    names = list(
        dict.fromkeys(name for each in asked for name in (shipped_scenarios() if each == "all" else [each]))
    )
    stems = [Path(name).stem for name in names]
    if repeated := next((stem for stem in stems if stems.count(stem) > 1), None):
        raise InputError(
            repeated, "two scenarios have this name, so their results would clash", "Rename one."
        )
    return names


def _describe(verdict: "Verdict") -> str:
    from gridfence_shared.text import printable

    outcome = "pass" if verdict.passed else "FAIL"
    heading = f"{outcome}  {verdict.name:24} longest excursion {verdict.longest_excursion_s:.1f} s"
    failures = [f"      {check.name}: {check.detail}" for check in verdict.checks if not check.passed]
    return "\n".join(map(printable, [heading, *failures]))
