"""What a simulated home is made of, as tables of a TOML file."""

from itertools import pairwise
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from gridfence_edge.devices.settings import SUNSPEC, DeviceName, Direction, Phase, Phases, ProfileName, Whole
from gridfence_shared.config import ExistingFile, Section
from gridfence_shared.sunspec import layout
from gridfence_simulators.devices.faults import Faults

Size = Annotated[float, Field(gt=0, le=1e4)]
Amount = Annotated[float, Field(ge=0, le=1e4)]
Power = Annotated[float, Field(ge=-1e4, le=1e4)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(gt=0, le=1)]
MeterModel = Annotated[Literal[201, 202, 203, 204, 211, 212, 213, 214], Whole]
AsText = BeforeValidator(lambda value: str(value) if isinstance(value, int) else value)


def _known_part(part: str) -> str:
    model, _, point = part.partition(".")
    try:
        points = layout(int(model)).points
    except (ValueError, OSError):
        raise ValueError(
            f"{model!r} is not a SunSpec model. Write '120' or '123.WMaxLimPct_RvrtTms'"
        ) from None
    if point and point not in points:
        raise ValueError(f"model {model} has no point {point!r}")
    return part


def _a_curve(points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if len(points) == 1 or any(later[0] <= earlier[0] for earlier, later in pairwise(points)):
        raise ValueError("give two or more [volts, share] points, in order of rising voltage")
    return points


Curve = Annotated[tuple[tuple[Size, Annotated[float, Field(ge=-1, le=1)]], ...], AfterValidator(_a_curve)]


class DeviceSpec(Section):
    name: DeviceName | None = None
    unit: int | None = Field(None, ge=1, le=247)
    faults: Faults = Field(default_factory=Faults)


class ImageSpec(DeviceSpec):
    file: ExistingFile


class LiveSpec(DeviceSpec):
    profile: ProfileName = SUNSPEC
    manufacturer: str = "Gridfence"
    noise_kw: Amount = 0.0  # The standard deviation of each power reading.
    base_address: int = Field(40000, ge=0, le=64000)
    end_marker: Literal["present", "zero", "missing"] = "present"
    short_common: bool = False  # Model 1 without its padding.
    missing: tuple[Annotated[str, AsText, AfterValidator(_known_part)], ...] = ()
    power_scale: int = Field(0, ge=-2, le=4)  # Raised where a value would not fit.


class MeterSpec(LiveSpec):
    model: MeterModel | None = None  # By the home's phases.
    positive: Direction | None = None  # The profile's, which for SunSpec is import.


class StorageSpec(Section):
    power_kw: Size = 5.0
    capacity_kwh: Size = 10.0
    soc: Fraction = 0.5
    efficiency: Efficiency = 0.95  # Each way.
    self_use: bool = False  # With no command it balances the home, in place of resting.


class ConverterSpec(LiveSpec):
    models: Annotated[Literal["100", "110", "700"], AsText] = "100"
    rated_kw: Size = 5.0
    rated_kva: Size | None = None  # As rated_kw.
    max_kvar: Amount | None = None  # 60% of rated_kva. Zero leaves out reactive control.
    volt_var: Curve = ()  # Volts, and the share of rated_kva that it injects there unless told otherwise.
    phase: Phase | None = None  # Spread over all of the home's phases.
    lag_s: Amount = 0.3  # A time constant.
    ramp_kw_per_s: Size | None = None
    control_scale: Literal[0, -1, -2] = -2
    reversion_s: int = Field(0, ge=0, le=28800)  # What an earlier controller left in the timers.


class InverterSpec(ConverterSpec):
    pv_kw: Amount | None = None  # As rated_kw.
    installer_limit_kw: Amount | None = None
    storage: StorageSpec | None = None  # Makes it a hybrid.
    phantom_storage: bool = False  # Lists model 124 with no battery.


class BatterySpec(ConverterSpec):
    capacity_kwh: Size = 10.0
    soc: Fraction = 0.5
    efficiency: Efficiency = 0.95
    self_use: bool = False

    @property
    def storage(self) -> StorageSpec:
        shared = self.model_dump(include={"capacity_kwh", "soc", "efficiency", "self_use"})
        return StorageSpec(power_kw=self.rated_kw, **shared)


class Conditions(Section):
    sun: float = Field(0.0, ge=0, le=2)  # kW per installed kW.
    load_kw: Power = 0.0
    load_kvar: Power = 0.0
    volts: float = Field(230.0, ge=0, le=3000)


class HomeSpec(Conditions):
    phases: Phases = 1
    seed: int = 0
    source_r_ohm: float = Field(0.0, ge=0, le=5)  # Per phase, between `volts` and the connection point.
    source_x_ohm: float = Field(0.0, ge=0, le=5)
    wrong_unit: Literal[10, 11, "silence"] = 11
    meter: Annotated[MeterSpec | None, BeforeValidator(lambda value: None if value is False else value)] = (
        Field(default_factory=MeterSpec)
    )
    inverter: tuple[InverterSpec, ...] = ()
    battery: tuple[BatterySpec, ...] = ()
    image: tuple[ImageSpec, ...] = ()
