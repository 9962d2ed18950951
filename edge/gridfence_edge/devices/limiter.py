"""An inverter's AC power limit: rounded down, under the installer's, and safe if the gateway dies."""

import math

from gridfence_edge.devices.actuator import Actuator
from gridfence_edge.devices.installer_limit import InstallerLimit, Seen
from gridfence_edge.devices.interface import OnSilence
from gridfence_edge.devices.obedience import tolerance_kw

_FLOAT_STEP = 1e-4


class Limiter:
    """Limits are worked out as shares of the rating, and put in the setpoint's own unit at the last."""

    def __init__(self, actuator: Actuator, installer: InstallerLimit, release_on_silence: bool) -> None:
        self.actuator = actuator
        self.rated_kw = 1.0
        self.first_share = 1.0  # The limit that was in force before we wrote any.
        self._installer = installer
        self._held_value: float | None = None
        self._release_on_silence = release_on_silence

    @property
    def share_in_force(self) -> float | None:
        return None if self.actuator.sent is None else self.actuator.sent / self._full

    @property
    def on_silence(self) -> OnSilence:
        return self.actuator.on_silence(self._must_stay)

    @property
    def step(self) -> float:
        return max(self._resolution, self.actuator.deadband) if self.actuator.is_stored else self._resolution

    def set(self, limit_kw: float, safe_kw: float, measured_kw: float) -> None:
        actuator, installer = self.actuator, self._installer
        if not installer.is_known or not actuator.is_due(*self._order(limit_kw, safe_kw)):
            return
        self.look(
            measured_kw
        )  # Before every write, or a limit that the installer has just set would be lost.
        installer.unpark()
        actuator.apply(*self._order(limit_kw, safe_kw))

    def look(self, measured_kw: float) -> None:
        held, full, ours = self.actuator.check(), self._full, self.actuator.recent
        if held.value not in (None, self._held_value) and not any(
            math.isclose(held.value or 0, v) for v in ours
        ):
            held = self.actuator.check()  # It may become the installer's limit for good, so no glitch must.
        self._held_value = held.value
        limit = None if held.value is None else held.value / full
        exceeded = measured_kw > (limit or 0.0) * self.rated_kw + tolerance_kw(self.rated_kw)
        if self.actuator.sent is None:
            self.first_share = 1.0 if limit is None or exceeded else limit
        fallback = None if held.fallback is None else held.fallback / full
        # A timer is our mark only on a device where we would have set one.
        as_we_set_it = (fallback is not None and self.actuator.can_fall_back) or self._release_on_silence
        seen = Seen(
            limit,
            fallback,
            bool(held.timer_s),
            as_we_set_it and held.timer_s == self.actuator.timer_s,
            exceeded,
        )
        self._installer.observe(seen, [value / full for value in ours])

    def _order(self, limit_kw: float, safe_kw: float) -> tuple[float, int, float | None]:
        """The setpoint, its timer and its fallback."""
        actuator, share = self.actuator, limit_kw / self.rated_kw
        if share >= self._installer.share:
            value = self._rounded(self._installer.share, self._resolution)
        else:
            value = self._rounded(share, self.step)
            if (
                actuator.sent is not None
                and 0 <= value - actuator.sent < 0.999 * actuator.deadband * self._full
            ):
                value = actuator.sent
        # If the records are lost, the odd second still shows that an installer's limit lies beneath ours.
        timer_s = actuator.timer_s + (self._installer.share < 1)
        if not self._must_stay:
            return value, timer_s, None
        if not actuator.can_fall_back:
            return value, timer_s, 0.0  # It is never written, and so should not make a write seem due.
        safe_share = min(safe_kw / self.rated_kw, self._installer.fallback_share)
        return value, timer_s, self._rounded(safe_share, self._resolution)

    def _rounded(self, share: float, step: float) -> float:
        return math.floor(max(share, 0.0) / step + 1e-6) * step * self._full

    @property
    def _full(self) -> float:
        """The setpoint that stands for the whole rating."""
        return self.rated_kw / (self.actuator.control.base or self.rated_kw)

    @property
    def _resolution(self) -> float:
        setpoint = self.actuator.control.setpoint
        return _FLOAT_STEP if setpoint.kind == "float32" else abs(setpoint.scale) / self._full

    @property
    def _must_stay(self) -> bool:
        """A limit that lapses takes the installer's with it, so then it may not, whatever the setting."""
        return not self._release_on_silence or self._installer.share < 1
