"""`gridfence plan`"""

from datetime import datetime, timedelta, tzinfo
from pathlib import Path
from typing import Annotated

import typer

from gridfence_shared.cli import JsonFlag, Overrides, print_json
from gridfence_shared.errors import InputError


def plan(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    envelopes: Annotated[
        Path, typer.Option(metavar="FILE.jsonl", help="Envelopes, as `allocate` writes them.")
    ],
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Plan from this ISO time. Without an offset it is local."),
    ] = None,
    hours: Annotated[
        float | None, typer.Option(min=0.01, max=10_000, help="Plan only this far ahead.")
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write a report.")] = None,
    overrides: Overrides = None,
    as_json: JsonFlag = False,
) -> None:
    """Plan a site's PV and battery over its envelopes, for any sun and demand in the forecast's box."""
    from gridfence_edge.planning.planner import plan_envelopes
    from gridfence_edge.site_file import load_site
    from gridfence_shared.envelope_file import read_schedule
    from gridfence_shared.files import refuse_as_report, write_text

    refuse_as_report(report)
    settings = load_site(site, overrides or ())
    if settings.system is None:
        raise InputError(
            site, "there is no [system] to plan for", "Add it, with pv_kw, battery_kw and battery_kwh."
        )
    schedule = read_schedule(envelopes, settings.site)
    if not schedule.envelopes:
        raise InputError(envelopes, f"the schedule of {settings.site!r} has no envelope", "Allocate again.")
    first, last = schedule.envelopes[0].start, schedule.envelopes[-1].end
    begin = first if start is None else _instant(start, settings.zone)
    chosen = schedule.envelopes_during(
        begin, last if hours is None else min(begin, last) + timedelta(hours=hours)
    )
    if not chosen:
        mend = f"Choose a --start from {first.isoformat()} to {last.isoformat()}."
        raise InputError(envelopes, "it has no envelope in that period", mend)
    result = plan_envelopes(settings, chosen)
    if report is not None:
        from gridfence_edge.planning.report import plan_report

        write_text(report, plan_report(result, schedule, settings.zone))
    if as_json:
        print_json(result.model_dump(mode="json"))
    else:
        from gridfence_edge.planning.tables import print_plan

        print_plan(result, settings.zone)


def _instant(text: str, zone: tzinfo) -> datetime:
    try:
        instant = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"--start {text}", "not a time", "Write it as 2026-01-14T06:00.") from None
    return instant if instant.tzinfo else instant.replace(tzinfo=zone)
