"""A scenario file: a home, a timeline of events, and what is expected. Times are seconds from the start."""

from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from gridfence_edge.control.faults import State
from gridfence_edge.devices import MeterSettings
from gridfence_shared.config import Section, did_you_mean, load_toml
from gridfence_shared.errors import InputError
from gridfence_shared.messages import Instant, Limit, Power, Volts
from gridfence_shared.polygon import Polygon
from gridfence_simulators.devices import Faults, HomeSpec, InverterSpec

_SHIPPED = Path(__file__).with_name("scenarios")
_OPEN_KVA = 1000.0
_LONGEST_S = 40 * 86400


def _ascending(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] > bounds[1]:
        raise ValueError("give the lower bound first")
    return bounds


Seconds = Annotated[float, Field(ge=0, le=_LONGEST_S)]
Bounds = Annotated[tuple[float, float], AfterValidator(_ascending)]
Spoiling = Literal["malformed", "oversized", "non-convex", "older", "far-future", "other-site"]


class Region(Section):
    """An export limit alone, or a polygon."""

    export_kw: Limit | None = None
    vertices: tuple[tuple[Power, Power], ...] | None = None

    @property
    def polygon(self) -> Polygon:
        if self.vertices is not None:
            return Polygon.checked(self.vertices)
        return export_only(self.export_kw or 0.0)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.export_kw is None) == (self.vertices is None):
            raise ValueError("give either export_kw or vertices")
        _ = self.polygon
        return self


class Interval(Region):
    """One envelope."""

    from_s: Seconds
    to_s: Seconds

    @model_validator(mode="after")
    def _runs_forwards(self) -> Self:
        if self.to_s < self.from_s + 0.001:
            raise ValueError("to_s must be later than from_s")
        return self


class LeaseTerms(Region):
    """A lease, which central may go on renewing until the next one."""

    for_s: float = Field(ge=0.001, le=3600)
    every_s: float | None = Field(None, ge=1, le=3600)
    delay_s: Seconds = 0.0
    """How long ago it was issued, as if it had waited in a queue."""
    v_max_volts: Volts | None = None
    v_min_volts: Volts | None = None
    retained: bool = False
    spoil: Spoiling | None = None

    @model_validator(mode="after")
    def _has_ordered_bounds(self) -> Self:
        if self.v_max_volts is not None and (self.v_min_volts or 0.0) >= self.v_max_volts:
            raise ValueError("v_min_volts must be below v_max_volts")
        return self


class Event(Section):
    """Everything that happens at one instant. What is left out stays as it was."""

    t_s: Seconds
    export_kw: Limit | None = None
    envelopes: tuple[Interval, ...] | None = None
    fallback_export_kw: Limit | None = None
    spoil: Spoiling | None = None
    lease: LeaseTerms | None = None
    sun: float | None = Field(None, ge=0, le=2)
    load_kw: float | None = Field(None, ge=0, le=1e4)
    load_kvar: Power | None = None
    volts: float | None = Field(None, ge=0, le=3000)
    over_s: Seconds = 0.0
    load_shares: tuple[Annotated[float, Field(ge=0)], ...] | None = None
    faults: dict[str, Faults] = Field(default_factory=dict)
    reboot: str | None = None
    broker: Literal["up", "down"] | None = None
    central: Literal["up", "down"] | None = None
    gateway: Literal["start", "stop", "kill"] | None = None
    clock_error_s: Annotated[float, Field(ge=-1e9, le=1e9)] | Literal["unset"] | None = None
    planner: Literal["alive", "dead"] | None = None
    disk: Literal["free", "full"] | None = None

    @property
    def issues_schedule(self) -> bool:
        return self.export_kw is not None or self.envelopes is not None

    @model_validator(mode="after")
    def _has_one_schedule(self) -> Self:
        if self.export_kw is not None and self.envelopes is not None:
            raise ValueError("give either export_kw or envelopes")
        if (self.spoil or self.fallback_export_kw is not None) and not self.issues_schedule:
            raise ValueError("spoil and fallback_export_kw belong to a schedule. Add export_kw or envelopes")
        ordered = sorted(self.envelopes or (), key=lambda each: each.from_s)
        if any(later.from_s < earlier.to_s for earlier, later in pairwise(ordered)):
            raise ValueError("two envelopes overlap")
        return self


class Expectation(Section):
    """What must be true at every instant from `from_s` until `to_s`."""

    from_s: Seconds
    to_s: Seconds
    export_kw: Bounds | None = None
    q_kvar: Bounds | None = None
    phase_kw: Bounds | None = None
    pv_kw: Bounds | None = None
    battery_kw: Bounds | None = None
    available_kw: Bounds | Literal["absent"] | None = None
    reactive: Literal["unknown", "steered", "own"] | None = None
    state: State | None = None
    telemetry: bool = False

    @model_validator(mode="after")
    def _expects_something(self) -> Self:
        if self.to_s <= self.from_s:
            raise ValueError("to_s must be later than from_s")
        if not any(self.model_dump(exclude={"from_s", "to_s"}).values()):
            raise ValueError("nothing is expected. Add export_kw, state or another key")
        return self


class Criteria(Section):
    response_s: float = Field(15.0, gt=0)
    tolerance_kva: float = Field(0.05, gt=0)
    anticipation: bool = True
    acks: bool = True


class Scenario(Section):
    title: str = ""
    duration_s: Annotated[Seconds, Field(gt=0)]
    step_s: float = Field(0.1, ge=0.01, le=300)
    start: Instant = datetime(2026, 1, 15, 2, tzinfo=UTC)
    home: HomeSpec = Field(default_factory=lambda: HomeSpec(inverter=(InverterSpec(),)))
    site: dict[str, Any] = Field(default_factory=dict)
    """Laid over the site file that the rig writes for the controller."""
    reference_meter: MeterSettings | None = None
    criteria: Criteria = Criteria()
    at: tuple[Event, ...] = ()
    expect: tuple[Expectation, ...] = ()

    @model_validator(mode="after")
    def _fits_its_duration(self) -> Self:
        if any(event.t_s >= self.duration_s for event in self.at):
            raise ValueError("an event of [[at]] comes at or after duration_s, so it would never happen")
        if any(each.to_s > self.duration_s for each in self.expect):
            raise ValueError("an [[expect]] runs past duration_s")
        for shares in (event.load_shares for event in self.at if event.load_shares is not None):
            if len(shares) != self.home.phases or not any(shares):
                raise ValueError(f"load_shares needs {self.home.phases} numbers, not all zero")
        return self


def export_only(export_kw: float) -> Polygon:
    return Polygon.box(-_OPEN_KVA, export_kw, -_OPEN_KVA, _OPEN_KVA)


def shipped_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_SHIPPED.glob("*.toml"))}


def find_scenario(name: str | Path) -> Path:
    """A file, or a shipped scenario by its name."""
    path, shipped = Path(name), shipped_scenarios()
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return path
    if path.name.lower() not in shipped:
        raise InputError(
            name, "there is no such file or shipped scenario", did_you_mean(path.name, list(shipped))
        )
    return shipped[path.name.lower()]


def load_scenario(name: str | Path, overrides: tuple[str, ...] = ()) -> Scenario:
    return load_toml(find_scenario(name), Scenario, overrides)
