"""What a scenario is played on: devices, a broker and a controller, in simulated or in real time."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from gridfence_edge.daemon.uplink import Connection
from gridfence_edge.site_file import SiteFile
from gridfence_shared.config import did_you_mean
from gridfence_shared.errors import InputError
from gridfence_shared.polygon import Point
from gridfence_simulators.devices import Faults, Home
from gridfence_simulators.devices.physics import Converter
from gridfence_simulators.hil.scenario import Event, Scenario

_DISABLING = (
    "offline",
    "garbled",
    "busy",
    "hangs_up",
    "delay_s",
    "frozen",
    "ignores_commands",
    "stuck",
    "refuses_writes",
)


class Truth(NamedTuple):
    """The site as the rig measures it, not as the controller is told. Real devices show only the meter."""

    p_kw: float
    q_kvar: float
    phases_kw: tuple[float, ...] = ()
    pv_kw: float | None = None
    sun_kw: float | None = None
    battery_kw: float | None = None
    load_kw: float | None = None
    v_volts: float | None = None


class Bench(Protocol):
    site: SiteFile
    origin: datetime
    """The true time at which the scenario starts."""

    def dial(self) -> Connection:
        """The operator's connection to the broker."""

    def begin(self) -> None:
        """Bring the controller up. The scenario starts when this returns."""

    def act(self, event: Event, t_s: float) -> None: ...

    def advance(self, t_s: float) -> tuple[float, Truth]:
        """Run until about `t_s`. The result is the time reached, and the site then."""

    def reach(self, controlled: bool) -> tuple[Point, Point] | None:
        """The least and the most (P, Q) that obedient devices could make now, if that is known."""

    def states(self) -> frozenset[str] | None:
        """The controller's states, if it can be asked other than through the broker."""

    def close(self) -> None: ...


def site_table(scenario: Scenario, devices: Mapping[str, Any], state_dir: Path) -> dict[str, Any]:
    """The controller's site file. The scenario's `[site]` is laid over it, table by table."""
    table = {"site": "hil", "mqtt": {}, "fallback": {"export_kw": 1.5}, "control": {"planner": False}}
    merged: dict[str, Any] = _laid_over(_laid_over(table, dict(devices)), scenario.site)
    return merged | {"state_dir": str(state_dir)}


def _laid_over(under: Any, over: Any) -> Any:
    if isinstance(under, dict) and isinstance(over, dict):
        return under | {key: _laid_over(under.get(key), value) for key, value in over.items()}
    if isinstance(under, list) and isinstance(over, list):
        return [*map(_laid_over, under, over), *under[len(over) :], *over[len(under) :]]
    return over


class SimulatedHome:
    """A home whose sun, load and faults follow a scenario."""

    def __init__(self, scenario: Scenario, source: Path) -> None:
        self.home = Home(scenario.home)
        self._ramps: dict[str, tuple[float, float, float, float]] = {}
        for name in {name for event in scenario.at for name in (*event.faults, event.reboot) if name}:
            if name not in self.home.devices:
                raise InputError(
                    source,
                    f"[[at]] names no known device: {name!r}",
                    did_you_mean(name, list(self.home.devices)),
                )

    def act(self, event: Event, t_s: float) -> None:
        for name in ("sun", "load_kw", "load_kvar", "volts"):
            if (value := getattr(event, name)) is not None:
                self._ramps[name] = t_s, event.over_s, getattr(self.home, name), value
        self._follow_ramps(t_s)
        if event.load_shares:
            self.home.load_shares = event.load_shares
        for name, faults in event.faults.items():
            self.home.devices[name].faults = faults
        if event.reboot:
            self.home.devices[event.reboot].reboot()

    def step(self, from_s: float, to_s: float) -> None:
        if to_s > from_s:
            self._follow_ramps(to_s)
            self.home.step(to_s - from_s)

    def truth(self) -> Truth:
        home = self.home
        return Truth(
            home.p_kw,
            home.q_kvar,
            home.phases_kw,
            home.pv_kw,
            home.available_kw,
            home.battery_kw,
            home.load_kw,
            home.terminal_volts,
        )

    def reach(self, controlled: bool) -> tuple[Point, Point]:
        """With no meter to go by, a controller can still cut generation, but can meet no demand."""
        devices = self.home.devices.values()
        sighted = all(_is_sound_meter(device.faults) for device in devices if device.converter is None)
        low_kw = high_kw = self.home.p_kw
        low_kvar = high_kvar = self.home.q_kvar
        for device in devices:
            converter = device.converter
            if (
                not controlled
                or converter is None
                or any(getattr(device.faults, name) for name in _DISABLING)
            ):
                continue
            low_kw -= converter.p_kw + (_charge_kw(converter) if sighted else 0.0)
            if sighted and not converter.asleep:
                discharge_kw = (
                    converter.storage.power_kw if converter.storage and converter.soc > 0.05 else 0.0
                )
                high_kw += max(
                    min(converter.available_kw + discharge_kw, converter.spec.rated_kw) - converter.p_kw, 0
                )
                spare_kvar = min(
                    converter.max_kvar, max(converter.rated_kva**2 - converter.p_kw**2, 0) ** 0.5
                )
                spare_kvar = 0.0 if device.faults.ignores_reactive else spare_kvar
                low_kvar -= max(spare_kvar + converter.q_kvar, 0.0)
                high_kvar += max(spare_kvar - converter.q_kvar, 0.0)
        return (min(low_kw, high_kw), low_kvar), (high_kw, high_kvar)

    def _follow_ramps(self, t_s: float) -> None:
        for name, (from_s, over_s, first, last) in list(self._ramps.items()):
            fraction = min((t_s - from_s) / over_s, 1.0) if over_s else 1.0
            setattr(self.home, name, first + fraction * (last - first))
            if fraction == 1.0:
                del self._ramps[name]


def _is_sound_meter(faults: Faults) -> bool:
    return not faults.model_dump(exclude_defaults=True)


def _charge_kw(converter: Converter) -> float:
    storage = converter.storage
    if storage is None or converter.soc > 0.95:
        return 0.0
    return max(min(storage.power_kw, converter.charge_cap_kw) - converter.available_kw, 0.0)
