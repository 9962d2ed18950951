"""Each scenario as a picture, and one page that holds them all."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridfence_shared.files import write_text
from gridfence_shared.report import AMBER, BLUE, GREEN, GREY, INK, RED, chart_style, render, svg
from gridfence_simulators.hil.judge import Verdict
from gridfence_simulators.hil.report import firm_kw, limit_kw, state_spans

_SOURCES = (
    ("sun_kw", "Sun", AMBER, ":"),
    ("pv_kw", "PV", AMBER, "-"),
    ("battery_kw", "Battery", GREEN, "-"),
    ("load_kw", "Load", GREY, "-"),
)


def write_page(verdicts: Sequence[Verdict], folder: Path) -> None:
    charts = []
    with chart_style():
        for verdict in verdicts:
            figure = _figure(verdict)
            figure.savefig(folder / f"{verdict.name}.png", dpi=110)
            charts.append(svg(figure, f"Export against its limit over time: {verdict.title}"))
    page = render("gridfence_simulators.hil", "hil.html", runs=list(zip(verdicts, charts, strict=True)))
    write_text(folder / "report.html", page)


def _figure(verdict: Verdict) -> Figure:
    spans = state_spans(verdict.samples)
    has_sources = verdict.samples[0].truth.pv_kw is not None
    leases = [lease for sample in verdict.samples if (lease := sample.allowance.lease)]
    has_bounds = any(lease.v_max_volts or lease.v_min_volts for lease in leases)
    heights = [2.6, *([1.8] if has_sources else []), *([1.4] if has_bounds else []), 0.25 + 0.2 * len(spans)]
    figure = Figure(figsize=(9, sum(heights) + 0.9))
    axes = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    times_s = [sample.t_s for sample in verdict.samples]
    _connection_point(axes[0], verdict, times_s)
    if has_sources:
        for key, label, colour, line in _SOURCES:
            values = [getattr(sample.truth, key) for sample in verdict.samples]
            if any(values):
                axes[1].plot(times_s, values, line, color=colour, label=label)
        axes[1].set(title="Behind the meter", ylabel="kW")
    if has_bounds:
        _voltage(axes[-2], verdict, times_s)
    for each in axes[:-1]:
        if each.lines:
            each.legend(loc="upper left", bbox_to_anchor=(1, 1))
    for row, stretches in enumerate(spans.values()):
        axes[-1].broken_barh(stretches, (row - 0.3, 0.6), color=GREY, linewidth=1, edgecolor=GREY)
    axes[-1].set_yticks(range(len(spans)), list(spans))
    axes[-1].set(
        title="The controller's state", xlabel="Seconds", xlim=(0, times_s[-1]), ylim=(len(spans) - 0.4, -0.6)
    )
    return figure


def _voltage(axes: Axes, verdict: Verdict, times_s: list[float]) -> None:
    axes.plot(
        times_s, [each.truth.v_volts or math.nan for each in verdict.samples], color=BLUE, label="Voltage"
    )
    for key, label in (("v_max_volts", "Lease's bounds"), ("v_min_volts", None)):
        bounds = [getattr(sample.allowance.lease, key, None) or math.nan for sample in verdict.samples]
        axes.plot(times_s, bounds, "--", color=INK, linewidth=1.1, label=label)
    axes.set(title="Voltage at the connection point", ylabel="V")


def _connection_point(axes: Axes, verdict: Verdict, times_s: list[float]) -> None:
    truths = [sample.truth for sample in verdict.samples]
    axes.plot(
        times_s, list(map(limit_kw, verdict.samples)), "--", color=INK, linewidth=1.1, label="Limit", zorder=3
    )
    if any(leased := [sample.allowance.lease is not None for sample in verdict.samples]):
        firm, limit = list(map(firm_kw, verdict.samples)), list(map(limit_kw, verdict.samples))
        axes.fill_between(
            times_s, firm, limit, where=leased, color=BLUE, alpha=0.12, linewidth=0, label="Lease"
        )
    axes.plot(times_s, [truth.p_kw for truth in truths], color=BLUE, label="Export")
    if any(abs(truth.q_kvar) > 0.05 for truth in truths):
        axes.plot(times_s, [truth.q_kvar for truth in truths], color=GREEN, label="Reactive (kvar)")
    if all(len(truth.phases_kw) > 1 for truth in truths):
        axes.plot(times_s, [max(truth.phases_kw) for truth in truths], color=AMBER, label="Highest phase")
    for number, excursion in enumerate(verdict.excursions):
        label = None if number else "Excursion"
        axes.axvspan(excursion.start_s, excursion.end_s, color=RED, alpha=0.2, linewidth=0, label=label)
    axes.set(title=f"{verdict.name}: {'pass' if verdict.passed else 'FAIL'}", ylabel="kW")
