"""The columns of a long table that say what each row is: its meter, channel, unit and quality."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridfence_shared.meters import vocabulary
from gridfence_shared.meters.cells import Column
from gridfence_shared.meters.numerals import holds_numbers
from gridfence_shared.meters.table import Flags, Floats, Ints
from gridfence_shared.meters.vocabulary import Role, is_unit, role_of, says, unit_of


@dataclass(frozen=True, eq=False)
class Group:
    """The rows of one series of a long table, or all the rows of a wide one."""

    meter: str
    channel: str
    unit: str
    rows: Ints


def is_label(column: Column) -> bool:
    """Whether a column describes rows. Identifiers may be digits, so their headings count too."""
    if says(vocabulary.STATUS, column.name) and not unit_of(column.name):
        return True
    if not holds_numbers(column):
        return True
    named = any(says(name, column.name) for name in (*vocabulary.METER_NAMES, vocabulary.CHANNEL))
    if (
        not named
        or unit_of(column.name)
        or role_of(column.name)
        or says(vocabulary.REGISTER_VALUE, column.name)
    ):
        return False
    few = len(column.texts) <= max(len(column.codes) / 2, 1)
    return few and all(re.fullmatch(r"\d*|\d(?:\.\d+)?E\+\d+|\d\.\d\.\d", text) for text in column.texts)


def groups(labels: Sequence[Column], times_s: Floats) -> list[Group]:
    """Split the rows into series."""
    labels = [column for column in labels if any(column.texts) and not _is_status(column)]
    units = [column for column in labels if _names_units(column)][:1]
    labels = [column for column in labels if column not in units]
    channels = [column for column in labels if _names_channels(column)]
    meters = [
        c for name in vocabulary.METER_NAMES for c in labels if c not in channels and says(name, c.name)
    ]
    keys = [*meters[:1], *channels, *units]
    for column in labels:  # Any other label counts if it is what tells simultaneous rows apart.
        if column not in keys and _distinct([*keys, column], times_s) > 1.2 * _distinct(keys, times_s):
            keys.append(column)
            channels.append(column)
    key = _key(keys, len(times_s))
    order = np.argsort(key, kind="stable")
    series = sorted(np.split(order, np.flatnonzero(np.diff(key[order])) + 1), key=lambda rows: rows[0])
    return [Group(_text(meters[:1], r[0]), _text(channels, r[0]), _text(units, r[0]), r) for r in series]


def rows_saying(pattern: re.Pattern[str], labels: Sequence[Column], count: int) -> Flags:
    """The rows whose status or quality matches `pattern`."""
    flags = np.zeros(count, dtype=bool)
    for column in labels:
        if says(vocabulary.STATUS, column.name):
            affirmed = ("yes", "true", "y", "1") if says(pattern, column.name) else ()
            flags |= np.array([says(pattern, t) or t.lower() in affirmed for t in column.texts])[column.codes]
    return flags


def _is_status(column: Column) -> bool:
    """A heading such as `Read type` may stand over either qualities or directions."""
    directions = all(role_of(text) in (Role.IMPORT, Role.EXPORT) for text in column.texts[:100])
    return says(vocabulary.STATUS, column.name) and not directions


def _names_units(column: Column) -> bool:
    units = [is_unit(text) for text in column.texts[:100] if text]
    return all(units) or (any(units) and says(vocabulary.UNIT, column.name))


def _names_channels(column: Column) -> bool:
    if says(vocabulary.CHANNEL, column.name):
        return True
    identifies = any(says(name, column.name) for name in vocabulary.METER_NAMES)
    roles = {role_of(text) for text in column.texts[:100] if text}
    return None not in roles and (len(roles) > 1 or not identifies)


def _key(columns: Sequence[Column], count: int) -> Ints:
    key = np.zeros(count, dtype=np.intp)
    for column in columns:
        _, spelling = np.unique([text.lower() for text in column.texts], return_inverse=True)
        _, key = np.unique(key * len(column.texts) + spelling[column.codes], return_inverse=True)
    return key


def _distinct(columns: Sequence[Column], times_s: Floats) -> int:
    _, moments = np.unique(times_s, return_inverse=True)
    return len(np.unique(_key(columns, len(times_s)) * len(times_s) + moments))


def _text(columns: Sequence[Column], row: int) -> str:
    return " ".join(column.texts[column.codes[row]] for column in columns).strip()
