"""An audit as JSON, as CSV files and as text."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from datetime import datetime
from pathlib import Path
from typing import Any

from gridfence_central.audit.comparison import Disagreement
from gridfence_central.audit.findings import Audit, SiteAudit
from gridfence_central.compliance import Event
from gridfence_central.compliance.figures import Figures
from gridfence_central.settings import ComplianceSettings
from gridfence_shared.files import atomic_write
from gridfence_shared.text import aligned, iso_utc, printable, spreadsheet_cell

Row = dict[str, Any]

_LAST = "leased_kwh"  # So that a reader that counts columns finds the others in their places.
_FIGURES = tuple(field.name for field in fields(Figures) if field.name != _LAST)
_COLUMNS = {
    "sites": (*_FIGURES, "start", "end", "compared_s", "disagreements", _LAST),
    "feeders": (*(name for name in _FIGURES if name != "site"), _LAST),
    "events": ("site", *Event._fields),
    "disagreements": ("site", *Disagreement._fields),
}
_MAX_SHOWN = 20


def summarise(audit: Audit, rules: ComplianceSettings) -> Row:
    tables = {
        "sites": [_site_row(site) for site in audit.sites],
        "feeders": [asdict(figures) for figures in audit.feeders],
        "events": [{"site": s.site, **event._asdict()} for s in audit.sites for event in s.events],
        "disagreements": [
            {"site": s.site, **each._asdict()} for s in audit.sites for each in s.disagreements
        ],
    }
    return {
        "pass": audit.passed,
        "start": iso_utc(min(site.start for site in audit.sites)),
        "end": iso_utc(max(site.end for site in audit.sites)),
        "rules": rules.model_dump(include={"tolerance_kva", "tolerance_share", "grace_s"}),
        **{
            name: [{key: _plain(row[key]) for key in _COLUMNS[name]} for row in tables[name]]
            for name in tables
        },
        "unmatched_meters": audit.unmatched_meters,
        "unmetered_sites": audit.unmetered_sites,
        "notes": audit.notes,
    }


def csv_files(folder: Path) -> list[Path]:
    return [folder / f"{name}.csv" for name in _COLUMNS]


def write_csv(folder: Path, summary: Row) -> None:
    for path, (name, columns) in zip(csv_files(folder), _COLUMNS.items(), strict=True):
        with atomic_write(path) as file:
            writer = csv.writer(file)
            writer.writerow(columns)
            for row in summary[name]:
                writer.writerow(spreadsheet_cell(v) if isinstance(v, str) else v for v in row.values())


def as_text(summary: Row) -> str:
    rules = summary["rules"]
    tolerance = f"{rules['tolerance_kva']:g} kVA or {100 * rules['tolerance_share']:g}% of the export limit"
    sites = sorted(
        summary["sites"], key=lambda row: (-row["excess_kwh"], -row["disagreements"], row["compliance"])
    )
    breaches = sorted(
        (row for row in summary["events"] if row["verdict"] == "breach"), key=lambda row: -row["excess_kwh"]
    )
    disagreements = sorted(
        summary["disagreements"], key=lambda row: -abs(row["meter_kwh"] - row["gateway_kwh"])
    )
    parts = (
        f"{summary['start']} to {summary['end']}. Tolerance {tolerance}, grace {rules['grace_s']:g} s.",
        _figures_table("feeder", summary["feeders"]),
        _figures_table("site", sites),
        _table(
            breaches,
            3,
            site="Breach at",
            start="From",
            end="To",
            peak_excess_kw="Peak kW",
            excess_kwh="Excess kWh",
        ),
        _table(
            [
                row | {"kind": row["kind"] + (", hides a breach" if row["hides_breach"] else "")}
                for row in disagreements
            ],
            4,
            site="Gateway at",
            kind="Disagreement",
            start="From",
            end="To",
            meter_kwh="Meter kWh",
            gateway_kwh="Gateway kWh",
        ),
        "\n".join(map(printable, _remarks(summary))),
        _conclusion(summary, len(breaches)),
    )
    return "\n\n".join(filter(None, parts))


def _site_row(site: SiteAudit) -> Row:
    period = {"start": site.start, "end": site.end}
    return (
        asdict(site.figures)
        | period
        | {"compared_s": site.compared_s, "disagreements": len(site.disagreements)}
    )


def _plain(value: object) -> object:
    if isinstance(value, datetime):
        return iso_utc(value)
    return round(value, 6) if isinstance(value, float) else value


def _figures_table(key: str, rows: Sequence[Row]) -> str:
    times = {
        f"{name}_s": f"{name.replace('_', ' ').capitalize()} h"
        for name in ("breach", "unavoidable", "fallback", "no_data")
    }
    shown = [
        row | {name: row[name] / 3600 for name in times} | {"compliance": f"{row['compliance']:.1%}"}
        for row in rows
    ]
    return _table(
        shown, 1, **{key: key.capitalize()}, compliance="Compliance", **times, excess_kwh="Excess kWh"
    )


def _table(rows: Sequence[Mapping[str, Any]], text_columns: int, /, **headings: str) -> str:
    cells = [
        [f"{row[key]:,.2f}" if isinstance(row[key], float) else str(row[key]) for key in headings]
        for row in rows[:_MAX_SHOWN]
    ]
    more = f"\nand {len(rows) - _MAX_SHOWN:,} more, in --json or --csv" if len(rows) > _MAX_SHOWN else ""
    return aligned(list(headings.values()), cells, text_columns) + more


def _remarks(summary: Row) -> list[str]:
    remarks = list(summary["notes"][:_MAX_SHOWN])
    for label, key in (
        ("Meters of no known site", "unmatched_meters"),
        ("Sites not audited", "unmetered_sites"),
    ):
        if names := summary[key]:
            remarks.append(
                f"{label} ({len(names):,}): {', '.join(names[:5])}{', ...' if len(names) > 5 else ''}"
            )
    return remarks


def _conclusion(summary: Row, breaches: int) -> str:
    findings = [f"breaches: {breaches:,}"]
    if (compared := [row["compared_s"] for row in summary["sites"]])[0] is not None:
        findings.append(
            f"disagreements: {len(summary['disagreements']):,} in {sum(compared) / 3600:,.1f} h compared"
        )
    if blank := sum(row["compliance"] == row["breach_s"] == 0 for row in summary["sites"]):
        findings.append(f"sites with no usable reading: {blank:,}")
    return f"{'Pass' if summary['pass'] else 'Fail'} ({'; '.join(findings)})."
