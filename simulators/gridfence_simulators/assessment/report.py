"""Writing an assessment to a folder: `results.json`, the tables and `report.html`."""

import json
from pathlib import Path

from gridfence_edge.planning.tariff_settings import Price, PriceFile
from gridfence_shared.files import write_text
from gridfence_shared.report import chart_style, render
from gridfence_simulators.assessment import charts, wording
from gridfence_simulators.assessment.assessment import Assessment, Run
from gridfence_simulators.assessment.baselines import fixed_limits
from gridfence_simulators.assessment.gallery import SHARES
from gridfence_simulators.assessment.leases import CYCLES
from gridfence_simulators.assessment.outcome import Figures
from gridfence_simulators.assessment.tables import site_rows, write_tables

_LIMITS_SHOWN = 8
_SITES_SHOWN = 60


def write_assessment(assessment: Assessment, folder: Path) -> None:
    write_text(folder / "results.json", json.dumps(assessment.as_json(), indent=2, allow_nan=False) + "\n")
    write_tables(assessment, folder)
    write_text(folder / "report.html", _page(assessment))


def _page(assessment: Assessment) -> str:
    run = assessment.runs[0]
    conditions, lead = run.conditions, wording.leading(run)
    window, zone, finding = conditions.period.window, conditions.case.zone, run.findings[lead]
    sites = sorted(site_rows(run, finding), key=lambda row: row["voltage_rise_percent_per_kw"])
    fixed_kw = fixed_limits(conditions.case, conditions.settings.fixed_kw).rings.real.max(axis=2)
    return render(
        "gridfence_simulators.assessment",
        "assessment.html",
        results=assessment.as_json(),
        study=conditions.case.study,
        settings=conditions.settings,
        lead=lead,
        answer=wording.answer(run),
        duration=wording.duration(run),
        start=window.start.astimezone(zone),
        sunniest=(window.start + conditions.sunniest * window.interval).astimezone(zone),
        middle_site=conditions.case.sites.names[run.gallery.sites[1]],
        is_sampled=conditions.period.is_sampled,
        has_controls=conditions.case.feeder.controls is not None,
        binding=finding.binding[:_LIMITS_SHOWN],
        sites=sites if len(sites) <= _SITES_SHOWN else [],
        fixed_kw=_span(fixed_kw.min(), fixed_kw.max()),
        buy=_price(conditions.settings.tariff.buy),
        sell=_price(conditions.settings.tariff.sell),
        most_pv_kw=_span(conditions.most_pv_kw.min(), conditions.most_pv_kw.max()),
        live_cycles=CYCLES,
        room_by_share={
            name: [level.real.max(axis=1).clip(0).mean() for level in levels]
            for name, levels in run.gallery.by_share.items()
        },
        shares=[f"{share:.0%} take part" for share in SHARES],
        charts=_charts(run),
        labels=wording.LABELS,
        count=wording.count,
        mean_count=wording.mean_count,
        energy=wording.energy,
        violations=wording.violations,
    )


def _charts(run: Run) -> Figures:
    with chart_style():
        drawn: Figures = {"overview": charts.overview(run)}
        drawn["map"], drawn["is_schematic"] = charts.feeder_map(run)
        if list(run.findings) != ["central"]:
            drawn["fairness"] = charts.fairness(run)
        if run.gallery.rings:
            drawn["along"], drawn["over_time"] = charts.along_the_feeder(run), charts.over_time(run)
        if run.gallery.by_share:
            drawn["by_participation"] = charts.by_participation(run)
    return drawn


def _price(price: Price) -> str:
    if isinstance(price, PriceFile):
        return f"the prices in {price.file.name}"
    if isinstance(price, tuple):
        return f"{_span(min(each.price for each in price), max(each.price for each in price))} by time of use"
    return f"{price:g}"


def _span(least: float, most: float) -> str:
    return f"{least:.4g}" if least == most else f"{least:.4g} to {most:.4g}"
