"""Keeping one control of a device at a wanted value, with as few writes as will do."""

import logging
import math
from collections import deque
from dataclasses import dataclass

from gridfence_edge.devices.device_map import Control
from gridfence_edge.devices.interface import DeviceError, OnSilence
from gridfence_edge.devices.registers import Register
from gridfence_edge.devices.reversion import NEVER, own_timer_s
from gridfence_edge.devices.settings import ControlledSettings
from gridfence_edge.devices.shadow import Shadow
from gridfence_edge.devices.unit import Unit
from gridfence_edge.devices.writer import Writer

log = logging.getLogger(__name__)

_DEADBAND = 0.002  # Of the rating.
_STORED_DEADBAND = 0.05
_CHECK_EVERY_S = 10.0
_RECENT_S = 3.0
_REFRESH_AT_LEAST_S = 20.0  # The device may have a timer that it does not show.
_REASSERT_EVERY_S = 900.0


@dataclass(frozen=True)
class Held:
    """What a control's registers hold."""

    value: float | None  # None unless the control is enabled.
    timer_s: float | None
    fallback: float | None  # None unless the device would take it up.


class Actuator:
    """Values are in the setpoint's own unit: kW, kvar, or a share of the control's base."""

    def __init__(
        self, control: Control, unit: Unit, writer: Writer, settings: ControlledSettings, cycle_s: float
    ) -> None:
        self.control = control
        self.sent: float | None = None  # None while the control is not ours.
        self._history: deque[tuple[float, float]] = deque(maxlen=64)  # Each setpoint written, and when.
        self.timer_s = own_timer_s(settings, cycle_s)
        self._unit, self._writer, self._cycle_s = unit, writer, cycle_s
        self._shadow = Shadow(control, unit, writer)
        policy = settings.enable or unit.map().enable
        # Toggling mends a quirk of limits alone, and would jolt a battery.
        self._policy = "once" if policy == "toggle" and control is not unit.map().limit else policy
        self._all_stored = settings.stored_setpoints
        self._reassert = self._timer_needs_enable = False
        self.is_stored = self._wears(control.setpoint, is_setpoint=True)
        self.deadband = _STORED_DEADBAND if self.is_stored else _DEADBAND
        self._asked: tuple[float, int, float | None] | None = None
        self._borrowed: dict[Register, float] = {}  # Modes as they were before we changed them.
        self._check_at_s = self._refresh_at_s = self._reassert_at_s = -math.inf
        self._enabled_s = self._applied_s = -math.inf

    @property
    def recent(self) -> list[float]:
        """Our setpoints that the device may be showing: those of the last seconds, and the one before."""
        since_s, values = self._now_s - _RECENT_S, []
        for value, written_s in reversed(self._history):
            values.append(value)
            if written_s < since_s:
                break
        return values

    @property
    def can_fall_back(self) -> bool:
        control = self.control
        needed = [
            control.timer,
            control.fallback,
            *([] if control.reverts_unasked else [control.fallback_enable]),
        ]
        return not self.is_stored and all(
            register and register not in self._shadow.refused for register in needed
        )

    def on_silence(self, must_stay: bool) -> OnSilence:
        """What a dead gateway leaves behind. `must_stay` is for a control that is applied with a fallback."""
        timer = self.control.timer
        if timer is None:
            return "unknown"
        if not (self._shadow.value(timer) if timer in self._shadow.refused else self._wants_timer(must_stay)):
            return "hold"
        return "fallback" if must_stay and self.can_fall_back else "release"

    def is_due(self, value: float, timer_s: int, fallback: float | None = None) -> bool:
        return (value, timer_s, fallback) != self._asked or self._now_s >= min(
            self._check_at_s, self._refresh_at_s
        )

    def doubt(self, reassert: bool) -> None:
        """The device is off target. Look at its registers, and now and then write the enable flag again."""
        self._check_at_s = -math.inf
        if reassert and self._now_s >= self._reassert_at_s and not self._writer.budget.is_low:
            self._reassert, self._reassert_at_s = True, self._now_s + _REASSERT_EVERY_S

    def trust(self) -> None:
        """The device is on target again, so writing the flag once more may be what it needs next time."""
        self._reassert_at_s = -math.inf

    def check(self) -> Held:
        """Read the control's registers: a restart, a timer or another client may have changed them."""
        control, words = self.control, self._shadow.read()
        self._check_at_s = self._now_s + max(_CHECK_EVERY_S, 5 * self._cycle_s)
        enabled = control.enable is None or control.enable.decode(words) == control.on
        reverts = control.fallback_enable is None or control.fallback_enable.decode(words) == 1
        return Held(
            control.setpoint.decode(words) if enabled else None,
            control.timer.decode(words) if control.timer else None,
            control.fallback.decode(words) if control.fallback and reverts else None,
        )

    def base(self, value: float) -> float:
        """The kW or kvar of a setpoint of 1, on the side of zero where `value` lies."""
        control = self.control
        if control.live_base:
            self.check()
            return abs(self._shadow.value(control.live_base) or 0.0)
        return (control.negative_base if value < 0 else None) or control.base or 0.0

    def apply(self, value: float, timer_s: int, fallback: float | None = None) -> None:
        """Make the device hold `value`. Modes and timer go first, so it never acts on half a command.

        With a `fallback` the control must not lapse, so a device that cannot revert to it gets no timer.
        """
        if self._writer.dry_run:
            return
        if self._now_s >= self._check_at_s:
            self.check()
        self._asked = None
        try:
            self._prepare(fallback, timer_s)
            refreshing = self._now_s >= self._refresh_at_s
            changed = self._write_setpoint(self._affordable(value), refreshing)
            self._enable(changed, refreshing)
        except DeviceError:
            self._check_at_s = -math.inf  # What the device now holds is unknown.
            raise
        self._asked, self._applied_s = (value, timer_s, fallback), self._now_s

    def take_over(self, value: float, timer_s: int) -> None:
        """As `apply`, for a control that the site can do without. The last writes are kept for the limit."""
        if self.sent is None and self._writer.budget.is_reserved:
            raise DeviceError("worn", "its daily budget of writes to stored registers is nearly spent")
        self.apply(value, timer_s)

    def release(self) -> None:
        """Switch the control off, and put back the modes that it borrowed."""
        if self.sent is None:
            return
        control, shadow = self.control, self._shadow
        self.check()
        shadow.start_afresh()
        if control.enable:
            shadow.ensure(control.enable, control.off, self._wears(control.enable))
        if control.mirror:  # Some devices heed the ceilings whatever the mode.
            shadow.put(control.setpoint.encode(1) | control.mirror.encode(1), self.is_stored)
        elif control.selector or not control.enable:
            self._write_setpoint(0.0, refreshing=False)
        self.sent = self._asked = None
        self._enabled_s = -math.inf
        for register, value in self._borrowed.items():
            shadow.offer(register, value, self._wears(register))
        self._borrowed.clear()

    @property
    def _now_s(self) -> float:
        return self._unit.clock.monotonic_s()

    def _prepare(self, fallback: float | None, timer_s: int) -> None:
        control, shadow = self.control, self._shadow
        for register, value in control.borrowed:
            if (found := shadow.value(register)) is not None and found != value:
                self._borrowed.setdefault(register, found)
        for register, value in (*control.borrowed, *control.setup):
            shadow.offer(register, value, self._wears(register))
        if control.fallback and fallback is not None and self.can_fall_back:
            shadow.offer(control.fallback, fallback, self._wears(control.fallback, is_setpoint=True))
        if flag := control.fallback_enable:
            shadow.offer(flag, fallback is not None and self.can_fall_back, self._wears(flag))
        if timer := control.timer:
            shadow.offer(
                timer, timer_s if self._wants_timer(fallback is not None) else NEVER, self._wears(timer)
            )

    def _wants_timer(self, must_stay: bool) -> bool:
        """A timer needs refreshing, which a setpoint in flash cannot afford."""
        return not self.is_stored and (self.can_fall_back or not must_stay)

    def _affordable(self, value: float) -> float:
        """As the budget runs down, a stored setpoint only moves towards zero, and in the end goes there."""
        budget = self._writer.budget
        if not self.is_stored or not budget.is_low:
            return value
        if budget.is_nearly_spent:
            return 0.0
        standing = self.check().value if self.sent is None else self.sent
        if standing is None or 0 <= value * standing < standing**2:
            return value
        return 0.0 if value * standing < 0 else standing

    def _write_setpoint(self, value: float, refreshing: bool) -> bool:
        control, shadow = self.control, self._shadow
        words = control.setpoint.encode(abs(value) if control.selector else value)
        if control.mirror:
            # Where the two must be written one by one, open the window before closing it.
            mirror = control.mirror.encode(-value)
            words = words | mirror if value > (shadow.value(control.setpoint) or 0) else mirror | words
        changed = not shadow.shows(words)
        if changed or (refreshing and not self.is_stored):
            self._history.append((value, self._now_s))  # First, since a write that times out may still land.
            shadow.put(words, self.is_stored)
        if changed or refreshing:
            timer_s = shadow.value(control.timer)
            longest_s = max(_REFRESH_AT_LEAST_S, 5 * self._cycle_s)
            self._refresh_at_s = self._now_s + min((timer_s or math.inf) / 3, longest_s)
        if selector := control.selector:
            direction = selector.positive if value > 0 else selector.negative if value < 0 else selector.zero
            shadow.ensure(selector.register, direction, self._wears(selector.register, is_setpoint=True))
        self.sent = value
        return changed

    def _enable(self, changed: bool, refreshing: bool) -> None:
        control, shadow, enable = self.control, self._shadow, self.control.enable
        if enable is None:
            return
        reassert, self._reassert = self._reassert, False
        if not shadow.shows(enable.encode(control.on)):
            self._notice_lapse()
            shadow.ensure(enable, control.on, self._wears(enable))
            self._enabled_s = self._now_s
        elif (
            reassert
            or (changed and self._policy != "once")
            or (self._timer_needs_enable and (changed or refreshing))
        ):
            if changed and self._policy == "toggle":
                shadow.put(enable.encode(control.off), self._wears(enable))
            shadow.put(enable.encode(control.on), self._wears(enable))

    def _notice_lapse(self) -> None:
        """A refreshed control that went off one timer after it was enabled restarts only on its flag."""
        timer_s = self._shadow.value(self.control.timer) or math.inf
        on_time = timer_s <= self._now_s - self._enabled_s < 1.5 * timer_s + self._cycle_s
        if on_time and self._now_s - self._applied_s < timer_s / 2 and not self._timer_needs_enable:
            log.warning(
                "%s restarts its timer only on the enable flag, which will be repeated", self._unit.name
            )
            self._timer_needs_enable = True

    def _wears(self, register: Register, is_setpoint: bool = False) -> bool:
        """Whether the register is taken to be kept in flash."""
        control = self.control
        if self._all_stored:
            return True
        if register is control.enable and (self._policy != "once" or self._timer_needs_enable):
            return False
        return not (is_setpoint if control.repeatable is None else register.location in control.repeatable)
