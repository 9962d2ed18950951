"""Self-contained HTML reports of sizes and of plans."""

from collections.abc import Sequence
from datetime import tzinfo

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from gridfence_edge.planning.appraisal import Appraisal
from gridfence_edge.planning.tables import PLAN_HEADINGS, plan_rows, sizing_rows
from gridfence_edge.policy import Plan
from gridfence_shared.messages import Schedule
from gridfence_shared.report import AMBER, BLUE, GREEN, GREY, INK, RED, chart_style, render, svg

_PACKAGE = "gridfence_edge.planning"
_CURVES = {"pv_kw": ("Cost against PV", "PV (kW)"), "battery_kwh": ("Cost against battery", "Battery (kWh)")}


def sizing_report(appraisals: Sequence[Appraisal]) -> str:
    with chart_style():
        sites = [
            (each, _mean_day_chart(each), _cost_chart(each) if each.curves else None) for each in appraisals
        ]
    return render(_PACKAGE, "size.html", sites=sites, rows=sizing_rows)


def plan_report(plan: Plan, schedule: Schedule, zone: tzinfo) -> str:
    with chart_style():
        chart = _plan_chart(plan, schedule, zone)
    return render(
        _PACKAGE, "plan.html", plan=plan, zone=zone, chart=chart, headings=PLAN_HEADINGS, rows=plan_rows(plan)
    )


def _mean_day_chart(appraisal: Appraisal) -> Markup:
    day, figure = appraisal.mean_day, Figure()
    axes = figure.subplots()
    used_kw = day.solar_kw - day.curtailed_kw
    axes.fill_between(day.hour, used_kw, color=AMBER, alpha=0.35, linewidth=0, label="Solar used")
    axes.fill_between(
        day.hour, used_kw, day.solar_kw, color=RED, alpha=0.5, linewidth=0, label="Solar curtailed"
    )
    axes.plot(day.hour, day.demand_kw, color=INK, label="Demand")
    if appraisal.sizes.battery_kwh:
        axes.plot(day.hour, day.battery_kw, color=GREEN, label="Battery (discharge +)")
    axes.plot(day.hour, day.p_kw, color=BLUE, label="Grid (export +)")
    axes.set(xlabel="Hour of the day", ylabel="kW", xlim=(0, 24), xticks=range(0, 25, 3))
    figure.legend(loc="outside upper center", ncols=5)
    return svg(figure, "Mean demand, solar, battery and grid power through the day")


def _cost_chart(appraisal: Appraisal) -> Markup:
    figure = Figure()
    panels = figure.subplots(1, len(_CURVES), sharey=True)
    for axes, (name, (title, label)) in zip(panels, _CURVES.items(), strict=True):
        axes.plot(*zip(*appraisal.curves[name], strict=True), color=BLUE)
        axes.plot(getattr(appraisal.sizes, name), appraisal.annual_cost, "o", color=RED, label="Chosen")
        axes.set(title=title, xlabel=label)
    panels[0].set_ylabel("Annual cost")
    panels[0].legend()
    return svg(figure, "Annual cost against the size of PV, and of the battery")


def _plan_chart(plan: Plan, schedule: Schedule, zone: tzinfo) -> Markup:
    figure = Figure(figsize=(9, 6.4))
    site, grid, store = figure.subplots(3, sharex=True, height_ratios=(3, 3, 2))
    intervals = plan.intervals
    times = date2num([edge for each in intervals for edge in (each.start, each.end)])  # type: ignore[no-untyped-call]

    def line(axes: Axes, values: Sequence[float], colour: str, label: str, style: str = "-") -> None:
        axes.plot(times, np.repeat(values, 2), style, color=colour, label=label)

    for name, scale, colour, label in (
        ("pv_per_kw", plan.pv_kw, AMBER, "Sun"),
        ("demand_kw", 1.0, INK, "Demand"),
    ):
        expected = scale * np.array([getattr(each.forecast, name) for each in intervals])
        bounds = expected[:, None] + scale * np.array([getattr(each.box, name) for each in intervals])
        line(site, expected.tolist(), colour, label)
        site.fill_between(times, *np.repeat(bounds, 2, axis=0).T, color=colour, alpha=0.15, linewidth=0)
    envelopes = [schedule.envelope_at(each.start) for each in intervals]
    line(
        grid,
        [each.polygon.p_range_kw[1] if each else np.nan for each in envelopes],
        GREY,
        "Export limit",
        "--",
    )
    line(grid, [each.p_kw for each in intervals], BLUE, "Grid (export +)")
    line(grid, [each.policy.at(0, 0).battery_kw for each in intervals], GREEN, "Battery (discharge +)")
    line(grid, [each.policy.curtail_kw[0] for each in intervals], RED, "Curtailed")
    store.plot(
        [times[0], *times[1::2]], [plan.initial_kwh, *(each.stored_kwh for each in intervals)], color=GREEN
    )
    site.set(title="Forecast and its box", ylabel="kW")
    grid.set(title="Power, if the forecast comes true", ylabel="kW")
    store.set(title="Stored energy", ylabel="kWh", ylim=(0, None), xlim=(times[0], times[-1]))
    for axes in (site, grid):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    locator = AutoDateLocator(tz=zone)  # type: ignore[no-untyped-call]
    store.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, tz=zone))  # type: ignore[no-untyped-call]
    return svg(figure, "The forecast, planned power and stored energy over the plan")
