"""The sections of a site file that planning and sizing read. Importing them loads no solver."""

import math
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from gridfence_edge.planning.tariff_settings import Tariff
from gridfence_shared.config import ExistingFile, Section, ZoneName
from gridfence_shared.messages import SiteName
from gridfence_shared.meters.options import MeterOptions

Amount = Annotated[float, Field(ge=0, le=1e7)]
Money = Annotated[float, Field(ge=0, le=1e12)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Objective = Literal["cost", "throughput"]


class System(Section):
    """The equipment that a plan assumes."""

    pv_kw: Amount = 0.0
    inverter_kva: Amount | None = None
    """The PV inverter's rating, where it differs from `pv_kw`."""
    battery_kw: Amount = 0.0
    battery_kwh: Amount = 0.0
    initial_kwh: Annotated[float, Field(ge=-1e7, le=1e7)] | None = None
    """Halfway from the reserve to full, unless stated."""
    efficiency: Annotated[float, Field(ge=0.1, le=1)] = 0.95
    """Each way."""
    reserve_kwh: Amount = 0.0
    end_kwh: Amount | None = None
    wear_per_kwh: Money = 0.0
    """Per kWh discharged."""
    pv_reactive: bool = True
    battery_reactive: bool = True

    @property
    def pv_kva(self) -> float:
        return self.pv_kw if self.inverter_kva is None else self.inverter_kva

    @property
    def has_battery(self) -> bool:
        return self.battery_kw > 0 and self.battery_kwh > 0

    @property
    def pv_reactive_kva(self) -> float:
        return self.pv_kva * self.pv_reactive

    @property
    def battery_reactive_kva(self) -> float:
        return self.battery_kw * self.battery_reactive

    @property
    def floor_kwh(self) -> float:
        return min(self.reserve_kwh, self.battery_kwh)

    @property
    def starting_kwh(self) -> float:
        return (self.floor_kwh + self.battery_kwh) / 2 if self.initial_kwh is None else self.initial_kwh


class HistoryFiles(Section):
    demand: ExistingFile | None = None
    demand_column: str | None = None
    demand_format: MeterOptions = MeterOptions()
    solar: ExistingFile | None = None
    solar_column: str | None = None
    solar_format: MeterOptions = MeterOptions()
    solar_kw: Annotated[Amount, Field(gt=0)] = 1.0
    """The size of the array that the solar file measured."""
    curtailed_column: str | None = None
    """A column of the solar file that is above zero wherever output was held back."""


class Forecasting(Section):
    file: ExistingFile | None = None
    format: MeterOptions = MeterOptions()
    coverage: Annotated[float, Field(ge=0, lt=1)] = 0.9
    days: Annotated[int, Field(ge=1, le=366)] = 28
    power_factor: Annotated[float, Field(ge=0.1, le=1)] = 0.95
    typical_demand_kw: Amount = 0.7
    """Mean demand, used only until there is some history."""

    @property
    def kvar_per_kw(self) -> float:
        return math.tan(math.acos(self.power_factor))


class Location(Section):
    latitude: Annotated[float, Field(ge=-90, le=90)]
    longitude: Annotated[float, Field(ge=-180, le=180)]
    tilt: Annotated[float, Field(ge=0, le=90)] = 25.0
    azimuth: Annotated[float, Field(ge=0, le=360)] | None = None
    """Degrees east of north. The panels face the equator unless it is stated."""


class Planning(Section):
    objective: Objective = "cost"
    horizon_hours: Annotated[float, Field(ge=1, le=168)] = 24.0


class Costs(Section):
    pv_per_kw: Money
    battery_per_kwh: Money
    battery_per_kw: Money = 0.0
    years: Annotated[float, Field(ge=1, le=100)] = 15.0
    battery_years: Annotated[float, Field(ge=1, le=100)] | None = None
    discount_rate: Annotated[float, Field(ge=0, lt=1)] = 0.05
    upkeep: Fraction = 0.0
    """Yearly, as a share of the price."""

    def annual_share(self, years: float) -> float:
        """What one unit of money spent now costs in each year of the equipment's life."""
        rate = self.discount_rate
        return self.upkeep + (rate / (1 - (1 + rate) ** -years) if rate > 1e-9 else 1 / years)


class Sizing(Section):
    existing_pv_kw: Amount = 0.0
    existing_battery_kw: Amount = 0.0
    existing_battery_kwh: Amount = 0.0
    max_pv_kw: Amount | None = None
    """The roof limit, existing panels included."""
    max_battery_kw: Amount | None = None
    max_battery_kwh: Amount | None = None
    budget: Money | None = None
    battery_hours: Annotated[float, Field(gt=0, le=100)] | None = None
    """Ties added kWh to added kW, as (35f) does."""
    export_limit_kw: Amount | None = None
    uncertainty: Fraction = 0.1
    """The box round each measured value of sun and demand, as a share of it."""
    shortfall_per_kwh: Money = 0.0
    """What it is worth to offset demand beyond the envelope."""
    typical_days: Annotated[int, Field(ge=1, le=366)] = 24

    @model_validator(mode="after")
    def _has_room_for_what_exists(self) -> Self:
        for size in ("pv_kw", "battery_kw", "battery_kwh"):
            limit = getattr(self, f"max_{size}")
            if limit is not None and limit < getattr(self, f"existing_{size}"):
                raise ValueError(f"max_{size} is below existing_{size}. The limit includes what exists")
        return self


class PlanningSettings(Section):
    """The part of a site file that planning reads."""

    site: SiteName
    timezone: ZoneName | None = None
    system: System | None = None
    history: HistoryFiles = HistoryFiles()
    forecast: Forecasting = Forecasting()
    location: Location | None = None
    tariff: Tariff | None = None
    planning: Planning = Planning()
    costs: Costs | None = None
    sizing: Sizing = Sizing()

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone or "UTC")

    @model_validator(mode="after")
    def _knows_the_clock(self) -> Self:
        prices = (self.tariff.buy, self.tariff.sell, self.tariff.export_charge) if self.tariff else ()
        if self.timezone is None and any(isinstance(price, tuple) for price in prices):
            raise ValueError(
                'time-of-use prices need the local clock. Add timezone = "Australia/Sydney", or your own'
            )
        return self
