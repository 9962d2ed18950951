"""How a file was read, as JSON values and as text."""

from collections.abc import Sequence
from dataclasses import asdict
from datetime import datetime
from typing import Any

from gridfence_shared.meters.meter import Meter
from gridfence_shared.meters.table import Table
from gridfence_shared.text import aligned, iso_utc

_MAX_GAPS_LISTED = 1000
_MAX_GAPS_SHOWN = 5


def summarise_meters(meters: Sequence[Meter]) -> dict[str, Any]:
    """Totals over all the meters, and the details of each."""
    tables = [meter.table for meter in meters]
    return {
        "import_kwh": round(sum(meter.import_kwh for meter in meters), 6),
        "export_kwh": round(sum(meter.export_kwh for meter in meters), 6),
        **_period(tables),
        "meters": [_meter(meter) for meter in meters],
        "notes": list(dict.fromkeys(note for table in tables for note in table.notes)),
    }


def summarise_table(table: Table) -> dict[str, Any]:
    columns = [
        {
            "name": name,
            "min": values.min(),
            "mean": values.mean(),
            "max": values.max(),
            "filled": int(filled.sum()),
        }
        for name, values, filled in zip(table.columns, table.values.T, table.filled.T, strict=True)
    ]
    return {**_period([table]), "columns": columns, "notes": list(table.notes)}


def meters_text(summary: dict[str, Any]) -> str:
    meters = summary["meters"]
    totals = [
        (
            m["name"] or "-",
            *(f"{m[key]:,.3f}" for key in ("import_kwh", "export_kwh")),
            f"{m['filled_intervals']:,}",
        )
        for m in meters
    ]
    if len(meters) > 1:
        totals.append(("all", f"{summary['import_kwh']:,.3f}", f"{summary['export_kwh']:,.3f}", ""))
    channels = dict.fromkeys(
        (c["name"], c["role"] or "not used", c["unit"] or "-", "register" if c["cumulative"] else "intervals")
        for meter in meters
        for c in meter["channels"]
        if c["name"] != meter["name"]
    )
    gaps = [(meter["name"] or "-", gap["start"], gap["end"]) for meter in meters for gap in meter["gaps"]]
    more = sum(meter["gap_count"] for meter in meters) - _MAX_GAPS_SHOWN
    return _paragraphs(
        summary,
        aligned(("Meter", "Import kWh", "Export kWh", "Filled intervals"), totals, text_columns=1),
        aligned(("Channel", "Read as", "Unit", "Kind"), list(channels), text_columns=4),
        aligned(("Gap in", "From", "To"), gaps[:_MAX_GAPS_SHOWN], text_columns=3)
        + (f"\nand {more:,} more" if more > 0 else ""),
    )


def table_text(summary: dict[str, Any]) -> str:
    rows = [
        (column["name"], *(f"{column[key]:.4g}" for key in ("min", "mean", "max")), f"{column['filled']:,}")
        for column in summary["columns"]
    ]
    return _paragraphs(summary, aligned(("Column", "Min", "Mean", "Max", "Filled"), rows, text_columns=1))


def _paragraphs(summary: dict[str, Any], *tables: str) -> str:
    period = f"{summary['start']} to {summary['end']}, every {summary['interval_minutes']:g} minutes"
    return "\n\n".join(filter(None, (period, *tables, "\n".join(summary["notes"]))))


def _period(tables: Sequence[Table]) -> dict[str, Any]:
    minutes = min(table.interval for table in tables).total_seconds() / 60
    return {
        "interval_minutes": int(minutes) if minutes.is_integer() else minutes,
        **_span(min(table.start for table in tables), max(table.end for table in tables)),
    }


def _span(start: datetime, end: datetime) -> dict[str, str]:
    return {"start": iso_utc(start), "end": iso_utc(end)}


def _meter(meter: Meter) -> dict[str, Any]:
    hours = meter.table.interval.total_seconds() / 3600
    gaps = meter.table.select(["import_kw"]).gaps()
    return {
        "name": meter.name,
        "import_kwh": round(meter.import_kwh, 6),
        "export_kwh": round(meter.export_kwh, 6),
        **_period([meter.table]),
        "peak_import_kw": round(float(meter.import_kw.max()), 6),
        "peak_export_kw": round(float(meter.export_kw.max()), 6),
        "filled_intervals": int(meter.table.filled[:, 0].sum()),
        "filled_import_kwh": round(max(float(meter.import_kw.sum()) * hours - meter.import_kwh, 0), 6),
        "filled_export_kwh": round(max(float(meter.export_kw.sum()) * hours - meter.export_kwh, 0), 6),
        "estimated_intervals": int(meter.estimated.sum()),
        "gap_count": len(gaps),
        "gaps": [_span(gap.start, gap.end) for gap in gaps[:_MAX_GAPS_LISTED]],
        "channels": [asdict(channel) for channel in meter.channels],
    }
