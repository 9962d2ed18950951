"""`gridfence edge`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridfence_shared.cli import EXIT_CHECK_FAILED, JsonFlag, Overrides, print_json

if TYPE_CHECKING:
    from gridfence_edge.daemon import EdgeStatus


def edge(
    site: Annotated[Path, typer.Argument(help="The site file.", metavar="SITE")],
    status: Annotated[
        bool, typer.Option("--status", help="Show the running daemon's state, limit and reason, and exit.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Read and decide, but write to no device.")
    ] = False,
    overrides: Overrides = None,
    as_json: JsonFlag = False,
) -> None:
    """Run the gateway daemon, which keeps a site inside its envelopes."""
    from gridfence_edge.daemon.service import ask_status, run
    from gridfence_edge.site_file import check_runnable, load_site

    settings = load_site(site, [*(overrides or ()), *(["control.dry_run=true"] if dry_run else ())])
    if not status:
        check_runnable(settings, site)
        run(settings)
        return
    answer = ask_status(settings.state_dir)
    if as_json:
        print_json(answer.model_dump(mode="json") if answer else {"site": settings.site, "state": "offline"})
    else:
        print(_describe(answer) if answer else f"{settings.site}: no daemon is using {settings.state_dir}")
    if answer is None:
        raise typer.Exit(EXIT_CHECK_FAILED)


def _describe(status: "EdgeStatus") -> str:
    until = f", until {status.limit_until:%Y-%m-%d %H:%M} UTC" if status.limit_until else ""
    rows = [
        ("Site", status.site),
        ("State", f"{status.state} ({status.reason})"),
        (
            "Export limit",
            f"{_figure(status.export_limit_kw, 'kW')} ({status.limit_reason or 'none yet'}{until})",
        ),
        ("Lease", _lease(status)),
        ("Export", f"{_figure(status.p_kw, 'kW')}, {_figure(status.q_kvar, 'kvar')}"),
        ("Curtailing", "yes" if status.curtailed else "no"),
        ("Reactive range", _reactive(status)),
        (
            "Schedule",
            f"issued {status.schedule_issued_at:%Y-%m-%d %H:%M} UTC" if status.schedule_issued_at else "none",
        ),
        ("Plan", f"made {status.plan_made_at:%Y-%m-%d %H:%M} UTC" if status.plan_made_at else "none"),
        ("Unsent readings", str(status.unsent_readings)),
    ]
    for device in status.devices:
        charge = "" if device.soc is None else f", {device.soc:.0%} charged"
        rows.append(
            (device.name, f"{_figure(device.p_kw, 'kW')}, told {_figure(device.command_kw, 'kW')}{charge}")
        )
    rows += [("Also", fault) for fault in status.faults[1:]]
    width = max(len(label) for label, _ in rows)
    # Reasons quote central's and the devices' own words, which must not reach a terminal as commands.
    return "\n".join(f"{label:{width}}  {''.join(filter(str.isprintable, text))}" for label, text in rows)


def _lease(status: "EdgeStatus") -> str:
    if lease := status.lease:
        return f"up to {lease.export_kw:.2f} kW, for another {lease.left_s:.0f} s"
    return f"none ({status.no_lease_reason})" if status.no_lease_reason else "none"


def _reactive(status: "EdgeStatus") -> str:
    if (reactive := status.reactive) is None:
        return "not proved yet"
    who = "set by the gateway" if reactive.steered else "left to the devices"
    return f"{reactive.min_kvar:.2f} to {reactive.max_kvar:.2f} kvar, {who}"


def _figure(value: float | None, unit: str) -> str:
    return f"unknown {unit}" if value is None else f"{value:.2f} {unit}"
