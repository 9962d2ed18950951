"""`gridfence assess`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridfence_shared.cli import JsonFlag, Overrides, print_json

if TYPE_CHECKING:
    from gridfence_simulators.assessment.assessment import Run


def assess(
    study: Annotated[Path, typer.Argument(help="The study file.")],
    out: Annotated[Path, typer.Option(help="The folder for report.html, results.json and the CSV tables.")],
    cache: Annotated[
        Path | None, typer.Option(help="Where finished work is kept, to resume or reuse. Default: OUT/cache.")
    ] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Processes to use. Default: one a core.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler, as tcp://HOST:PORT.")] = None,
    overrides: Overrides = None,
    as_json: JsonFlag = False,
) -> None:
    """Assess how much PV and storage a feeder can host, with envelopes and with today's limits."""
    from gridfence_central.study import load_study
    from gridfence_shared.errors import InputError
    from gridfence_simulators import assessment
    from gridfence_simulators.assessment.report import write_assessment
    from gridfence_simulators.assessment.tables import refuse_other_tables

    if out.exists() and not out.is_dir():
        raise InputError(out, "--out is a file", "Name a folder.")
    loaded = load_study(study, overrides)
    refuse_other_tables(out)
    result = assessment.assess(loaded, cache or out / "cache", workers, scheduler)
    write_assessment(result, out)
    if as_json:
        print_json(result.as_json())
    else:
        print(*map(_summary, result.runs), f"Wrote {out / 'report.html'}.", sep="\n\n")


def _summary(run: "Run") -> str:
    from gridfence_shared.text import aligned
    from gridfence_simulators.assessment.wording import answer, count

    columns = {
        "PV kW": "installed_pv_kw",
        "battery kWh": "installed_battery_kwh",
        "exported kWh": "exported_kwh",
        "total cost": "total_cost",
    }
    rows = [
        [
            name,
            *(f"{finding.totals[key]:z,.0f}" for key in columns.values()),
            *(count(finding.totals[key]) for key in ("voltage_violations", "thermal_violations")),
        ]
        for name, finding in run.findings.items()
    ]
    table = aligned([f"for {run.objective}", *columns, "voltage violations", "overloads"], rows, 1)
    return "\n".join([*answer(run)[:2], "", table])
