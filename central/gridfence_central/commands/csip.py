"""`gridfence csip`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridfence_shared.cli import EXIT_CHECK_FAILED, JsonFlag, Overrides, print_json
from gridfence_shared.errors import InputError

if TYPE_CHECKING:
    from gridfence_shared.messages import Schedule


def csip(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="Names the server and the range of Q.")],
    envelopes: Annotated[
        Path | None, typer.Option(metavar="FILE.jsonl", help="Take schedules from a file.")
    ] = None,
    central: Annotated[
        Path | None, typer.Option(metavar="CONFIG", help="Take central's latest schedules.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the limits, and contact no server.")
    ] = False,
    past: Annotated[bool, typer.Option("--past", help="Also send limits that have already ended.")] = False,
    overrides: Overrides = None,
    as_json: JsonFlag = False,
) -> None:
    """Hand export and import limits to a CSIP-AUS server, through envoy's admin API."""
    from gridfence_central.csip import default_export_watts, hand_over, limits_of, load_csip_settings
    from gridfence_central.csip.summary import as_text, summarise

    settings = load_csip_settings(config, overrides or ())
    schedules = _schedules(envelopes, central)
    now = datetime.now(UTC)
    limits = {
        schedule.site: [
            limit for limit in limits_of(schedule, settings.limits) if past or dry_run or limit.end > now
        ]
        for schedule in schedules
    }
    if not any(limits.values()) and any(schedule.envelopes for schedule in schedules):
        raise InputError(
            envelopes or central or config, "every envelope has ended", "Allocate afresh, or use --past."
        )
    default_watts = default_export_watts(schedules, settings.limits)
    summary = summarise(
        limits, default_watts, None if dry_run else hand_over(limits, default_watts, settings, now)
    )
    if as_json:
        print_json(summary)
    else:
        print(as_text(summary))
    if not summary["pass"]:
        raise typer.Exit(EXIT_CHECK_FAILED)


def _schedules(envelopes: Path | None, central: Path | None) -> list["Schedule"]:
    if envelopes and not central:
        from gridfence_shared.envelope_file import read_schedules

        return read_schedules(envelopes)
    if envelopes or not central:
        raise InputError(
            "gridfence csip", "it takes schedules from one place", "Give --envelopes or --central."
        )

    from gridfence_central.settings import load_settings
    from gridfence_central.stored import latest_schedules, snapshot

    with snapshot(load_settings(central)) as connection:
        if schedules := latest_schedules(connection):
            return schedules
    raise InputError(central, "central has issued no schedule yet", "Wait for its first run.")
