"""The `[control]` and `[fallback]` tables of a site file."""

from pydantic import Field

from gridfence_shared.config import Section


class Fallback(Section):
    export_kw: float = Field(0.0, ge=0, le=1e6)
    """The limit while no envelope is in force. It is zero unless the operator has approved more."""


class ControlSettings(Section):
    cycle_s: float = Field(1.0, ge=0.05, le=300)
    lead_s: float = Field(3.0, ge=0, le=600)
    """How long the devices get to reach a tighter envelope before it starts."""
    margin_kw: float | None = Field(None, ge=0, le=1000)
    """How far inside the envelope to aim. By default it follows the size of the plant."""
    smoothing_s: float = Field(2.5, ge=0, le=600)
    """The time constant with which new demand is believed. Lost demand is believed at once."""
    stale_s: float = Field(4.0, gt=0, le=600)
    ramp_percent_per_minute: float | None = Field(None, gt=0)
    worst_phase: bool = False
    max_demand_kw: float = Field(100.0, gt=0)
    other_generation_kw: float = Field(0.0, ge=0)
    """The rating of any generation behind the meter that the site file does not list."""
    planner: bool = True
    replan_s: float = Field(900.0, ge=10)
    replan_drift: float = Field(0.2, gt=0, le=1)
    """The share of the battery's capacity by which its charge may leave the plan."""
    leases: bool = True
    """False keeps the site on its firm envelopes."""
    dry_run: bool = False

    @property
    def is_slow(self) -> bool:
        """Devices settle within a cycle, and one cycle's excursion shows in a reporting window's mean."""
        return self.cycle_s >= 10
