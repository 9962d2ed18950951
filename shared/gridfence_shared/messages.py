"""The messages that cross MQTT. A schedule is also one line of an envelope file.

Unknown fields are ignored, so that either end can be upgraded first.
"""

from bisect import bisect_right
from datetime import UTC, datetime
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from gridfence_shared.polygon import Polygon

MAX_MESSAGE_BYTES = 1_000_000
MAX_VERTICES = 256


class MessageError(ValueError):
    """A payload that is not the message it should be. The text says why, briefly enough for an ack."""


def _in_utc(instant: datetime) -> datetime:
    if not 1970 <= instant.year <= 9000:  # Leaves room for arithmetic on any accepted instant.
        raise ValueError(f"the year {instant.year} is out of range")
    return instant.astimezone(UTC)


def plain_name(name: str) -> str:
    if not name.isprintable() or name != name.strip():
        raise ValueError("a name cannot hold control characters, or start or end with a space")
    return name


Instant = Annotated[AwareDatetime, AfterValidator(_in_utc)]
SiteName = Annotated[str, Field(min_length=1, max_length=128), AfterValidator(plain_name)]
Power = Annotated[float, Field(ge=-1e7, le=1e7)]
Limit = Annotated[float, Field(ge=0, le=1e7)]
Volts = Annotated[float, Field(ge=0, le=1e6)]
Note = Annotated[str, Field(max_length=500)]


class _Value(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Span(_Value):
    """A half-open interval of time."""

    start: Instant
    end: Instant

    @model_validator(mode="after")
    def _runs_forwards(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end must be later than start")
        return self

    @property
    def hours(self) -> float:
        return (self.end - self.start).total_seconds() / 3600


class Message(_Value):
    format: Literal[1] = 1
    site: SiteName

    def encode(self) -> str:
        return self.model_dump_json(exclude_none=True)

    @classmethod
    def decode(cls, payload: bytes | str, limit_bytes: int | None = MAX_MESSAGE_BYTES) -> Self:
        if limit_bytes is not None and len(payload) > limit_bytes:
            raise MessageError(f"too large: {len(payload)} bytes, and the limit is {limit_bytes}")
        try:
            return cls.model_validate_json(payload)
        except ValidationError as error:
            fault = error.errors(include_input=False, include_url=False)[0]
            place = ".".join(str(part) for part in fault["loc"]) or "message"
            raise MessageError(f"{place}: {fault['msg'].removeprefix('Value error, ')}"[:300]) from None


class _Region(_Value):
    vertices: tuple[tuple[Power, Power], ...] = Field(min_length=1, max_length=MAX_VERTICES)

    @cached_property
    def polygon(self) -> Polygon:
        return Polygon.checked(self.vertices)

    @model_validator(mode="after")
    def _is_convex(self) -> Self:
        _ = self.polygon
        return self


class Envelope(_Region, Span):
    """Where a site's connection point may operate during one interval."""

    binding: Note | None = None
    """The limit that sets the export room, such as "voltage at bus 899, phase B"."""
    flags: tuple[Note, ...] | None = None
    """What was wrong with the interval, such as a feeder that was overloaded before any export."""


class Schedule(Message):
    """A site's envelopes, in time order. The later `issued_at` replaces the earlier one whole."""

    issued_at: Instant
    fallback_export_kw: Limit | None = None
    envelopes: tuple[Envelope, ...]

    @field_validator("envelopes")
    @classmethod
    def _in_order(cls, envelopes: tuple[Envelope, ...]) -> tuple[Envelope, ...]:
        ordered = tuple(sorted(envelopes, key=lambda envelope: envelope.start))
        for earlier, later in pairwise(ordered):
            if later.start < earlier.end:
                raise ValueError(f"two envelopes overlap at {later.start.isoformat()}")
        return ordered

    def envelope_at(self, instant: datetime) -> Envelope | None:
        index = bisect_right(self.envelopes, instant, key=lambda envelope: envelope.end)
        found = index < len(self.envelopes) and self.envelopes[index].start <= instant
        return self.envelopes[index] if found else None

    def envelopes_during(self, start: datetime, end: datetime) -> tuple[Envelope, ...]:
        first = bisect_right(self.envelopes, start, key=lambda envelope: envelope.end)
        last = first
        while last < len(self.envelopes) and self.envelopes[last].start < end:
            last += 1
        return self.envelopes[first:last]


class Lease(_Region, Message):
    """Capacity that is lent on top of the firm envelope. The later `issued_at` replaces the earlier one."""

    issued_at: Instant
    expires_at: Instant
    """The site must be back inside its firm envelope by then."""
    v_max_volts: Volts | None = None
    v_min_volts: Volts | None = None
    """The lease ends if the site's own `v_volts` passes either bound."""

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if self.expires_at <= self.issued_at:
            raise ValueError("expires_at must be later than issued_at")
        if self.v_max_volts is not None and (self.v_min_volts or 0.0) >= self.v_max_volts:
            raise ValueError("v_min_volts must be below v_max_volts")
        return self


class Ack(Message):
    """Whether a schedule was taken up. `issued_at` is absent if the schedule could not be read."""

    issued_at: Instant | None = None
    accepted: bool
    reason: Note | None = None


class Reading(Span):
    """Means at the connection point over one window. A site and a `start` identify it."""

    p_kw: Power
    q_kvar: Annotated[Power, BeforeValidator(lambda kvar: 0.0 if kvar is None else kvar)] = 0.0
    """Zero where it is absent or null, as from a meter that does not measure it."""
    v_volts: Volts | None = None
    available_kw: Power | None = None
    """The net export that the site would have had with no envelope. Sending it asks for leases."""
    state: Note | None = None
    """The gateway's own account of the window. Central never judges compliance by it."""


class Telemetry(Message):
    readings: tuple[Reading, ...]
    receipt: bool | None = None
    """Asks central to confirm these readings once they are stored."""


class Receipt(Message):
    """The readings that central has committed. A broker's own acknowledgement does not survive its crash."""

    starts: tuple[Instant, ...]


class RequestedRange(Span):
    p_min_kw: Power
    p_max_kw: Power

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.p_min_kw > self.p_max_kw:
            raise ValueError("p_min_kw must not exceed p_max_kw")
        return self


class Request(Message):
    """The real power that a site would use if it could: its bounds in (28)."""

    issued_at: Instant
    intervals: tuple[RequestedRange, ...]


class ReactiveRange(_Value):
    """The reactive power of a site's devices, with injection positive."""

    min_kvar: Annotated[float, Field(ge=-1e7, le=0)] = 0.0
    max_kvar: Limit = 0.0
    steered: bool
    """True if the gateway has proved that it can set any value in the range. False if it can set none: the
    range is then what the devices do by themselves, as on a volt-var curve."""


class Status(Message):
    """A gateway's state. Its last will is a status of "offline"."""

    state: Note
    reason: Note | None = None
    at: Instant | None = None
    faults: tuple[Note, ...] | None = None
    reactive: ReactiveRange | None = None
    """Absent while the gateway does not know. Central then keeps what it was last told."""
