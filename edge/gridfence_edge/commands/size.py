"""`gridfence size`"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridfence_shared.cli import JsonFlag, Overrides, print_json

if TYPE_CHECKING:
    from gridfence_edge.planning import Appraisal
    from gridfence_edge.site_file import SiteFile
    from gridfence_shared.messages import Schedule


def size(
    sites: Annotated[list[Path], typer.Argument(metavar="SITE...", help="One or more site files.")],
    envelopes: Annotated[
        Path | None, typer.Option(metavar="FILE.jsonl", help="Envelopes for a year, or for a typical day.")
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write a report.")] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Processes for several sites. Default: every core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster instead.")
    ] = None,
    overrides: Overrides = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the best PV and battery for a site, from its history, tariff and costs."""
    from gridfence_edge.site_file import load_site
    from gridfence_shared.files import refuse_as_report, write_text
    from gridfence_shared.parallel import core_count, map_ordered

    refuse_as_report(report)
    settings = [load_site(path, overrides or ()) for path in sites]
    schedules = _schedules(envelopes, [each.site for each in settings])
    appraise = partial(_appraise, curves=report is not None)
    workers = min(workers or core_count(), len(sites))
    appraisals = list(
        map_ordered(appraise, zip(settings, schedules, strict=True), workers=workers, scheduler=scheduler)
    )
    if report is not None:
        from gridfence_edge.planning.report import sizing_report

        write_text(report, sizing_report(appraisals))
    if as_json:
        summaries = [appraisal.summary() for appraisal in appraisals]
        print_json(summaries[0] if len(sites) == 1 else {"sites": summaries})
    else:
        from gridfence_edge.planning.tables import print_appraisal

        for appraisal in appraisals:
            print_appraisal(appraisal)


def _schedules(path: Path | None, names: list[str]) -> "list[Schedule | None]":
    from gridfence_shared.envelope_file import read_schedule, read_schedules

    if path is None:
        return [None] * len(names)
    # A year of envelopes is slow to read, so it is read again only to refuse a missing site.
    found = {schedule.site.lower(): schedule for schedule in read_schedules(path)}
    return [found.get(name.lower()) or read_schedule(path, name) for name in names]


def _appraise(job: "tuple[SiteFile, Schedule | None]", curves: bool) -> "Appraisal":
    from gridfence_edge.planning.appraisal import size_site

    settings, schedule = job
    return size_site(settings, schedule, fallback_export_kw=settings.fallback.export_kw, curves=curves)
