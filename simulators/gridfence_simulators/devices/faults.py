"""The ways in which a simulated device can misbehave. Each can be switched while it runs."""

from typing import Annotated, Literal

from pydantic import Field

from gridfence_shared.config import Section

Share = Annotated[float, Field(ge=0, le=1)]  # Of requests. `true` means all of them.
Seconds = Annotated[float, Field(ge=0, le=3600)]


class Faults(Section):
    # The connection.
    offline: bool = False  # It goes on generating, but answers nothing.
    delay_s: Seconds = 0.0
    garbled: Share = 0.0
    busy: Share = 0.0
    hangs_up: Share = 0.0
    single_client: bool = False
    deaf_after_connect_s: Seconds = 0.0
    min_gap_s: Seconds = 0.0
    reboots_when_hurried: bool = False
    split_frames: bool = False
    max_read_words: int = Field(125, ge=1, le=125)

    # Sleep.
    asleep: bool = False  # As a PV inverter is by itself without sun.
    night: Literal["answers", "blank", "exception", "vanishes"] = "answers"

    # Measurements.
    frozen: bool = False
    reads_zero: bool = False
    reads_zero_at_night: bool = False
    zero_blocks: Share = 0.0
    reversed: bool = False
    reversed_q: bool = False  # An inverter's commands are reversed too.
    gain: float = Field(1.0, ge=-1e6, le=1e6)
    in_load_path: bool = False
    moving_scale: bool = False
    wild_scale: Literal["none", "energy", "power"] = "none"
    sentinel_floats: bool = False
    counters_reset: bool = False
    unsigned_battery_power: bool = False
    blank_states: bool = False

    # Commands.
    ignores_commands: bool = False  # It behaves as if it had never been given any.
    ignores_reactive: bool = False  # It takes a reactive setpoint, and keeps to its own curve.
    stuck: bool = False  # It keeps to the last that it was given.
    refuses_writes: bool = False
    ignores_fc6: bool = False
    rejects_fc16: bool = False
    needs_enable_toggle: bool = False
    timer_needs_enable: bool = False  # Only the enable flag restarts a reversion timer.
    slow_read_back: bool = False
    stale_enable: bool = False
    limit_reads_zero: bool = False
    charge_cap_kw: float | None = Field(None, ge=0)
