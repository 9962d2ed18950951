"""An assessment's findings in words, for the report and the terminal."""

import numpy as np

from gridfence_shared.text import counted
from gridfence_simulators.assessment.assessment import Run
from gridfence_simulators.assessment.outcome import Figures
from gridfence_simulators.assessment.settings import BASELINES, Approach

LABELS: dict[Approach, str] = {
    "central": "Central optimum",
    "paper-equal": "Paper, equal shares",
    "paper-inverse-sensitivity": "Paper, inverse sensitivity",
    "secure": "Secure envelopes",
    "live": "Live envelopes",
    "fixed": "Fixed limit",
    "optimal-fixed": "Optimal fixed limit",
    "dynamic-p": "Dynamic real-power limit",
}
_BRIEFLY = " At worst they allow {} for a short time."


def leading(run: Run) -> Approach:
    """The approach that the answer is about."""
    return "secure" if "secure" in run.findings else next(iter(run.findings))


def violations(totals: Figures) -> float:
    return float(totals["voltage_violations"] + totals["thermal_violations"] + totals["unsolved_intervals"])


def answer(run: Run) -> list[str]:
    """Sentences: what the feeder can host, whether that is safe, and how the other limits compare."""
    lead, conditions = leading(run), run.conditions
    totals, sites = run.findings[lead].totals, counted(len(conditions.case.sites), "participating site")
    sentences = [
        f"With {LABELS[lead].lower()}, {sites} would install {totals['installed_pv_kw']:,.0f} kW of PV and "
        f"{totals['installed_battery_kwh']:,.0f} kWh of storage, and export {energy(totals['exported_kwh'])} "
        f"in {duration(run)}."
    ]
    scenarios = _scenarios(run, lead)
    if not violations(totals):
        sentences.append(f"No voltage or thermal limit was broken in {scenarios}.")
    else:
        before = _broken(run.without_der)
        inherited = np.isclose(totals.get("flagged_violations", 0), violations(totals), rtol=1e-5, atol=0)
        when = ", all in intervals when demand alone takes it to a limit" if inherited else ""
        sentences.append(
            f"On average over {scenarios} the feeder has {_broken(totals)}{when}. "
            f"With nothing installed it has {before}."
        )
    if "live" in run.findings and lead != "live":
        live = run.findings["live"]
        # Leases are tried on the representative days alone, so the comparison is on those.
        against = _against(live.sampled, run.findings[lead].sampled)
        sentences.append(
            f"Live envelopes give {live.totals['installed_pv_kw']:,.0f} kW of PV and "
            f"{energy(live.totals['exported_kwh'])} of export{against}, "
            f"with {_broken(live.totals)} in {_scenarios(run, 'live')}.{_hazard(run, live.totals, _BRIEFLY)}"
        )
    for name in BASELINES:
        if (
            name in run.findings
            and lead not in BASELINES
            and totals["covers"] == run.findings[name].totals["covers"]
        ):
            other = run.findings[name].totals
            sentences.append(
                f"The {LABELS[name].lower()} gives {other['installed_pv_kw']:,.0f} kW of PV and "
                f"{energy(other['exported_kwh'])} of export{_against(other, totals)}, "
                f"with {_broken(other)}.{_hazard(run, other)}"
            )
    return sentences


def energy(kwh: float) -> str:
    return f"{kwh / 1000:,.1f} MWh" if kwh >= 10_000 else f"{kwh:,.0f} kWh"


def count(value: float) -> str:
    """A mean count. One that is small is never shown as zero."""
    return (
        f"{value:,.0f}" if value >= 99.5 else np.format_float_positional(value, 2, fractional=False, trim="-")
    )


def mean_count(value: float, noun: str) -> str:
    return f"{count(value)} {noun}{'' if count(value) == '1' else 's'}"


def duration(run: Run) -> str:
    window = run.conditions.period.window
    hours = window.count * window.hours
    number, unit = (hours / 24, "day") if hours >= 24 else (hours, "hour")
    return f"{number:.4g} {unit}{'' if number == 1 else 's'}"


def _scenarios(run: Run, approach: Approach) -> str:
    settings = run.conditions.settings
    number = settings.live_scenarios if approach == "live" else settings.scenarios
    return f"{counted(number, 'scenario')} of each interval"


def _against(other: Figures, lead: Figures) -> str:
    if lead["exported_kwh"] < 1:
        return ""
    change = other["exported_kwh"] / lead["exported_kwh"] - 1
    return (
        f" ({abs(change):.0%} {'more' if change > 0 else 'less'})" if abs(change) >= 0.005 else " (the same)"
    )


def _hazard(run: Run, totals: Figures, words: str = " It allows {} if only some sites export.") -> str:
    """A warning where sites could do more harm than in the scenarios, without leaving their limits."""
    v_max_pu = totals["worst_case"]["v_max_pu"] or 0
    if round(v_max_pu, 3) <= max(run.conditions.case.study.network.v_max_pu, totals["v_max_pu"] or 0):
        return ""
    volts = totals["worst_case"]["v_max_volts"]
    return words.format(f"{v_max_pu:.3f} pu ({volts:,.0f} V)")


def _broken(totals: Figures) -> str:
    kinds = {
        "voltage violation": totals["voltage_violations"],
        "overloaded interval": totals["thermal_violations"],
        "voltage collapse": totals["unsolved_intervals"],
    }
    return " and ".join(mean_count(value, kind) for kind, value in kinds.items() if value) or "no violations"
