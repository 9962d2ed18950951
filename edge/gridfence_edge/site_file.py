"""The site file: one home's equipment, connections and economics. Each command reads its own sections."""

from collections.abc import Iterable
from pathlib import Path

from pydantic import Field, field_validator

from gridfence_edge.control.settings import ControlSettings, Fallback
from gridfence_edge.devices.settings import BatterySettings, InverterSettings, MeterSettings
from gridfence_edge.planning.settings import PlanningSettings
from gridfence_shared.config import RelativePath, Section, load_toml
from gridfence_shared.mqtt import MqttSettings

__all__ = ["SiteFile", "load_site"]


class TelemetrySettings(Section):
    window_s: int = Field(60, ge=1, le=3600)
    spool_readings: int = Field(20_160, ge=1, le=100_000)
    """How many unsent readings to keep: two weeks of one-minute windows by default."""


class SiteFile(PlanningSettings):
    state_dir: RelativePath = Field(Path("state"), validate_default=True)
    mqtt: MqttSettings | None = None
    fallback: Fallback = Fallback()
    meter: MeterSettings | None = None
    inverter: tuple[InverterSettings, ...] = ()
    battery: tuple[BatterySettings, ...] = ()
    control: ControlSettings = ControlSettings()
    telemetry: TelemetrySettings = TelemetrySettings()

    @field_validator("inverter", "battery", mode="before")
    @classmethod
    def _one_or_several(cls, tables: object) -> object:
        """`[inverter]` in single brackets can only mean one of them."""
        return [tables] if isinstance(tables, dict) else tables


def load_site(path: Path, overrides: Iterable[str] = ()) -> SiteFile:
    return load_toml(path, SiteFile, overrides)
