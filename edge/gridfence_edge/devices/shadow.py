"""Our copy of one control's registers, so that only what differs is written."""

import logging
from typing import NamedTuple

from gridfence_edge.devices.device_map import Control
from gridfence_edge.devices.interface import DeviceError
from gridfence_edge.devices.registers import Register, Words
from gridfence_edge.devices.unit import NO_SUCH_REGISTERS, Unit, holds
from gridfence_edge.devices.writer import Writer

log = logging.getLogger(__name__)

_READ_BACK_S = 1.5  # SunSpec lets a written value take a second to show.
_LONGEST_RETRY_S = 900.0


class _Unconfirmed(NamedTuple):
    value: float
    written_s: float
    wait_s: float


class Shadow:
    def __init__(self, control: Control, unit: Unit, writer: Writer) -> None:
        self.refused: set[Register] = set()
        self._control, self._unit, self._writer = control, unit, writer
        self._words: dict[int, int] = {}
        self._written: dict[int, tuple[int, float]] = {}  # Each word that we wrote, and when.
        self._unconfirmed: dict[Register, _Unconfirmed] = {}

    def read(self) -> Words:
        """The device's own words. The copy keeps any of ours that are too new to show there."""
        control = self._control
        words = self._unit.fetch(self, lambda: control.registers)
        if not holds(control.guards, words):
            self._unit.forget()
            raise DeviceError("garbled", f"{control.source} has moved or changed its scale")
        self._unconfirmed = {
            register: write
            for register, write in self._unconfirmed.items()
            if not register.encode(write.value).items() <= words.items()
        }
        since_s = self._unit.clock.monotonic_s() - _READ_BACK_S
        self._words = words | {at: word for at, (word, then_s) in self._written.items() if then_s > since_s}
        return words

    def value(self, register: Register | None) -> float | None:
        return register.decode(self._words) if register else None

    def shows(self, words: Words) -> bool:
        return words.items() <= self._words.items()

    def put(self, words: Words, stored: bool) -> None:
        self._writer.write(words, stored)
        self._words.update(words)
        now_s = self._unit.clock.monotonic_s()
        self._written.update({at: (word, now_s) for at, word in words.items()})

    def ensure(self, register: Register, value: float, stored: bool) -> None:
        """Write unless the value is there. A stored one that will not stick is tried ever less often."""
        words, now_s = register.encode(value), self._unit.clock.monotonic_s()
        if self.shows(words):
            return
        wait_s = _READ_BACK_S
        if (last := self._unconfirmed.get(register)) and last.value == value:
            if now_s < last.written_s + last.wait_s:
                return
            wait_s = min(2 * last.wait_s, _LONGEST_RETRY_S)
        self.put(words, stored)
        if stored:
            self._unconfirmed[register] = _Unconfirmed(value, now_s, wait_s)

    def offer(self, register: Register, value: float, stored: bool) -> None:
        """As `ensure`, for a register that the command can do without: a refusal does not stop it."""
        try:
            if register not in self.refused:
                self.ensure(register, value, stored)
        except DeviceError as error:
            if error.code in NO_SUCH_REGISTERS:
                log.warning("%s refuses %g in register %d", self._unit.name, value, register.location)
                self.refused.add(register)
            elif error.condition not in ("refused", "worn"):
                raise

    def start_afresh(self) -> None:
        self._unconfirmed.clear()
