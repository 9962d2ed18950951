"""Writing to a unit: the function code that it accepts, and the wear on its flash."""

from collections.abc import Iterator

from gridfence_edge.devices.interface import DeviceError
from gridfence_edge.devices.record import Record
from gridfence_edge.devices.registers import Words
from gridfence_edge.devices.settings import ControlledSettings
from gridfence_edge.devices.unit import Unit
from gridfence_shared.clock import Clock

_DAY_S = 86400
_LAST_WRITES = 8  # Enough for each of a device's commands to be set to zero.


class WriteBudget:
    """A token bucket that holds half of a day's writes and refills by the other half in a day.

    It does not refill while the gateway is off, so neither restarts nor a wrong clock can stretch it.
    """

    def __init__(self, writes_per_day: int, record: Record, clock: Clock) -> None:
        self._size = writes_per_day / 2
        self._record = record
        self._clock = clock
        self._since_s = clock.monotonic_s()

    @property
    def left(self) -> float:
        saved = self._record.memory.writes_left
        refill = (self._clock.monotonic_s() - self._since_s) * self._size / _DAY_S
        return self._size if saved is None else min(saved + refill, self._size)

    @property
    def has_spare(self) -> bool:
        """There is enough for leases too, which must never cost a site the use of its firm envelope."""
        return self.left >= 0.75 * self._size

    @property
    def is_low(self) -> bool:
        """What is left is kept for writes that make the site safer."""
        return self.left < self._size / 2

    @property
    def is_reserved(self) -> bool:
        """What is left is kept for the power limit."""
        return self.left < 2 * _LAST_WRITES

    @property
    def is_nearly_spent(self) -> bool:
        return self.left < _LAST_WRITES

    def spend(self) -> None:
        self._record.update(writes_left=self.left - 1)
        self._since_s = self._clock.monotonic_s()


class Writer:
    def __init__(self, unit: Unit, settings: ControlledSettings, record: Record, dry_run: bool) -> None:
        self.dry_run = dry_run
        self.budget = WriteBudget(settings.writes_per_day, record, unit.clock)
        self._unit = unit
        self._function: int | None = settings.write_function

    def write(self, words: Words, stored: bool) -> None:
        """Write in the order given, neighbouring words together. A stored request costs one write."""
        if self.dry_run:
            return
        for address, run in _runs(words):
            if stored and self.budget.left < 1:
                raise DeviceError("worn", "its daily budget of writes to stored registers is spent")
            try:
                self._write_run(address, run, order=list(words))
            except DeviceError as error:
                if stored and error.code is None:  # With no reply, it may have been written.
                    self.budget.spend()
                raise
            if stored:
                self.budget.spend()

    def _write_run(self, address: int, run: list[int], order: list[int]) -> None:
        function = self._function or self._unit.map().write_function
        if function != 6:
            try:
                return self._unit.write(address, run, 16)
            except DeviceError as error:
                if function == 16 or error.condition != "refused":
                    raise
        for location in sorted(range(address, address + len(run)), key=order.index):
            self._unit.write(location, [run[location - address]], 6)
        self._function = 6
        return None


def _runs(words: Words) -> Iterator[tuple[int, list[int]]]:
    for address in words:
        if address - 1 not in words:
            run = [words[address]]
            while address + len(run) in words:
                run.append(words[address + len(run)])
            yield address, run
