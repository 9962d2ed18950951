"""The `[meter]`, `[[inverter]]` and `[[battery]]` tables of a site file."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from gridfence_shared.config import Section, did_you_mean, resolve_path

SUNSPEC = "sunspec"
_SHIPPED = Path(__file__).with_name("profiles")


def profile_path(profile: str) -> Path:
    """The file of a shipped profile's name, or of a user's path."""
    return Path(profile) if profile.lower().endswith(".toml") else _SHIPPED / f"{profile}.toml"


def _known_profile(profile: str, info: ValidationInfo) -> str:
    if profile.lower().endswith(".toml"):
        return str(resolve_path(profile, info))
    name = profile.strip().lower().replace("_", "-")
    known = [SUNSPEC, *sorted(path.stem for path in _SHIPPED.glob("*.toml"))]
    if name not in known:
        raise ValueError(
            f"{profile!r} is neither a shipped profile nor a .toml file. {did_you_mean(name, known)}"
        )
    return name


def _plain_name(name: str) -> str:
    """It names a file, and appears in logs."""
    if not re.fullmatch(r"\w[\w .-]{0,39}", name):
        raise ValueError(
            f"{name!r} is not a plain name. Use up to 40 letters, digits, spaces, dots and dashes"
        )
    return name


def _serial_port(port: str, info: ValidationInfo) -> str:
    return port if re.fullmatch(r"COM\d+", port, re.IGNORECASE) else str(resolve_path(port, info))


Lower = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Upper = BeforeValidator(lambda value: value.strip().upper() if isinstance(value, str) else value)
Whole = BeforeValidator(
    lambda value: int(value) if isinstance(value, str) and value.strip().isdecimal() else value
)
DeviceName = Annotated[str, AfterValidator(_plain_name)]
ProfileName = Annotated[str, AfterValidator(_known_profile)]
Direction = Annotated[Literal["import", "export"], Lower]
EnablePolicy = Annotated[Literal["once", "repeat", "toggle"], Lower]
Phase = Annotated[Literal["A", "B", "C"], Upper]
Phases = Annotated[Literal[1, 2, 3], Whole]
WriteFunction = Annotated[Literal[6, 16], Whole]
Positive = Annotated[float, Field(gt=0)]


class DeviceSettings(Section):
    """Where a device is and how to speak to it. What is left as None comes from its profile."""

    name: DeviceName | None = None
    host: Annotated[str, Field(pattern=r"^[\w.:%-]+$", max_length=253)] | None = None
    port: int = Field(502, ge=1, le=65535)
    framing: Annotated[Literal["tcp", "rtu"], Lower] = "tcp"  # A serial port always has RTU framing.
    serial: Annotated[str, Field(min_length=1), AfterValidator(_serial_port)] | None = None
    baudrate: int = Field(9600, ge=300, le=4_000_000)
    parity: Annotated[Literal["N", "E", "O"], Upper] = "N"
    stopbits: Annotated[Literal[1, 2], Whole] = 1
    unit: int = Field(1, ge=0, le=255)
    profile: ProfileName = SUNSPEC
    base_address: int | None = Field(None, ge=0, le=65533)
    timeout_s: float = Field(1.0, gt=0, le=10)
    gap_s: float | None = Field(None, ge=0, le=2)
    connect_wait_s: float = Field(0.0, ge=0, le=60)
    max_words: int | None = Field(None, ge=16, le=125)

    @model_validator(mode="after")
    def _has_one_address(self) -> Self:
        if (self.host is None) == (self.serial is None):
            raise ValueError("give either host (Modbus over a network) or serial (a serial port)")
        if self.host and self.host.count(":") == 1:
            raise ValueError(f"host {self.host!r} holds a port. Give the port by itself")
        return self

    @property
    def link(self) -> str:
        """The socket or serial port, which several units may share."""
        return self.serial or f"{self.host}:{self.port}".lower()

    @property
    def address(self) -> str:
        return f"{self.link} unit {self.unit}"


class MeterSettings(DeviceSettings):
    positive: Direction | None = None  # The profile's, which for SunSpec is import.
    reactive_positive: Direction | None = None  # As `positive`.
    index: int = Field(1, ge=1)  # Which meter, where one unit lists several.


class ControlledSettings(DeviceSettings):
    """What inverters and batteries have in common."""

    rated_kw: Positive | None = None  # For a device that does not state its rating.
    phase: Phase | None = None  # Of a single-phase device on a three-phase site.
    reactive: bool = True
    reactive_positive: Annotated[Literal["injection", "absorption"], Lower] = "injection"
    reversion_s: int = Field(30, ge=3, le=28800)
    response_s: Positive = 5.0
    write_function: WriteFunction | None = None
    enable: EnablePolicy | None = None
    stored_setpoints: bool = False  # The device keeps even its setpoints in flash.
    writes_per_day: int = Field(200, ge=80)


class InverterSettings(ControlledSettings):
    installer_limit_kw: float | None = Field(None, ge=0)  # In place of the limit found on the device.
    on_silence: Annotated[Literal["safest", "release"], Lower] = "safest"


class BatterySettings(ControlledSettings):
    capacity_kwh: Positive | None = None
    min_soc: float = Field(0.0, ge=0, lt=1)
    grid_charging: bool = True
