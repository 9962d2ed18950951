"""What `gridfence csip` reports."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from gridfence_central.csip.handover import Handover
from gridfence_central.csip.limits import Limit
from gridfence_shared.text import aligned, counted, iso_utc

_MAX_SHOWN = 20
_UNSAFE = (
    "zero real power is not allowed over the whole range of Q, so no limits keep the site inside.\n"
    "Narrow the range, or allocate with a participants.firm_kvar that covers it."
)


def summarise(
    limits: Mapping[str, Sequence[Limit]], default_watts: int, handover: Handover | None
) -> dict[str, Any]:
    """With no `handover`, nothing was sent, and every limit is listed."""
    every = [limit for each in limits.values() for limit in each]
    unsafe = [_row(limit) for limit in every if not limit.safe]
    summary = {
        "sites": len(limits),
        "controls": len(every),
        "default_export_watts": default_watts,
        "unsafe": unsafe,
    }
    summary |= asdict(handover) if handover else {"limits": [_row(limit) for limit in every]}
    return {"pass": not unsafe and not (handover and handover.unreached), **summary}


def as_text(summary: Mapping[str, Any]) -> str:
    count, default_watts = summary["controls"], summary["default_export_watts"]
    headline = f"{counted(count, 'limit')}, and a default export limit of {default_watts:,} W."
    if "limits" in summary:
        parts = [_table(summary["limits"]), f"{headline} Nothing was sent."]
    else:
        group = f"Group {summary['group_id']} is up to date for {counted(summary['sites'], 'site')}"
        parts = [f"{headline}\n{group}, after sending {counted(summary['sent'], 'control')}."]
        parts.append(aligned(("Not reached", "Because"), list(summary["unreached"].items()), text_columns=2))
    if unsafe := summary["unsafe"]:
        parts.append(f"In {counted(len(unsafe), 'envelope')}, {_UNSAFE}\n{_table(unsafe[:_MAX_SHOWN])}")
    return "\n\n".join(filter(None, parts))


def _row(limit: Limit) -> dict[str, Any]:
    return asdict(limit) | {"start": iso_utc(limit.start), "end": iso_utc(limit.end)}


def _table(limits: Sequence[Mapping[str, Any]]) -> str:
    rows = [
        (
            limit["site"],
            limit["start"],
            limit["end"],
            f"{limit['export_watts']:,}",
            f"{limit['import_watts']:,}",
        )
        for limit in limits
    ]
    return aligned(("Site", "From", "To", "Export W", "Import W"), rows, text_columns=3)
