"""A simulated device as Modbus sees it: its registers, behind whatever faults are switched on."""

import math
import random
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

from gridfence_edge.devices.interface import Table
from gridfence_shared.config import validate
from gridfence_simulators.devices.face import (
    BUSY,
    DEVICE_FAILURE,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    Face,
    Refusal,
)
from gridfence_simulators.devices.faults import Faults
from gridfence_simulators.devices.physics import Converter, Orders

_REBOOT_S = 3.0
_READ_BACK_S = 1.0


class Silence(Exception):
    """The request gets no reply."""


class HangUp(Exception):
    """The device closes the connection."""


class Device:
    def __init__(
        self,
        name: str,
        unit: int,
        face: Face,
        converter: Converter | None,
        faults: Faults,
        rng: random.Random,
        lock: AbstractContextManager[object],
        is_night: Callable[[], bool],
    ) -> None:
        self.name, self.unit, self.face, self.converter = name, unit, face, converter
        self.reads = 0
        self.writes: Counter[int] = Counter()  # By address, to show the wear on its flash.
        self._rng, self._lock, self._is_night = rng, lock, is_night
        self._time_s = 0.0
        self._up_at_s = 0.0
        self._unshown: dict[
            int, tuple[int, float]
        ] = {}  # The old word at an address, and until when it shows.
        self._faults = Faults()
        self._measured: tuple[float, Faults] | None = None
        self._obey()
        self.faults = faults

    @property
    def faults(self) -> Faults:
        return self._faults

    @faults.setter
    def faults(self, faults: Faults) -> None:
        with self._lock:
            self._measure()  # So that a freeze holds the present values.
            self._faults = faults
            if self.converter:
                self.converter.switched_off = faults.asleep
                self.converter.charge_cap_kw = (
                    math.inf if faults.charge_cap_kw is None else faults.charge_cap_kw
                )
            self._obey()

    def switch(self, **changes: object) -> None:
        """Change some of the faults and keep the rest."""
        self.faults = validate(self._faults.model_dump() | changes, Faults, Path(self.name))

    def reboot(self) -> None:
        """Lose every command, and answer nothing for a few seconds."""
        with self._lock:
            self._up_at_s = self._time_s + _REBOOT_S
            self.face.reset()
            self._obey()

    def advance(self, dt_s: float) -> None:
        self._time_s += dt_s
        if math.isfinite(self.face.next_lapse_s) and self.face.advance(dt_s, self._faults):
            self._obey()

    def happens(self, share: float) -> bool:
        return share > 0 and self._rng.random() < share

    def read(self, table: Table, address: int, count: int) -> list[int]:
        with self._lock:
            self._admit()
            if not 1 <= count <= self._faults.max_read_words:
                raise Refusal(ILLEGAL_VALUE)
            self.reads += 1
            self._measure()
            words = self.face.read(table, address, count, self._faults)
            for at, (word, until_s) in self._unshown.items():
                if table == "holding" and address <= at < address + count and self._time_s < until_s:
                    words[at - address] = word
            return words

    def write(self, address: int, words: Sequence[int], function: int) -> None:
        with self._lock:
            faults = self._faults
            self._admit()
            if faults.refuses_writes:
                raise Refusal(DEVICE_FAILURE)
            if function == 16 and faults.rejects_fc16:
                raise Refusal(ILLEGAL_FUNCTION)
            if function == 6 and faults.ignores_fc6:
                return
            old = self.face.read("holding", address, len(words), faults) if faults.slow_read_back else ()
            self.face.write(address, words, faults)
            self._unshown |= {at: (word, self._time_s + _READ_BACK_S) for at, word in enumerate(old, address)}
            self.writes.update(range(address, address + len(words)))
            self._obey()

    def _admit(self) -> None:
        faults = self._faults
        night = faults.night if faults.asleep or (self.converter and self.converter.asleep) else "answers"
        if faults.offline or night == "vanishes" or self._time_s < self._up_at_s:
            raise Silence
        if self.happens(faults.hangs_up):
            raise HangUp
        if self.happens(faults.busy):
            raise Refusal(BUSY)
        if night == "exception":
            raise Refusal(DEVICE_FAILURE)

    def _measure(self) -> None:
        faults = self._faults
        if faults.reads_zero_at_night and self._is_night():
            faults = faults.model_copy(update={"reads_zero": True})
        # A converter changes only in a step, whereas a meter sees a new load at once.
        is_current = self.converter and self._measured == (self._time_s, faults) and not faults.zero_blocks
        if not (faults.frozen or is_current):
            self.face.measure(faults, blank=self.happens(faults.zero_blocks))
            self._measured = self._time_s, faults

    def _obey(self) -> None:
        faults = self._faults
        if self.converter is None or faults.stuck:
            return
        orders = Orders() if faults.ignores_commands else self.face.orders()
        if faults.ignores_reactive:
            orders = replace(orders, q_kvar=None)
        if faults.reversed_q:
            orders = replace(orders, q_kvar=orders.q_kvar and -orders.q_kvar, kvar_per_kw=-orders.kvar_per_kw)
        self.converter.orders = orders
