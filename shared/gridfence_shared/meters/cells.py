"""A table's cells, held column by column with each distinct text stored once."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from gridfence_shared.meters.source import Source
from gridfence_shared.meters.table import Floats, Ints

SEPARATORS = "\t;|,"

_CHUNK_CELLS = 200_000


@dataclass(frozen=True, eq=False)
class Column:
    """Row `i` holds `texts[codes[i]]`. A column that was read straight into `numbers` has no texts."""

    name: str
    texts: list[str]
    codes: Ints
    numbers: Floats | None = None

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))


@dataclass(frozen=True, eq=False)
class Block:
    """The dated rows under one header. `preamble` is the text above it, and `lines` each row's line."""

    columns: list[Column]
    lines: Ints
    preamble: str
    separator: str


class BlockBuilder:
    def __init__(self, names: Sequence[str], preamble: str, separator: str) -> None:
        self.names, self._preamble, self._separator = names, preamble, separator
        self._distinct: list[dict[str, int]] = [{} for _ in names]
        self._codes: list[list[Ints]] = [[] for _ in names]
        self._rows: list[list[str]] = []
        self._lines: list[int] = []

    def add(self, line: int, row: list[str]) -> None:
        self._rows.append(row)
        self._lines.append(line)
        if len(self._rows) * len(self.names) >= _CHUNK_CELLS:
            self._encode()

    def finish(self) -> Block:
        self._encode()
        columns = []
        for name, distinct, codes in zip(self.names, self._distinct, self._codes, strict=True):
            tidied = column_of(name, [tidy(text) for text in distinct])
            columns.append(Column(name, tidied.texts, tidied.codes[np.concatenate(codes)]))
        return Block(columns, np.array(self._lines), self._preamble, self._separator)

    def _encode(self) -> None:
        # The header goes first, so that rows which all stop short still give every column.
        cells = zip_longest(self.names, *self._rows, fillvalue="")
        for distinct, codes, (_, *texts) in zip(self._distinct, self._codes, cells, strict=False):
            codes.append(_encoded(texts, distinct))
        self._rows = []


def column_of(name: str, cells: Sequence[str]) -> Column:
    distinct: dict[str, int] = {}
    codes = _encoded(cells, distinct)
    return Column(name, list(distinct), codes)


def tidy(cell: str) -> str:
    """A cell without its padding, or the wrapping that makes a spreadsheet keep it as text."""
    cell = cell.strip()
    return cell.strip("=\"' ") if cell.startswith(('="', "'", '"')) else cell


def numbered_rows(text: str, separator: str, source: Source) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line on which it starts."""
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and any(_swallows_rows(cell, separator) for cell in row):
                raise source.fault("a quotation mark is never closed", "Close it or remove it.", line)
            yield line, row
            line = reader.line_num + 1
    except csv.Error:
        raise source.fault("this is not a row of a table", "Look for a stray quotation mark.", line) from None


def _swallows_rows(cell: str, separator: str) -> bool:
    return re.search(rf"\n.*\d{re.escape(separator)} ?[-\d.]", cell) is not None


def _encoded(cells: Sequence[str], distinct: dict[str, int]) -> Ints:
    return np.array([distinct.setdefault(cell, len(distinct)) for cell in cells], dtype=np.intp)
