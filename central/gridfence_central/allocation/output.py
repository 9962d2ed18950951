"""Writing a long allocation as it arrives. A file is complete or absent."""

import csv
import json
import tempfile
from collections.abc import Iterable
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np

from gridfence_central.allocation.result import Allocation
from gridfence_shared.files import atomic_write
from gridfence_shared.messages import Schedule
from gridfence_shared.text import spreadsheet_cell

_CSV_HEADER = (
    "site,start,end,export_limit_kw,import_limit_kw,export_with_kvar_kw,kvar_at_most_export,binding,flags"
)


def write_jsonl(path: Path, parts: Iterable[Allocation], issued_at: datetime) -> None:
    """One schedule a line. Parts come by time and lines go by site, so they wait in a spool file."""
    with atomic_write(path) as file, tempfile.TemporaryFile(dir=path.parent) as spool:
        offsets, fallbacks = [], []
        sites: tuple[str, ...] = ()
        for part in parts:
            texts = [text.encode() for text in _envelope_texts(part)]
            offsets.append(spool.tell() + np.cumsum([0, *map(len, texts)]))
            spool.writelines(texts)
            sites = part.sites
            fallbacks.append(np.array(part.fallback_export_kw, float))
        for site, (name, fallback_kw) in enumerate(
            zip(sites, np.min(fallbacks, axis=0).tolist(), strict=True)
        ):
            firm_kw = None if np.isnan(fallback_kw) else fallback_kw
            empty = Schedule(
                site=name, issued_at=issued_at, fallback_export_kw=firm_kw, envelopes=()
            ).encode()
            opening, _, closing = empty.rpartition("[]")
            file.write(f"{opening}[")
            for number, edges in enumerate(offsets):
                spool.seek(edges[site])
                file.write("," * (number > 0) + spool.read(edges[site + 1] - edges[site]).decode())
            file.write(f"]{closing}\n")


def write_csv(path: Path, parts: Iterable[Allocation]) -> None:
    """Export and import limits, one row for each interval and site."""
    with atomic_write(path) as file:
        file.write(f"{_CSV_HEADER}\n")
        writer = csv.writer(file, lineterminator="\n")
        for part in parts:
            for (start, end), each in zip(_stamps(part), part.intervals, strict=True):
                flags = "; ".join(each.certificate.flags)
                for name, polygon, binding in zip(part.sites, each.polygons, each.binding, strict=True):
                    # A plain limit says nothing of Q, so it is the polygon's reach at unity power factor.
                    reach = polygon.p_range_at(0.0)
                    limits = [_watts_down(reach[1]), _watts_down(-reach[0])] if reach else ["", ""]
                    tip = max(polygon.vertices, key=lambda vertex: (vertex[0], -abs(vertex[1])))
                    writer.writerow([spreadsheet_cell(name), start, end, *limits, *tip, binding, flags])


def _watts_down(kw: float) -> float:
    return float(np.floor(kw * 1e3 + 1e-6) / 1e3)


def _stamps(part: Allocation) -> list[tuple[str, str]]:
    edges = [edge.isoformat().replace("+00:00", "Z") for edge in (*part.window.starts, part.window.end)]
    return list(pairwise(edges))


def _envelope_texts(part: Allocation) -> Iterable[str]:
    """For each site, its envelopes as JSON without the brackets around them."""
    stamps = _stamps(part)
    for site in range(len(part.sites)):
        envelopes = [
            {
                "start": start,
                "end": end,
                "vertices": each.polygons[site].vertices,
                "binding": each.binding[site],
            }
            | ({"flags": each.certificate.flags} if each.certificate.flags else {})
            for (start, end), each in zip(stamps, part.intervals, strict=True)
        ]
        yield json.dumps(envelopes, separators=(",", ":"), allow_nan=False)[1:-1]
