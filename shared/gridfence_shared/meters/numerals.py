"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridfence_shared.meters.cells import Block, Column
from gridfence_shared.meters.source import Source, listed
from gridfence_shared.meters.table import Floats
from gridfence_shared.meters.vocabulary import Unit, is_unit, unit_of

_NUMBER = re.compile(
    r"(?P<sign>[-+]?)[$€£]? ?(?P<digits>\d(?:[\d.,]|[ '](?=\d{3}))*|[.,]\d+)(?P<power>e[-+]?\d+)?"
    r" ?(?P<unit>[^\d\s:.,/-].{0,14})?",
    re.IGNORECASE,
)
_ABSENT = re.compile(
    r"|[-\u2013\u2014?.*]+|#.*|[-+]?(?:nan|inf|infinity|∞)|n[./]?a\.?|null|none|nil|missing|unknown|unavailable",
    re.IGNORECASE,
)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # A thousand and more, or one and a bit?
_GROUPED = re.compile(r"\d{1,3}(?:[.,]\d{2,3})*[.,]\d{3}")
_MARKS = {"point": ".", "comma": ","}
_OTHER_MARK = {".": ",", ",": "."}
_CONVINCING = 5
_LARGEST = 1e15


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column's values, with NaN where it has none, and the unit that is typed beside them."""

    name: str
    values: Floats
    unit: Unit | None = None


def is_number(text: str) -> bool:
    return _parts(text) is not None


def is_absent(text: str) -> bool:
    return _ABSENT.fullmatch(text) is not None


def holds_numbers(column: Column) -> bool:
    """Whether at least half of the cells that hold anything hold a number."""
    if column.numbers is not None:
        return True
    counts = np.bincount(column.codes)[:2000]
    present = [
        (text, count) for text, count in zip(column.texts, counts, strict=False) if not is_absent(text)
    ]
    return bool(present) and sum(count if is_number(text) else -count for text, count in present) >= 0


def read_numbers(columns: Sequence[Column], block: Block, source: Source) -> list[Numbers]:
    """The columns as numbers. They are read together because one decimal mark serves them all."""
    mark = _decimal_mark(columns, block.separator, source)
    return [_read_column(column, mark, block, source) for column in columns]


def _decimal_mark(columns: Sequence[Column], separator: str, source: Source) -> str:
    """The mark in numbers such as 1,234, which only their neighbours can settle."""
    if source.options.decimal:
        return _MARKS[source.options.decimal]
    marks, doubtful, beside_hundreds = set(), "", False
    for column in columns:
        numbers = [parts["digits"] for parts in map(_parts, column.texts) if parts]
        either = list(filter(_EITHER.fullmatch, numbers))
        marks |= {
            _evident_mark(digits) for digits in set(numbers).difference(either) if _is_sound(digits)
        } - {""}
        hundreds = sum(len(digits) == 3 and digits.isdecimal() for digits in numbers)
        if min(len(either), hundreds) >= _CONVINCING:  # Among 870, 950 and 990, 1,050 comes next.
            marks.add(_OTHER_MARK[either[0][-4]])
        doubtful, beside_hundreds = (
            doubtful or "".join(either[:1]),
            beside_hundreds or bool(either and hundreds),
        )
    if len(marks) == 1 or not doubtful:
        return min(marks, default=".")
    mark = doubtful[-4]
    customary = (
        separator == ";" and not beside_hundreds if mark == "," else separator != ";" or not beside_hundreds
    )
    if customary and not marks:
        return mark
    raise source.ambiguity(f"the mark in {doubtful} may be a decimal one or not", "decimal", "point", "comma")


def _is_sound(digits: str) -> bool:
    return _evident_mark(digits) in digits or _GROUPED.fullmatch(digits) is not None


def to_number(text: str, mark: str) -> float | None:
    """The value of a cell: NaN if it says that there is none, and None if it cannot be read."""
    if not (parts := _parts(text)):
        return np.nan if is_absent(text) else None
    digits = re.sub("[ ']", "", parts["digits"])
    whole, _, fraction = digits.partition(
        mark if _EITHER.fullmatch(digits) else _evident_mark(digits) or mark
    )
    if (whole and not whole.isdecimal() and not _GROUPED.fullmatch(whole)) or not f"0{fraction}".isdecimal():
        return None
    value = float(f"{parts['sign']}0{re.sub('[.,]', '', whole)}.{fraction}{parts['power'] or ''}")
    return value if abs(value) < _LARGEST else np.nan


def _read_column(column: Column, mark: str, block: Block, source: Source) -> Numbers:
    if column.numbers is not None:
        return Numbers(column.name, np.where(np.abs(column.numbers) < _LARGEST, column.numbers, np.nan))
    values = [to_number(text, mark) for text in column.texts]
    if None in values:
        code = values.index(None)
        cause = f"{listed([column.texts[code]])} under {listed([column.name])} is not a number"
        raise source.fault(cause, "Correct it, or leave the cell empty.", block.lines[column.first_row(code)])
    units = [
        unit_of(p["unit"]) if t[-1:].isalpha() and (p := _parts(t)) and p["unit"] else None
        for t in column.texts
    ]
    unit = next(filter(None, units), None)
    if unit is None:
        return Numbers(column.name, np.array(values, dtype=float)[column.codes])
    if any(other and (other.quantity, other.energy) != (unit.quantity, unit.energy) for other in units):
        raise source.fault(f"{listed([column.name])} mixes kinds of unit", "Give each kind its own column.")
    scales = np.array([(other or unit).scale / unit.scale for other in units])
    return Numbers(column.name, (np.array(values, dtype=float) * scales)[column.codes], unit)


def _parts(text: str) -> re.Match[str] | None:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
    parts = _NUMBER.fullmatch(text)
    return (
        parts if parts and (not parts["unit"] or parts["unit"] in "$€£" or is_unit(parts["unit"])) else None
    )


def _evident_mark(digits: str) -> str:
    """The decimal mark that this number shows by itself, if it has any marks."""
    marks = re.findall("[.,]", digits)
    if len(marks) > 1 and len(set(marks)) == 1:
        return _OTHER_MARK[marks[0]]
    return marks[-1] if marks else ""
