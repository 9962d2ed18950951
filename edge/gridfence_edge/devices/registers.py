"""A value's place and encoding on a device, and the fewest requests that fetch a set of them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from gridfence_edge.devices.interface import DeviceError, Table
from gridfence_shared.sunspec import MAX_EXPONENT, decode, encode, size_of

# Both tables share one numbering, so that what was read from a device is one flat mapping.
INPUT_OFFSET = 0x10000
Words = Mapping[int, int]


@dataclass(frozen=True)
class Register:
    location: int  # The wire address, plus INPUT_OFFSET for an input register.
    kind: str = "uint16"
    scale: float = 1.0  # From the device's number to our unit and sign.
    exponent_at: int | None = None  # A scale factor that can change from one reading to the next.
    low_word_first: bool = False
    true_for: frozenset[int] | None = None  # Makes it a flag: 1 for these states, otherwise 0.
    bit: int | None = None  # Makes it a flag: this bit of the number.

    @cached_property
    def locations(self) -> tuple[int, ...]:
        """Of its words, the most significant first."""
        locations = range(self.location, self.location + size_of(self.kind))
        return tuple(reversed(locations) if self.low_word_first else locations)

    def decode(self, words: Words) -> float | None:
        """The value, or None if the device marks it as not implemented."""
        number = decode(self.kind, [words[location] for location in self.locations])
        if number is None:
            return None
        if self.true_for is not None:
            return number in self.true_for
        if self.bit is not None:
            return int(number) >> self.bit & 1
        if self.exponent_at is None:
            return number * self.scale
        exponent = decode("sunssf", (words[self.exponent_at],))
        if exponent is None:
            return None
        if abs(exponent) > MAX_EXPONENT:
            raise DeviceError("garbled", f"the scale factor at {self.exponent_at} reads {exponent}")
        return float(number * self.scale * 10.0**exponent)

    def encode(self, value: float) -> dict[int, int]:
        return dict(zip(self.locations, encode(self.kind, value / self.scale), strict=True))


class Request(NamedTuple):
    location: int
    size: int

    @property
    def table(self) -> Table:
        return "input" if self.location >= INPUT_OFFSET else "holding"

    @property
    def address(self) -> int:
        return self.location % INPUT_OFFSET


def plan_requests(registers: Iterable[Register], max_words: int, bridge_gaps: bool = True) -> list[Request]:
    """Requests that cover `registers`, never splitting a value, nor parting it from its scale factor.

    Without `bridge_gaps`, words between the values are left out, for devices that refuse to serve them.
    """
    requests: list[Request] = []
    for start, end in sorted(span for register in registers for span in _spans(register, max_words)):
        if requests:
            first, size = requests[-1]
            joins = (bridge_gaps or start <= first + size) and (first < INPUT_OFFSET) == (
                start < INPUT_OFFSET
            )
            if joins and end - first <= max_words:
                requests[-1] = Request(first, max(size, end - first))
                continue
        requests.append(Request(start, end - start))
    return requests


def _spans(register: Register, max_words: int) -> list[tuple[int, int]]:
    start, end = register.location, register.location + len(register.locations)
    if (exponent_at := register.exponent_at) is None:
        return [(start, end)]
    both = min(start, exponent_at), max(end, exponent_at + 1)
    return [both] if both[1] - both[0] <= max_words else [(start, end), (exponent_at, exponent_at + 1)]
