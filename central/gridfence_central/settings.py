"""The configuration file of `gridfence central`."""

from collections import Counter
from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator
from sqlalchemy.engine import make_url
from sqlalchemy.exc import ArgumentError

from gridfence_shared.config import RelativePath, Section, ZoneName, load_toml, resolve_path
from gridfence_shared.messages import plain_name
from gridfence_shared.mqtt import MqttSettings

_DAY_S = 86_400


Identifier = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$")]
Label = Annotated[str, Field(max_length=64), AfterValidator(plain_name)]
Days = Annotated[float, Field(ge=1, le=10_000)]


class Role(StrEnum):
    ALLOCATE = "allocate"
    INGEST = "ingest"
    WEB = "web"


class HttpSettings(Section):
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(8000, ge=0, le=65535)
    """0 takes any free port."""
    max_body_bytes: int = Field(5_000_000, ge=1000)
    requests_per_minute: int = Field(1200, ge=1)


class FeederSettings(Section):
    name: Label = Field(min_length=1)
    study: RelativePath
    overrides: tuple[str, ...] = ()
    """Changes to the study, each as section.key=value."""
    site_prefix: Label = ""
    """Put before each load's name, since every feeder model has its own "load1"."""
    forecast: RelativePath | None = None
    """A table of demand per customer, read afresh for every run."""
    timezone: ZoneName | None = None
    """In which the dashboard shows times. The offset of the study's start, unless this is set."""


class DispatchSettings(Section):
    horizon_hours: float | None = Field(None, gt=0, le=168)
    """The study's own, unless this is set."""
    roll_hours: float = Field(0, ge=0, le=168)
    """How far the horizon moves before it is allocated again. Zero is every interval."""
    ack_timeout_s: float = Field(60, gt=0, le=_DAY_S)
    retry_s: float = Field(60, gt=0, le=_DAY_S)
    lease_s: float = Field(30, ge=1, le=3600)
    """How long an allocator owns a feeder without renewing its claim. It has no bearing on sites' leases."""
    readings_wait_s: float = Field(10.0, ge=0, le=300)
    """How long a live cycle waits for readings that are late. It never waits more than half a cycle."""
    workers: int | None = Field(None, ge=1)
    scheduler: str | None = Field(None, min_length=1)
    """The address of a Dask scheduler, to allocate on a cluster."""


class IngestSettings(Section):
    group: Identifier | None = Field(None, repr=False)
    """Instances that name the same group share the telemetry between them."""
    max_ahead_s: float = Field(2700, ge=0, le=_DAY_S)
    """Under an hour, so that a clock that is wrong by daylight saving is caught."""


class ComplianceSettings(Section):
    tolerance_kva: float = Field(0.1, ge=0)
    tolerance_share: float = Field(0.04, ge=0, le=1)
    """Of the export limit. The larger of the two tolerances applies."""
    grace_s: float = Field(30, ge=0, le=3600)
    default_export_kw: float = Field(1.5, ge=0, le=1e6)
    """What a site may export before it has ever been issued a schedule."""
    demand_power_factor: float = Field(0.7, gt=0, le=1)
    """The lowest power factor that household demand is taken to have."""
    event_gap_s: float = Field(5, ge=0, le=3600)
    offline_after_s: float = Field(900, gt=0, le=7 * _DAY_S)


class VoltageSettings(Section):
    interval_s: float = Field(60, gt=0, le=_DAY_S)
    tolerance_pu: float = Field(0.02, gt=0)
    samples: int = Field(15, ge=1)
    """How many comparisons a site's running error is averaged over, and needs before it can alert."""


class AlertSettings(Section):
    webhook: str | None = Field(None, repr=False)
    timeout_s: float = Field(5, gt=0, le=60)

    @field_validator("webhook")
    @classmethod
    def _is_http(cls, url: str | None) -> str | None:
        if url is not None and not (urlsplit(url).scheme in ("http", "https") and urlsplit(url).hostname):
            raise ValueError("not a web address. Start it with https://")
        return url


class RetentionSettings(Section):
    readings_days: Days = 35
    runs_days: Days = 35
    envelopes_days: Days = 120
    history_days: Days = 730
    leases_days: Days | None = None
    """As long as readings, unless this is set."""

    @model_validator(mode="after")
    def _readings_go_first(self) -> Self:
        for key in ("envelopes_days", "history_days", "leases_days"):
            if (getattr(self, key) or self.readings_days) < self.readings_days:
                raise ValueError(f"{key} is less than readings_days. Raise it")
        return self


class Settings(Section):
    format: Literal[1] = 1
    database: str = Field("sqlite:///central.db", validate_default=True, repr=False)
    instance: Identifier = "central"
    """Names this process to the broker and as the owner of feeders. No two running processes may share it."""
    roles: frozenset[Role] = Field(frozenset(Role), min_length=1)
    http: HttpSettings = HttpSettings()
    mqtt: MqttSettings = MqttSettings()
    feeder: tuple[FeederSettings, ...] = Field(min_length=1)
    dispatch: DispatchSettings = DispatchSettings()
    ingest: IngestSettings = IngestSettings()
    compliance: ComplianceSettings = ComplianceSettings()
    voltage: VoltageSettings = VoltageSettings()
    alerts: AlertSettings = AlertSettings()
    retention: RetentionSettings = RetentionSettings()

    @field_validator("database")
    @classmethod
    def _is_supported(cls, text: str, info: ValidationInfo) -> str:
        mend = "Write sqlite:///FILE or postgresql://USER@HOST/NAME"
        try:
            url = make_url(text)
        except (ArgumentError, ValueError):
            raise ValueError(f"not a database URL. {mend}") from None
        match url.get_backend_name():
            case "sqlite" if url.database and url.database != ":memory:":
                url = url.set(drivername="sqlite", database=str(resolve_path(url.database, info)))
            case "postgresql" | "postgres":
                url = url.set(drivername="postgresql+psycopg")
            case _:
                raise ValueError(f"only a SQLite file or PostgreSQL will do. {mend}")
        return url.render_as_string(hide_password=False)

    @field_validator("feeder")
    @classmethod
    def _names_differ(cls, feeders: tuple[FeederSettings, ...]) -> tuple[FeederSettings, ...]:
        name, count = Counter(feeder.name for feeder in feeders).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{count} feeders are named {name!r}. Give each its own name")
        return feeders


def load_settings(path: Path, overrides: Iterable[str] = ()) -> Settings:
    return load_toml(path, Settings, overrides)
