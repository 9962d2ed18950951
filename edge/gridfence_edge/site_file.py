"""The site file: one home's equipment, connections and economics. Each command reads its own sections."""

from collections.abc import Iterable
from pathlib import Path

from pydantic import Field, field_validator

from gridfence_edge.control.settings import ControlSettings, Fallback
from gridfence_edge.devices.settings import BatterySettings, InverterSettings, MeterSettings
from gridfence_edge.planning.settings import PlanningSettings
from gridfence_shared.config import RelativePath, Section, load_toml
from gridfence_shared.errors import InputError
from gridfence_shared.mqtt import MqttSettings

__all__ = ["SiteFile", "load_site"]


class TelemetrySettings(Section):
    window_s: int = Field(60, ge=1, le=3600)
    spool_readings: int = Field(20_160, ge=1, le=100_000)
    """How many unsent readings to keep: two weeks of one-minute windows by default."""
    receipts: bool = False
    """Central is known to give receipts, so wait for them even before the first has come."""
    resend_s: float | None = Field(None, gt=0)
    """How long to wait for central's receipt. By default a minute, or ten cycles if that is longer."""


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


def check_runnable(site: SiteFile, path: Path | str = "the site file") -> MqttSettings:
    """Refuse a file that lacks a section which the daemon needs. The result is its broker."""
    if site.mqtt is None:
        raise InputError(path, "[mqtt] is missing", "Add the broker's host and port.")
    if site.meter is None:
        raise InputError(path, "[meter] is missing", "Add the meter at the connection point.")
    if not (site.inverter or site.battery):
        raise InputError(path, "there is no device to control", "Add an [[inverter]] or a [[battery]].")
    return site.mqtt
