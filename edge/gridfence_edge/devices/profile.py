"""Register maps other than SunSpec, written as TOML."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from gridfence_edge.devices.device_map import Control, DeviceMap, Identity, Measurements, Ratings, Selector
from gridfence_edge.devices.interface import Table
from gridfence_edge.devices.registers import INPUT_OFFSET, Register, Words
from gridfence_edge.devices.settings import (
    SUNSPEC,
    Direction,
    EnablePolicy,
    Lower,
    Phases,
    Positive,
    Whole,
    WriteFunction,
    profile_path,
)
from gridfence_shared.config import Section, load_toml

Address = Annotated[int, Field(ge=0, le=65535)]
Text = Annotated[str, AfterValidator(lambda text: "".join(filter(str.isprintable, text)))]
Word = Annotated[int, Field(ge=0, le=65534)]
Kind = Annotated[Literal["uint16", "int16", "uint32", "int32", "float32"], Lower]
WordOrder = Annotated[Literal["high-first", "low-first"], Lower]


class Value(Section):
    address: Address
    type: Kind = "uint16"
    scale: float = 1.0
    table: Annotated[Table, Lower] | None = None
    word_order: WordOrder | None = None

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        if self.address == 65535 and self.type.endswith("32"):
            raise ValueError("its second word would lie beyond address 65535")
        return self


class Flag(Value):
    bit: int | None = Field(None, ge=0, le=31)
    states: tuple[int, ...] | None = None

    @model_validator(mode="after")
    def _has_one_test(self) -> Self:
        if (self.bit is None) == (self.states is None):
            raise ValueError("give either bit or states")
        return self


class Switch(Section):
    address: Address
    on: Word = 1
    off: Word = 0


class DirectionSwitch(Section):
    address: Address
    discharge: Word
    charge: Word
    stop: Word


class Fixed(Section):
    address: Address
    value: Word


class Command(Section):
    setpoint: Value
    relative: bool = False  # The scaled setpoint is a share of the rating, in place of kW or kvar.
    enable: Switch | None = None
    timer: Value | None = None
    setup: tuple[Fixed, ...] = ()


class LimitCommand(Command):
    fallback: Value | None = None  # The limit that the device takes up when the timer runs out.


class BatteryCommand(Command):
    direction: DirectionSwitch | None = None

    @model_validator(mode="after")
    def _can_go_both_ways(self) -> Self:
        if self.direction is None and self.setpoint.type.startswith("uint"):
            raise ValueError(
                "an unsigned setpoint cannot ask for charging. Give it a signed type, or add direction"
            )
        return self


class MeterTable(Section):
    positive: Direction = "import"
    p_kw: Value
    q_kvar: Value | None = None
    hz: Value | None = None
    phases_kw: tuple[Value, ...] = Field((), max_length=3)
    phases_volts: tuple[Value, ...] = Field((), max_length=3)


class InverterTable(Section):
    phases: Phases = 1
    p_kw: Value
    q_kvar: Value | None = None
    v_volts: Value | None = None
    asleep: Flag | None = None
    rated_kw: Positive | Value | None = None
    max_kvar: Positive | Value | None = None
    limit: LimitCommand | None = None
    reactive: Command | None = None


class BatteryTable(Section):
    p_kw: Value
    soc: Value
    charging: Flag | None = None  # For devices that give power without a sign.
    rated_kw: Positive | Value | None = None
    capacity_kwh: Positive | Value | None = None
    power: BatteryCommand | None = None


class Profile(Section):
    format: Annotated[Literal[1], Whole] = 1
    manufacturer: Text
    model: Text
    table: Annotated[Table, Lower] = "holding"
    word_order: WordOrder = "high-first"
    max_words: int = Field(125, ge=2, le=125)
    gap_s: float = Field(0.0, ge=0, le=2)
    write_function: WriteFunction | None = None
    enable: EnablePolicy = "once"
    repeatable: tuple[Address, ...] = ()
    meter: MeterTable | None = None
    inverter: InverterTable | None = None
    battery: BatteryTable | None = None

    @model_validator(mode="after")
    def _describes_something(self) -> Self:
        if not (self.meter or self.inverter or self.battery):
            raise ValueError("the profile describes nothing. Add [meter], [inverter] or [battery]")
        return self

    @property
    def stated_ratings(self) -> dict[str, float | Register]:
        """Each field of `Ratings` that the profile gives, as a number or as the register that holds it."""
        stated: dict[str, float | Value | None] = {}
        if inverter := self.inverter:
            stated |= {
                "rated_kw": inverter.rated_kw,
                "inject_kvar": inverter.max_kvar,
                "absorb_kvar": inverter.max_kvar,
            }
        if battery := self.battery:
            stated |= {"charge_kw": battery.rated_kw, "discharge_kw": battery.rated_kw}
            stated |= {"capacity_kwh": battery.capacity_kwh}
        return {name: self._register(v) if isinstance(v, Value) else v for name, v in stated.items() if v}

    @property
    def rating_registers(self) -> list[Register]:
        return [rating for rating in self.stated_ratings.values() if isinstance(rating, Register)]

    def device_map(self, rating_words: Words, rated_kw: float | None) -> DeviceMap:
        """`rated_kw` stands in where neither the profile nor the device states a rating."""
        stated = {
            name: (rating.decode(rating_words) if isinstance(rating, Register) else rating) or None
            for name, rating in self.stated_ratings.items()
        }
        stated["rated_kw"] = stated.get("rated_kw") or rated_kw
        ratings = Ratings(**stated)
        inverter, battery = self.inverter, self.battery
        return DeviceMap(
            Identity(self.manufacturer, self.model),
            meters=(self._meter(self.meter),) if self.meter else (),
            meter_positive=self.meter.positive if self.meter else "import",
            converter=self._converter(),
            ratings=ratings,
            has_battery=battery is not None,
            limit=self._control(inverter.limit, ratings.rated_kw) if inverter else None,
            reactive=self._control(inverter.reactive, ratings.rated_kw) if inverter else None,
            battery_power=self._control(battery.power, ratings.charge_kw or ratings.rated_kw)
            if battery
            else None,
            write_function=self.write_function,
            enable=self.enable,
        )

    def _register(self, value: Value, table: Table | None = None) -> Register:
        is_input = (table or value.table or self.table) == "input"
        flag = value if isinstance(value, Flag) else None
        return Register(
            value.address + is_input * INPUT_OFFSET,
            value.type,
            value.scale,
            low_word_first=(value.word_order or self.word_order) == "low-first",
            true_for=frozenset(flag.states) if flag and flag.states is not None else None,
            bit=flag.bit if flag else None,
        )

    def _measurements(self, values: dict[str, Value | None], phases: int) -> Measurements:
        return Measurements({name: self._register(value) for name, value in values.items() if value}, phases)

    def _meter(self, meter: MeterTable) -> Measurements:
        values = {"p_kw": meter.p_kw, "q_kvar": meter.q_kvar, "hz": meter.hz}
        values |= {f"p{number}_kw": value for number, value in enumerate(meter.phases_kw, 1)}
        values |= {f"v{number}_volts": value for number, value in enumerate(meter.phases_volts, 1)}
        return self._measurements(values, max(len(meter.phases_kw), len(meter.phases_volts), 1))

    def _converter(self) -> Measurements | None:
        values: dict[str, Value | None] = {}
        if inverter := self.inverter:
            values |= {"p_kw": inverter.p_kw, "q_kvar": inverter.q_kvar}
            values |= {"v_volts": inverter.v_volts, "asleep": inverter.asleep}
        if battery := self.battery:
            values |= {"battery_kw": battery.p_kw, "soc": battery.soc, "charging": battery.charging}
        return self._measurements(values, inverter.phases if inverter else 1) if values else None

    def _control(self, command: Command | None, rating: float | None) -> Control | None:
        if command is None:
            return None
        switch = command.enable or Switch(address=0)
        direction = command.direction if isinstance(command, BatteryCommand) else None
        fallback = command.fallback if isinstance(command, LimitCommand) else None
        return Control(
            "its profile",
            self._register(command.setpoint, "holding"),
            rating if command.relative else 1.0,
            selector=Selector(
                Register(direction.address), direction.discharge, direction.charge, direction.stop
            )
            if direction
            else None,
            enable=Register(switch.address) if command.enable else None,
            on=switch.on,
            off=switch.off,
            timer=self._register(command.timer, "holding") if command.timer else None,
            fallback=self._register(fallback, "holding") if fallback else None,
            reverts_unasked=True,
            setup=tuple((Register(fixed.address), fixed.value) for fixed in command.setup),
            repeatable=frozenset(self.repeatable),
        )


def load_profile(profile: str) -> Profile | None:
    """The profile of this name or path. SunSpec needs none, since its devices describe themselves."""
    return None if profile == SUNSPEC else load_toml(profile_path(profile), Profile)
