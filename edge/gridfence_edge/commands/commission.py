"""`gridfence commission`."""

import signal
import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from gridfence_shared.cli import EXIT_CHECK_FAILED, JsonFlag, Overrides, print_json


def commission(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    step: Annotated[
        float, typer.Option(min=0.05, max=0.5, help="The step, as a share of each rating.")
    ] = 0.15,
    settle_s: Annotated[
        float, typer.Option("--settle", min=0.25, max=120, help="Seconds for a device to follow.")
    ] = 3.0,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only check that each device can be read.")
    ] = False,
    overrides: Overrides = None,
    as_json: JsonFlag = False,
) -> None:
    """Take a small step on each device, and confirm that it obeys and that the signs are right."""
    from contextlib import closing

    from gridfence_edge.daemon.service import ask_status
    from gridfence_edge.devices import open_devices
    from gridfence_edge.devices.commissioning import Commissioning
    from gridfence_edge.site_file import load_site
    from gridfence_shared.clock import SystemClock
    from gridfence_shared.errors import InputError

    if not (step > 0 and settle_s > 0):  # NaN passes a range check.
        raise InputError("options", "--step and --settle must be numbers", "Leave them out for the defaults.")
    settings = load_site(site, overrides or ())
    if settings.meter is None or not (settings.inverter or settings.battery):
        raise InputError(
            site, "there is nothing to check", "Add [meter], and an [[inverter]] or a [[battery]]."
        )
    dry_run = dry_run or settings.control.dry_run
    if not dry_run and ask_status(settings.state_dir):
        raise InputError(site, "the daemon is running, and would undo each step", "Stop it first.")

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the devices are put back.
    tables = settings.meter, settings.inverter, settings.battery
    with closing(
        open_devices(*tables, SystemClock(), state_dir=settings.state_dir, dry_run=dry_run)
    ) as devices:
        converters = [*settings.inverter, *settings.battery]
        checks = Commissioning(devices, converters, time.sleep, step, settle_s).run(may_write=not dry_run)

    passed = all(check.result in ("pass", "skipped") for check in checks)
    if as_json:
        print_json({"pass": passed, "checks": [asdict(check) for check in checks]})
    else:
        width = max(len(check.device) for check in checks)
        for check in checks:
            print(f"{check.result.upper():8}{check.device:{width}}  {check.subject:14} {check.detail}")
        print("The site is ready." if passed else "The site is not confirmed.")
    if not passed:
        raise typer.Exit(EXIT_CHECK_FAILED)
