"""An assessment as CSV tables, one row for each run and approach, site or limit."""

import csv
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from gridfence_shared.errors import InputError
from gridfence_shared.files import atomic_write
from gridfence_shared.text import spreadsheet_cell
from gridfence_simulators.assessment.assessment import Assessment, Finding, Run
from gridfence_simulators.assessment.outcome import Figures, rounded

_KEYS = ("participation", "objective", "approach")


def refuse_other_tables(folder: Path) -> None:
    """A table may replace an earlier run's, but not a file of prices or coordinates that shares its name."""
    header = ",".join(_KEYS).encode()
    for path in filter(Path.is_file, (folder / f"{name}.csv" for name in _TABLES)):
        with path.open("rb") as file:
            if file.read(len(header)) != header:
                raise InputError(
                    path,
                    "a table would replace this, and it is not from an assessment",
                    "Give --out a folder of its own.",
                )


def write_tables(assessment: Assessment, folder: Path) -> None:
    for name, rows_of in _TABLES.items():
        rows = [
            dict(zip(_KEYS, (round(run.participation, 4), run.objective, approach), strict=True)) | row
            for run in assessment.runs
            for approach, finding in run.findings.items()
            for row in rows_of(run, finding)
        ]
        _write(folder / f"{name}.csv", rows)


def site_rows(run: Run, finding: Finding) -> Iterator[Figures]:
    case = run.conditions.case
    for site, (name, customers) in enumerate(zip(case.sites.names, case.sites.customers, strict=True)):
        place = {"site": name, "bus": case.feeder.customer_buses[customers[0]]}
        figures = {key: values[site] for key, values in finding.by_site.items()}
        yield rounded(place | {"voltage_rise_percent_per_kw": run.rise[site]} | figures)


def _wider_draws(_: Run, finding: Finding) -> Iterable[Figures]:
    wider = finding.totals.get("wider", {})
    return ({"clamp": key.removeprefix("clamp_")} | figures for key, figures in wider.items())


def _flat(figures: Figures) -> Figures:
    return {key: value for key, value in figures.items() if not isinstance(value, dict)}


def _write(path: Path, rows: list[Figures]) -> None:
    columns = dict.fromkeys([*_KEYS, *(key for row in rows for key in row)])
    with atomic_write(path) as file:
        writer = csv.DictWriter(file, list(columns))
        writer.writeheader()
        for row in rows:
            writer.writerow({key: spreadsheet_cell(v) if isinstance(v, str) else v for key, v in row.items()})


_TABLES: dict[str, Callable[[Run, Finding], Iterable[Figures]]] = {
    "approaches": lambda _, finding: [_flat(finding.totals)],
    "representative_days": lambda _, finding: [_flat(finding.sampled)],
    "wider_draws": _wider_draws,
    "sites": site_rows,
    "binding_limits": lambda _, finding: finding.binding,
}
