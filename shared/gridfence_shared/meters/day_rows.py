"""Tables that give a day to each row and an interval to each column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridfence_shared.meters.cells import Column
from gridfence_shared.meters.dates import clock_of
from gridfence_shared.meters.numerals import Numbers
from gridfence_shared.meters.source import Source
from gridfence_shared.meters.table import DAY_S, HOUR_S, Floats, Ints
from gridfence_shared.meters.timing import Timing, period_length_s
from gridfence_shared.meters.vocabulary import unit_of

_TIMES = re.compile(
    r"\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?(?: ?(?:-|\u2013|to) ?\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)?", re.I
)
_NUMBERED = re.compile(r"(\D*)(\d{1,3})(\D*)")
_FEWEST_COLUMNS = 4


@dataclass(frozen=True, eq=False)
class DayColumns:
    """The columns of a day's intervals, with the time of day at which each starts."""

    columns: list[Column]
    starts_s: Floats
    length_s: float
    numbered: bool


def find_day_columns(columns: Sequence[Column], source: Source) -> DayColumns | None:
    return _headed_by_times(columns, source) or _headed_by_numbers(columns)


def unroll(day: DayColumns, numbers: Sequence[Numbers], timing: Timing) -> tuple[Numbers, Timing, Ints]:
    """The table with one row for each interval, and the row that each came from."""
    values = np.column_stack([each.values for each in numbers])
    starts_s = np.broadcast_to(day.starts_s, values.shape)
    used_s = (values.shape[1] - np.argmax(~np.isnan(values[:, ::-1]), axis=1)) * day.length_s
    # A numbered day of 23 or 25 hours counts true time from midnight, and not the wall clock.
    counted = (day.numbered & (np.abs(used_s - DAY_S) == HOUR_S))[:, None]
    rows, places = np.nonzero(~np.isnan(values) | ((starts_s < DAY_S) & ~counted))
    elapsed_s = np.where(counted, starts_s, 0)[rows, places]
    timing = timing.rows(rows)
    timing = replace(
        timing,
        wall_s=timing.wall_s + starts_s[rows, places] - elapsed_s,
        elapsed_s=elapsed_s,
        length_s=np.full(len(rows), day.length_s),
        marks="start",
    )
    unit = numbers[0].unit or unit_of(numbers[0].name)
    return Numbers("", values[rows, places], unit), timing, rows


def _headed_by_times(columns: Sequence[Column], source: Source) -> DayColumns | None:
    labels = {column: match[0] for column in columns if (match := _TIMES.search(column.name))}
    clocks_s = np.array([clock_of(label) for label in labels.values()], dtype=np.float64)
    if len(labels) < _FEWEST_COLUMNS or np.isnan(clocks_s).any():
        return None
    length_s = float(np.median(np.abs(np.diff(clocks_s))))
    if clocks_s[-1] == 0 and clocks_s[-2] > clocks_s[0]:
        clocks_s[-1] = DAY_S
    ranges = any(re.search(r"-|\u2013|to", label) for label in labels.values())
    marks = source.options.stamps or ("end" if clocks_s.max() == DAY_S else "start")
    if marks == "end" and not ranges:
        clocks_s -= length_s
    return DayColumns(list(labels), clocks_s, length_s, numbered=False) if length_s else None


def _headed_by_numbers(columns: Sequence[Column]) -> DayColumns | None:
    families: dict[tuple[str, str], dict[int, Column]] = {}
    for column in columns:
        if match := _NUMBERED.fullmatch(column.name.lower()):
            families.setdefault((match[1], match[3]), {})[int(match[2])] = column
    family = max(families.values(), key=len, default={})
    length_s = period_length_s(len(family))
    if not length_s or min(family) > 1 or max(family) - min(family) != len(family) - 1:
        return None
    in_order = [family[number] for number in sorted(family)]
    return DayColumns(in_order, np.arange(len(family), dtype=float) * length_s, length_s, numbered=True)
