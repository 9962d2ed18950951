"""The entry points."""

import gzip
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from gridfence_shared.meters.meter import Meter
from gridfence_shared.meters.options import MeterOptions
from gridfence_shared.meters.table import Gap, Table
from gridfence_shared.text import decode_text, read_bytes

__all__ = ["Gap", "Meter", "Table", "read_meter", "read_table"]


def read_table(path: Path, options: MeterOptions | None = None, *, keys: str = "") -> Table:
    data = read_bytes(path)
    header, *lines = decode_text(gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data).splitlines()
    names = header.split(",")[1:]
    values = np.loadtxt(lines, delimiter=",", usecols=range(1, len(names) + 1), ndmin=2)
    first, second = (datetime.fromisoformat(line.split(",")[0]).astimezone(UTC) for line in lines[:2])
    table = Table(path, first, second - first, tuple(names), values, np.isnan(values))
    return table.select([options.column]) if options and options.column else table


def read_meter(path: Path, options: MeterOptions | None = None, *, keys: str = "") -> Meter:
    table = read_table(path, options, keys=keys)
    flows = np.maximum(np.outer(table.column(), [1, -1]), 0)
    totals = flows.sum(axis=0) * table.interval.total_seconds() / 3600
    columns = ("import_kw", "export_kw")
    return Meter("", Table(path, table.start, table.interval, columns, flows, np.isnan(flows)), *totals)
