"""The demo's result, beside those of the same homes with no leases and with no envelopes."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from gridfence_central.settings import ComplianceSettings
from gridfence_central.study.file import Live
from gridfence_simulators.demo.cadence import Cadence
from gridfence_simulators.demo.street import Outcome

_Row = tuple[str, str, str, float | None]
"""A label, a field of `Outcome`, its format and its limit."""

_ENERGY_ROWS: list[_Row] = [
    ("Exported", "exported_kwh", ",.0f", None),
    ("Imported", "imported_kwh", ",.0f", None),
    ("Change in batteries' charge", "charge_change_kwh", "+z,.0f", None),
    ("Net export, with that change", "net_kwh", "z,.0f", None),
    ("Curtailed", "curtailed_kwh", "z,.0f", None),
]


@dataclass(frozen=True)
class Summary:
    sites: int
    customers: int
    intervals: int
    limits_pu: tuple[float, float]
    max_loading: float
    live: Live
    """As the study has it."""
    cadence: Cadence
    controlled: Outcome
    firm: Outcome
    """The same as `controlled` if there are no leases."""
    uncontrolled: Outcome
    readings: int
    breaches: int
    """Reporting windows that central judged a breach."""
    breached_sites: tuple[str, ...]
    rules: ComplianceSettings

    def as_json(self) -> dict[str, object]:
        return {
            "sites": self.sites,
            "intervals": self.intervals,
            **asdict(self.controlled),
            **{f"firm_{key}": value for key, value in asdict(self.firm).items()},
            **{f"uncontrolled_{key}": value for key, value in asdict(self.uncontrolled).items()},
            "limits_pu": self.limits_pu,
            "max_loading": self.max_loading,
            "readings": self.readings,
            "breaches": self.breaches,
            "breached_sites": self.breached_sites,
            "leases": self.live.enabled,
            "short_term_limits_pu": self._short_term_pu if self.live.enabled else None,
            "short_term_max_loading": self._short_term_loading if self.live.enabled else None,
            "cycle_s": self.cadence.cycle_s,
            "lease_cycle_s": self.cadence.window_s if self.live.enabled else None,
            "window_s": self.cadence.window_s,
            "tolerance_kva": self.rules.tolerance_kva,
            "tolerance_share": self.rules.tolerance_share,
        }

    def __rich__(self) -> Group:
        title = f"{self.sites} of {self.customers} customers with envelopes, over {self.intervals} intervals"
        return Group(Text(title, "bold"), self._table(), *self._about_leases(), self._verdict())

    @property
    def _short_term_pu(self) -> tuple[float, float]:
        (low_pu, high_pu), beyond_pu = self.limits_pu, self.live.short_term_pu
        return round(low_pu - beyond_pu, 6), round(high_pu + beyond_pu, 6)

    @property
    def _short_term_loading(self) -> float:
        return round(self.max_loading * self.live.short_term_loading, 6)

    def _table(self) -> Table:
        normal = short_term = (*self.limits_pu, self.max_loading)
        streets = {"With envelopes": self.controlled}
        if self.live.enabled:
            streets = {"Firm": self.firm, "Live": self.controlled}
            short_term = (*self._short_term_pu, self._short_term_loading)
        streets["Uncontrolled"] = self.uncontrolled
        table = Table("", box=box.SIMPLE_HEAD)
        for heading in (*streets, "Limit"):
            table.add_column(heading, justify="right")
        sections = {
            "Energy, kWh": _ENERGY_ROWS,
            "10-minute means": _network_rows("mean_", *normal),
            "Instants": _network_rows("", *short_term),
        }
        for heading, rows in sections.items():
            table.add_row(heading, style="bold")
            for label, key, form, limit in rows:
                values = (*(getattr(street, key) for street in streets.values()), limit)
                table.add_row(f"  {label}", *("" if each is None else format(each, form) for each in values))
        return table

    def _about_leases(self) -> Iterator[Text]:
        if not self.live.enabled:
            return
        gain_kwh = self.controlled.net_kwh - self.firm.net_kwh
        lost_kwh = self.uncontrolled.net_kwh - self.firm.net_kwh
        share = f", of the {lost_kwh:,.0f} that firm envelopes hold back" if lost_kwh >= 1 else ""
        lent_s, wanted_s = self.cadence.window_s, self.live.cycle_s
        instead = "" if lent_s == wanted_s else f", not the study's {wanted_s:g} s"
        yield Text(f"Leases gained {gain_kwh:z,.0f} kWh{share}.", "bold")
        yield Text("Limits hold as 10-minute means. An instant may reach the short-term limit.")
        yield Text(
            f"Central lent every {lent_s:g} s{instead}. Gateways acted every {self.cadence.cycle_s:g} s.\n"
        )

    def _verdict(self) -> Text:
        culprits = f", at {', '.join(self.breached_sites)}" if self.breaches else ""
        return Text.assemble(
            (f"Breaches: {self.breaches} of {self.readings:,} readings{culprits}.\n", "bold"),
            f"A breach is a {self.cadence.window_s / 60:g}-minute mean outside the polygon by more than both "
            f"{self.rules.tolerance_kva:g} kVA and {self.rules.tolerance_share:.0%} of the export limit.",
        )


def _network_rows(prefix: str, low_pu: float, high_pu: float, max_loading: float) -> list[_Row]:
    return [
        ("Highest voltage, pu", f"{prefix}v_max_pu", ".4f", high_pu),
        ("Highest voltage, V", f"{prefix}v_max_volts", ",.1f", None),
        ("Lowest voltage, pu", f"{prefix}v_min_pu", ".4f", low_pu),
        ("Lowest voltage, V", f"{prefix}v_min_volts", ",.1f", None),
        ("Highest loading", f"{prefix}loading", ".1%", max_loading),
        ("Minutes outside normal limits", f"{prefix}minutes_outside_limits", ",.0f", None),
    ]
