"""Numbers and text as 16-bit words, high word first. None stands for "not implemented"."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

MAX_EXPONENT = 10  # A scale factor lies within this of zero.

_FLOAT = struct.Struct(">f")
_TWO_WORDS = struct.Struct(">HH")
_LARGEST_FLOAT = 1e38  # Some devices mark a missing float with the largest one, in place of NaN.


class _Integer(NamedTuple):
    size: int
    lowest: int
    highest: int
    missing: int  # As an unsigned bit pattern.


def _signed(size: int) -> _Integer:
    sign_bit = 1 << (16 * size - 1)
    return _Integer(size, 1 - sign_bit, sign_bit - 1, sign_bit)


def _unsigned(size: int) -> _Integer:
    ones = (1 << 16 * size) - 1
    return _Integer(size, 0, ones - 1, ones)


_INTEGERS = {
    **{f"int{16 * size}": _signed(size) for size in (1, 2, 4)},
    **{f"{kind}{16 * size}": _unsigned(size) for kind in ("uint", "enum", "bitfield") for size in (1, 2, 4)},
    **{f"acc{16 * size}": _Integer(size, 0, (1 << 16 * size) - 1, 0) for size in (1, 2, 4)},
    "sunssf": _signed(1),
    "pad": _signed(1),
    "count": _unsigned(1),
}


def size_of(kind: str) -> int:
    """The words in a number of this kind."""
    return 2 if kind == "float32" else _INTEGERS[kind].size


def decode(kind: str, words: Sequence[int]) -> float | None:
    if kind == "float32":
        number: float = _FLOAT.unpack(_TWO_WORDS.pack(*words))[0]
        return number if abs(number) < _LARGEST_FLOAT else None
    size, lowest, _, missing = _INTEGERS[kind]
    bits = 0
    for word in words:
        bits = bits << 16 | word
    if bits == missing:
        return None
    return bits - (1 << 16 * size) if lowest < 0 and bits > missing else bits


def encode(kind: str, number: float | None) -> list[int]:
    """The words of `number`. An integer is rounded and saturates, so it never wraps or reads as missing."""
    if kind == "float32":
        return list(_TWO_WORDS.unpack(_FLOAT.pack(math.nan if number is None else number)))
    size, lowest, highest, missing = _INTEGERS[kind]
    bits = (
        missing
        if number is None
        else round(lowest if number < lowest else highest if number > highest else number)
    )
    if size == 1:
        return [bits & 0xFFFF]
    return [bits >> shift & 0xFFFF for shift in range(16 * size - 16, -1, -16)]


def decode_text(words: Sequence[int]) -> str:
    """A string point, without the control characters that a terminal or a log would act on."""
    text = struct.pack(f">{len(words)}H", *words).partition(b"\0")[0].decode(errors="replace")
    return "".join(filter(str.isprintable, text)).strip()


def encode_text(text: str, size: int) -> list[int]:
    return list(struct.unpack(f">{size}H", text.encode()[: 2 * size].ljust(2 * size, b"\0")))
