"""Keeping one control of a device at a wanted value, with as few writes as will do."""

import logging
import math
from collections import deque
from contextlib import suppress
from dataclasses import dataclass

from gridfence_edge.devices.device_map import Control
from gridfence_edge.devices.interface import DeviceError, OnSilence
from gridfence_edge.devices.registers import Register
from gridfence_edge.devices.settings import ControlledSettings
from gridfence_edge.devices.unit import NO_SUCH_REGISTERS, Unit, holds
from gridfence_edge.devices.writer import Writer

log = logging.getLogger(__name__)

_READ_BACK_S = 1.5  # SunSpec lets a written value take a second to show.
_CHECK_EVERY_S = 10.0
_REFRESH_WITHOUT_TIMER_S = 20.0  # The device may have a timer that it does not show.
_LONGEST_RETRY_S = 900.0


@dataclass(frozen=True)
class Held:
    """What a control's registers hold. Values are in the setpoint's own unit."""

    value: float | None
    enabled: bool
    timer_s: float | None
    fallback: float | None  # None unless the device would take it up.


class Actuator:
    """Values are in the setpoint's own unit: kW, kvar, or a share of the control's base."""

    def __init__(
        self, control: Control, unit: Unit, writer: Writer, settings: ControlledSettings, cycle_s: float
    ) -> None:
        self.control = control
        self.sent: float | None = None  # None while the control is not ours.
        self.recent: deque[float] = deque(maxlen=4)
        self.timer_s = max(settings.reversion_s, math.ceil(3 * cycle_s))
        self._unit, self._writer, self._cycle_s = unit, writer, cycle_s
        self._policy = settings.enable or unit.map().enable
        self.is_stored = settings.stored_setpoints or not self._is_repeatable(control.setpoint, True)
        self._all_stored = settings.stored_setpoints
        self._asked: tuple[float, float | None] | None = None
        self._words: dict[int, int] = {}
        self._written: dict[int, tuple[int, float]] = {}  # Each word that we wrote, and when.
        self._retries: dict[
            Register, tuple[float, float, float]
        ] = {}  # Value, next try, and the wait before it.
        self._refused: set[Register] = set()
        self._found: dict[Register, float] = {}  # Modes as they were before we changed them.
        self._check_at_s = self._refresh_at_s = self._reassert_at_s = -math.inf
        self._reassert = False

    @property
    def can_fall_back(self) -> bool:
        control = self.control
        # SunSpec reverts to the fallback only if a flag says so. A profile's fallback needs none.
        needed = [control.timer, control.fallback, *([control.fallback_enable] if control.header else [])]
        return not self.is_stored and all(register and register not in self._refused for register in needed)

    def on_silence(self, timer_s: int) -> OnSilence:
        """What a dead gateway leaves behind, if the timer is set to `timer_s`."""
        timer = self.control.timer
        if timer is None:
            return "unknown"
        if not (self._value(timer) if timer in self._refused else timer_s):
            return "hold"
        return "fallback" if self.can_fall_back else "release"

    def is_due(self, value: float, fallback: float | None = None) -> bool:
        return (value, fallback) != self._asked or self._now_s >= min(self._check_at_s, self._refresh_at_s)

    def doubt(self, reassert: bool) -> None:
        """The device is off target. Look at its registers, and now and then write the enable flag again."""
        self._check_at_s = -math.inf
        if reassert and self._now_s >= self._reassert_at_s and not self._writer.budget.is_low:
            self._reassert, self._reassert_at_s = True, self._now_s + _LONGEST_RETRY_S

    def check(self) -> Held:
        """Read the control's registers: a restart, a timer or another client may have changed them."""
        control = self.control
        words = self._unit.fetch(control, lambda: control.registers)
        if not holds(control.header, words):
            self._unit.forget()
            raise DeviceError("garbled", f"{control.source} is not where it was")
        self._words = words
        reverts = control.fallback_enable is None or self._value(control.fallback_enable) == 1
        held = Held(
            self._value(control.setpoint),
            control.enable is None or self._value(control.enable) == control.on,
            self._value(control.timer),
            self._value(control.fallback) if reverts else None,
        )
        for register, (value, _, _) in list(self._retries.items()):
            if self._shows(register, value):
                del self._retries[register]
        now_s = self._now_s
        words.update(
            {at: word for at, (word, then_s) in self._written.items() if now_s - then_s < _READ_BACK_S}
        )
        self._check_at_s = now_s + max(_CHECK_EVERY_S, 5 * self._cycle_s)
        return held

    def base(self, value: float) -> float:
        """The kW or kvar of a setpoint of 1, on the side of zero where `value` lies."""
        control = self.control
        if control.live_base:
            self.check()
            return abs(self._value(control.live_base) or 0.0)
        return (control.negative_base if value < 0 else None) or control.base or 0.0

    def apply(self, value: float, timer_s: int, fallback: float | None = None) -> None:
        """Make the device hold `value`. Modes and timer go first, so it never acts on half a command."""
        if self._writer.dry_run:
            return
        if self._now_s >= self._check_at_s:
            self.check()
        self._asked = None
        try:
            self._prepare(timer_s, fallback)
            changed = self._write_setpoint(self._affordable(value))
            self._enable(changed)
        except DeviceError:
            self._check_at_s = -math.inf  # What the device now holds is unknown.
            raise
        self._asked = value, fallback

    def release(self) -> None:
        """Switch the control off, and put back the modes that were there before."""
        if self.sent is None:
            return
        control = self.control
        self.check()
        if control.enable:
            self._write(control.enable, control.off)
        if control.mirror:  # Some devices heed the ceilings whatever the mode.
            self._put(control.setpoint.encode(1) | control.mirror.encode(1), self.is_stored)
        elif control.selector or not control.enable:
            self._write_setpoint(0.0)
        self.sent = self._asked = None
        for register, value in self._found.items():
            with suppress(DeviceError):
                self._write(register, value)
        self._found.clear()
        self._retries.clear()

    @property
    def _now_s(self) -> float:
        return self._unit.clock.monotonic_s()

    def _prepare(self, timer_s: int, fallback: float | None) -> None:
        control = self.control
        for register, value in control.setup:
            if (found := self._value(register)) is not None and found != value:
                self._found.setdefault(register, found)
                self._offer(register, value)
        if control.fallback and fallback is not None and self.can_fall_back:
            self._offer(control.fallback, fallback, is_setpoint=True)
        if control.fallback_enable:
            self._offer(control.fallback_enable, fallback is not None and self.can_fall_back)
        if control.timer:
            # A timer would need refreshing, which a setpoint in flash cannot afford.
            fails_open = fallback is not None and not self.can_fall_back
            self._offer(control.timer, 0 if self.is_stored or fails_open else timer_s)

    def _affordable(self, value: float) -> float:
        """As the budget runs down, a stored setpoint only moves towards zero, and in the end goes there."""
        budget = self._writer.budget
        if not self.is_stored or not budget.is_low:
            return value
        if budget.is_nearly_spent:
            return 0.0
        return value if self.sent is None or abs(value) < abs(self.sent) else self.sent

    def _write_setpoint(self, value: float) -> bool:
        control = self.control
        words = control.setpoint.encode(abs(value) if control.selector else value)
        if control.mirror:
            # Where the two must be written one by one, open the window before closing it.
            mirror = control.mirror.encode(-value)
            words = words | mirror if value > (self._value(control.setpoint) or 0) else mirror | words
        changed = any(self._words[at] != word for at, word in words.items())
        if changed or (self._now_s >= self._refresh_at_s and not self.is_stored):
            self.recent.append(value)  # First, since a write that times out may still land.
            self._put(words, self.is_stored)
            timer_s = self._value(control.timer)
            idle_s = timer_s / 3 if timer_s else max(_REFRESH_WITHOUT_TIMER_S, 5 * self._cycle_s)
            self._refresh_at_s = self._now_s + idle_s
        if self.is_stored:
            self._refresh_at_s = math.inf
        if selector := control.selector:
            direction = selector.positive if value > 0 else selector.negative if value < 0 else selector.zero
            self._ensure(selector.register, direction, is_setpoint=True)
        self.sent = value
        return changed

    def _enable(self, setpoint_changed: bool) -> None:
        control, enable = self.control, self.control.enable
        if enable is None:
            return
        reassert, self._reassert = self._reassert, False
        if not self._shows(enable, control.on):
            self._ensure(enable, control.on)
        elif reassert or (setpoint_changed and self._policy != "once"):
            if self._policy == "toggle":
                self._write(enable, control.off)
            self._write(enable, control.on)

    def _offer(self, register: Register, value: float, is_setpoint: bool = False) -> None:
        """Write a register that the command can do without, so that a refusal does not stop the command."""
        try:
            if register not in self._refused:
                self._ensure(register, value, is_setpoint)
        except DeviceError as error:
            if error.code in NO_SUCH_REGISTERS:
                log.warning(
                    "%s refuses %g in register %d, so it is left alone",
                    self._unit.name,
                    value,
                    register.location,
                )
                self._refused.add(register)
            elif error.condition not in ("refused", "worn"):
                raise

    def _ensure(self, register: Register, value: float, is_setpoint: bool = False) -> None:
        """Write unless the value is there. A stored one that will not stick is tried ever less often."""
        if self._shows(register, value):
            return
        if not self._is_stored(register, is_setpoint):
            self._put(register.encode(value), stored=False)
            return
        tried, next_try_s, wait_s = self._retries.get(register, (None, 0.0, 0.0))
        if tried != value or self._now_s >= next_try_s:
            self._put(register.encode(value), stored=True)
            wait_s = min(2 * wait_s, _LONGEST_RETRY_S) if tried == value else _READ_BACK_S
            self._retries[register] = value, self._now_s + wait_s, wait_s

    def _write(self, register: Register, value: float) -> None:
        self._put(register.encode(value), self._is_stored(register, False))

    def _put(self, words: dict[int, int], stored: bool) -> None:
        self._writer.write(words, stored)
        self._words.update(words)
        now_s = self._now_s
        self._written.update({at: (word, now_s) for at, word in words.items()})

    def _is_stored(self, register: Register, is_setpoint: bool) -> bool:
        if register == self.control.enable and self._policy != "once":
            return self._all_stored
        return self._all_stored or not self._is_repeatable(register, is_setpoint)

    def _is_repeatable(self, register: Register, is_setpoint: bool) -> bool:
        repeatable = self.control.repeatable
        return is_setpoint if repeatable is None else register.location in repeatable

    def _shows(self, register: Register, value: float) -> bool:
        return all(self._words[at] == word for at, word in register.encode(value).items())

    def _value(self, register: Register | None) -> float | None:
        return register.decode(self._words) if register else None
