"""A reporting window: the running means by which central judges the site."""

from dataclasses import dataclass
from datetime import UTC, datetime

from gridfence_edge.devices import MeterReading
from gridfence_shared.messages import Reading
from gridfence_shared.polygon import HalfPlane, Point, Polygon


@dataclass(slots=True)
class Window:
    """Times are seconds since 1970. Each sample stands for the time since the one before."""

    start_s: float
    end_s: float
    covered_s: float = 0.0
    kw_s: float = 0.0
    kvar_s: float = 0.0
    volt_s: float = 0.0
    volts_covered_s: float = 0.0
    available_kw_s: float = 0.0
    asks_for_leases: bool = False
    lent: Polygon | None = None
    """The hull of the leases that were in force at some time in it. Central allows its mean all of that."""
    state: str | None = None

    @property
    def reached_s(self) -> float:
        return self.start_s + self.covered_s

    def add(self, sample: MeterReading, seconds: float, available_kw: float | None = None) -> None:
        """`available_kw` is None while the site wants no lease."""
        self.covered_s += seconds
        self.available_kw_s += (sample.p_kw if available_kw is None else available_kw) * seconds
        self.asks_for_leases = available_kw is not None
        self.kw_s += sample.p_kw * seconds
        self.kvar_s += (sample.q_kvar or 0.0) * seconds
        if sample.v_volts is not None and 0 <= sample.v_volts <= 1e6:
            self.volt_s += sample.v_volts * seconds
            self.volts_covered_s += seconds

    def reading(self) -> Reading | None:
        """The means so far, stamped to whole seconds. None if they span less than one."""
        start_s, end_s = round(self.start_s), round(self.reached_s)
        if end_s <= start_s:
            return None
        return Reading(
            start=datetime.fromtimestamp(start_s, UTC),
            end=datetime.fromtimestamp(end_s, UTC),
            p_kw=round(self.kw_s / self.covered_s, 4),
            q_kvar=round(self.kvar_s / self.covered_s, 4),
            v_volts=round(self.volt_s / self.volts_covered_s, 2) if self.volts_covered_s else None,
            available_kw=round(self.available_kw_s / self.covered_s, 4) if self.asks_for_leases else None,
            state=self.state,
        )

    def repaying(self, side: HalfPlane, surprises: tuple[Point, ...], cycle_s: float) -> HalfPlane:
        """Where to stay for the rest of the window for its mean to end inside `side`.

        The mean must stay inside even if any one of `surprises` moves the site for a whole cycle.
        """
        used = side.p * self.kw_s + side.q * self.kvar_s
        reserve = cycle_s * max([0.0, *(side.p * p_kw + side.q * q_kvar for p_kw, q_kvar in surprises)])
        allowed = side.bound * (self.end_s - self.start_s) - used - reserve
        return HalfPlane(side.p, side.q, allowed / max(self.end_s - self.reached_s, cycle_s))
