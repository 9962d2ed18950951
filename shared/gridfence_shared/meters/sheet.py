"""Finding the tables in a text: their separator, their headers and their dated rows."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, zip_longest

import numpy as np

from gridfence_shared.meters import vocabulary
from gridfence_shared.meters.cells import (
    SEPARATORS,
    Block,
    BlockBuilder,
    Column,
    column_of,
    numbered_rows,
    tidy,
)
from gridfence_shared.meters.dates import is_numeric_stamp, is_stamp
from gridfence_shared.meters.numerals import is_number
from gridfence_shared.meters.source import Source, listed
from gridfence_shared.meters.vocabulary import is_unit, says, words
from gridfence_shared.text import counted

_SAMPLE_LINES = 120
_MAX_CELL_LENGTH = 100
_MAX_COLUMNS = 100_000
_WIDE = 8  # From this many columns on, the plain path repays its attempt.


@dataclass(frozen=True)
class _Layout:
    separator: str
    stamp_column: int
    numeric_stamps: bool

    def is_dated(self, row: Sequence[str]) -> bool:
        if len(row) <= max(self.stamp_column, 1):
            return False
        cell = tidy(row[self.stamp_column])[:_MAX_CELL_LENGTH]
        return is_numeric_stamp(cell) if self.numeric_stamps else is_stamp(cell)


def read_blocks(text: str, source: Source) -> list[Block]:
    """Every table of dated rows in `text`."""
    layout = _find_layout(text)
    if layout is None:
        return []
    if block := _read_plain(text, layout, source):
        return [block]
    collector = _Collector(layout, source)
    for line, row in numbered_rows(text, layout.separator, source):
        collector.take(line, row)
    return collector.finish()


def _find_layout(text: str) -> _Layout | None:
    """The separator and column under which the most of the first lines show a date."""
    lines = [line for line in text[:1_000_000].split("\n") if line.strip(f" {SEPARATORS}")][:_SAMPLE_LINES]
    votes: Counter[_Layout] = Counter()
    for separator in SEPARATORS:
        timed = {0}
        for line in (line[:2000] for line in lines if separator in line):
            for index, cell in enumerate(
                next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            ):
                cell = tidy(cell)[:_MAX_CELL_LENGTH]
                if len(cell) > 5 and is_stamp(cell):
                    votes[_Layout(separator, index, False)] += 2  # A bare number may be an identifier.
                elif index in timed and is_numeric_stamp(cell):
                    votes[_Layout(separator, index, True)] += 1
                elif cell[:1].isalpha() and says(vocabulary.TIME, cell) and not vocabulary.unit_of(cell):
                    timed.add(index)
    return votes.most_common(1)[0][0] if votes else None


def _read_plain(text: str, layout: _Layout, source: Source) -> Block | None:
    """A wide table of one header, a stamp and bare numbers, read at numpy's speed. None if it is not one."""
    header, _, body = text.partition("\n")
    names = [name.strip() for name in header.split(",")]
    if layout != _Layout(",", 0, False) or len(names) < _WIDE or '"' in text or is_stamp(names[0]):
        return None
    labels = (
        vocabulary.TIME,
        vocabulary.PERIOD,
        vocabulary.CHANNEL,
        vocabulary.STATUS,
        *vocabulary.METER_NAMES,
    )
    if not all(names[1:]) or any(says(label, name) for name in names[1:] for label in labels):
        return None
    lines = body.rstrip().split("\n")
    stamps = column_of(names[0], [line[: line.find(",")].strip() for line in lines])
    if body.count(",") != len(lines) * (len(names) - 1) or not all(map(is_stamp, stamps.texts)):
        return None
    try:
        values = np.loadtxt(lines, delimiter=",", usecols=range(1, len(names)), ndmin=2, comments=None)
    except ValueError:
        return None
    series = zip(names[1:], np.ascontiguousarray(values.T), strict=True)
    columns = [Column(name, [], stamps.codes, numbers) for name, numbers in series]
    return Block([stamps, *columns], np.arange(len(lines)) + 2, "", ",")


class _Collector:
    """Sorts rows into blocks, whatever titles, repeated headers and totals stand between them."""

    def __init__(self, layout: _Layout, source: Source) -> None:
        self._layout, self._source = layout, source
        self._builders: list[BlockBuilder] = []
        self._openings: set[str] = set()
        self._above: list[tuple[int, list[str]]] = []
        self._skipped: list[int] = []

    def take(self, line: int, row: list[str]) -> None:
        if not self._layout.is_dated(row) or (not self._builders and self._is_detail(row)):
            if any(cells := [tidy(cell) for cell in row]):
                self._above.append((line, cells))
            return
        if self._above or not self._builders:
            self._open(line, row)
        builder = self._builders[-1]
        if len(row) > len(builder.names) and any(is_number(tidy(cell)) for cell in row[len(builder.names) :]):
            mend = "Put quotation marks round any number that holds the separator."
            raise self._source.fault("the row has more values than the header has names", mend, line)
        builder.add(line, row)

    def finish(self) -> list[Block]:
        self._account_for(self._above, amid_rows=False)
        if self._skipped:
            rows = counted(len(self._skipped), "row")
            self._source.note(f"Left out {rows} of figures with no date, from line {self._skipped[0]}.")
        return [builder.finish() for builder in self._builders]

    def _is_detail(self, row: list[str]) -> bool:
        """Whether a dated row above the header is only a label and a date, as in `Exported,2024-01-31`."""
        others = [cell for cell in map(tidy, row) if cell and not is_stamp(cell)]
        return self._layout.stamp_column > 0 and len(others) == 1 and not is_number(others[0])

    def _open(self, line: int, row: list[str]) -> None:
        """Start a block at `row`, unless what stood above it only interrupted the last one."""
        above, self._above = self._above, []
        names, preamble = _header([cells for _, cells in above], row, self._layout.stamp_column)
        self._account_for(above[: len(preamble)], amid_rows=names is None)
        opening = tidy(row[self._layout.stamp_column])
        if self._builders and opening not in self._openings and names in (None, self._builders[-1].names):
            return
        if names is None and self._builders:
            names = list(self._builders[-1].names)
        if len(row) > _MAX_COLUMNS:
            raise self._source.fault(
                f"the table is over the limit of {_MAX_COLUMNS:,} columns", "Split it.", line
            )
        text = "\n".join(" ".join(cells) for cells in preamble)
        self._builders.append(BlockBuilder(names or [""] * len(row), text, self._layout.separator))
        self._openings.add(opening)

    def _account_for(self, rows: list[tuple[int, list[str]]], amid_rows: bool) -> None:
        """Refuse readings whose date is damaged or lost, and remember the totals that are passed over."""
        column = self._layout.stamp_column
        for line, cells in rows:
            stamp = cells[column] if column < len(cells) else ""
            if not any(map(is_number, cells[:column] + cells[column + 1 :])) and not is_stamp(stamp):
                continue
            is_total = any(says(vocabulary.TOTAL, cell) for cell in cells)
            damaged = re.match(r"\d+[-/.:]\d", stamp) and len(cells) > 1
            if damaged or (amid_rows and self._builders and not is_total and not is_stamp(stamp)):
                cause = f"{listed([stamp])} is not a date" if stamp else "the row has no date"
                raise self._source.fault(cause, "Write it like 2024-01-31 13:30.", line)
            if self._builders:
                self._skipped.append(line)


def _header(
    above: list[list[str]], row: list[str], stamp_column: int
) -> tuple[list[str] | None, list[list[str]]]:
    """The names of the columns, if the rows above `row` end in a header, and the rows above that."""
    others = [index for index in range(len(row)) if index != stamp_column]
    figures = [index for index in others if is_number(tidy(row[index]))] or others

    def over_figures(cells: list[str]) -> list[str]:
        return [cells[index] for index in figures if index < len(cells) and cells[index]]

    def is_header(cells: list[str]) -> bool:
        named = over_figures(cells)
        return len(cells) > stamp_column and any(map(words, named)) and not _is_figures(named)

    # A rule or a remark may stand between the header and the rows.
    place = next((at for at in reversed(range(len(above))[-3:]) if is_header(above[at])), None)
    if place is None:
        return None, above
    names, rest = above[place], above[:place]
    while rest and over_figures(rest[-1]) and _needs_upper_row(over_figures(names)):
        spread = list(accumulate(rest.pop(), _carry_right))
        names = [f"{top} {name}".strip() for top, name in zip_longest(spread, names, fillvalue="")]
    return names, rest


def _needs_upper_row(names: list[str]) -> bool:
    return all(map(is_unit, names)) or len(set(names)) < len(names)


def _carry_right(left: str, cell: str) -> str:
    """A heading that spans several columns is written in the first of them."""
    return cell or left


def _is_figures(cells: list[str]) -> bool:
    """Whether these are values, and not names or the numbers of a day's intervals."""
    return all(map(is_number, cells)) and not (
        all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells) > 2
    )
