"""The report's charts. Each gives an inline image."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gridfence_central.network.arrays import Complexes
from gridfence_central.web.schematic import lay_out
from gridfence_shared.report import AMBER, BLUE, GREEN, GREY, INK, PALETTE, RED, svg
from gridfence_simulators.assessment.assessment import Run
from gridfence_simulators.assessment.gallery import SHARES
from gridfence_simulators.assessment.settings import Approach
from gridfence_simulators.assessment.wording import LABELS, count, leading

_UNCROWDED_SITES = 25
_BLUES = ("#9cc5e6", "#5b9fd4", BLUE, "#0d3a63")


def overview(run: Run) -> Markup:
    names, figure = list(run.findings), Figure(figsize=(9, 0.9 + 0.3 * len(run.findings)))
    columns = {
        "PV installed, kW": "installed_pv_kw",
        "Exported, kWh": "exported_kwh",
        "Voltage violations": "voltage_violations",
        "Overloaded intervals": "thermal_violations",
    }
    for axes, (title, key) in zip(figure.subplots(1, 4, sharey=True), columns.items(), strict=True):
        values = [run.findings[name].totals[key] for name in names]
        usual = RED if key.endswith("violations") else GREY
        bars = axes.barh(
            [LABELS[name] for name in names],
            values,
            0.65,
            color=[BLUE if name == leading(run) else usual for name in names],
        )
        axes.bar_label(bars, [count(value) for value in values], padding=3)
        axes.set(title=title, xticks=[], xlim=(0, 1.45 * max(values) or 1), ylim=(len(names) - 0.5, -0.5))
        axes.grid(False)
        axes.tick_params(length=0)
        axes.spines["bottom"].set_visible(False)
    return svg(figure, "PV installed, energy exported and violations under each approach")


def feeder_map(run: Run) -> tuple[Markup, bool]:
    """Hosting capacity by site, and whether the layout is only a schematic."""
    case, finding = run.conditions.case, run.findings[leading(run)]
    feeder, place = case.feeder, {bus.name: index for index, bus in enumerate(case.feeder.buses)}
    links = [(place[branch.from_bus], place[branch.to_bus]) for branch in feeder.branches]
    given = [None if bus.x is None or bus.y is None else (bus.x, bus.y) for bus in feeder.buses]
    positions, is_schematic = lay_out(given, links)
    at = np.array(positions, float)
    customers = at[[place[bus] for bus in feeder.customer_buses]]
    sites, pv_kw = customers[[own[0] for own in case.sites.customers]], finding.by_site["installed_pv_kw"]
    figure = Figure(figsize=(9, 5.2))
    axes = figure.subplots()
    axes.add_collection(
        LineCollection(list(at[np.array(links, int).reshape(-1, 2)]), colors="#b5c0ca", linewidths=1)
    )
    axes.scatter(at[0, 0], at[0, 1], marker="s", s=50, color=INK, label="Source", zorder=3)
    if len(others := np.delete(customers, case.sites.members, axis=0)):
        axes.scatter(others[:, 0], others[:, 1], s=10, color=GREY, label="Other customers", zorder=2)
    order, top_kw = np.argsort(-pv_kw, kind="stable"), pv_kw.max() or 1.0
    size = (40 + 260 * pv_kw[order] / top_kw) * min(_UNCROWDED_SITES / len(pv_kw), 1)
    dots = axes.scatter(
        sites[order, 0],
        sites[order, 1],
        size,
        pv_kw[order],
        cmap="YlGnBu",
        vmin=0,
        vmax=top_kw,
        edgecolors=INK,
        linewidths=0.5,
        zorder=4,
    )
    for site in np.unique(run.gallery.sites):
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.8}
        axes.annotate(
            case.sites.names[site],
            sites[site],
            (0, 13),
            ha="center",
            textcoords="offset points",
            bbox=box,
            zorder=5,
        )
    figure.colorbar(dots, ax=axes, shrink=0.7, label="PV installed, kW")
    figure.legend(loc="outside lower left", ncols=2)
    axes.set_aspect("auto" if is_schematic else "equal", adjustable="datalim")
    axes.set_axis_off()
    return svg(figure, "The feeder, with each site sized and coloured by the PV that it hosts"), is_schematic


def fairness(run: Run) -> Markup:
    figure = Figure()
    by_distance, ranked = figure.subplots(1, 2, sharey=True)
    others = iter(colour for colour in PALETTE if colour != BLUE)
    for name, finding in run.findings.items():
        if (room_kw := finding.by_site.get("mean_export_room_kw")) is None:
            continue
        colour, leads = (BLUE, True) if name == leading(run) else (next(others), False)
        style = {"color": colour, "zorder": 2 + leads, "alpha": 1 if leads else 0.65}
        by_distance.scatter(run.rise, room_kw, 26 if leads else 12, linewidths=0, **style)
        dashes = "--" if name == "paper-inverse-sensitivity" else "-"  # It often lies on top of the other.
        edges = np.linspace(0, 100, len(room_kw) + 1)
        ranked.stairs(
            np.sort(room_kw),
            edges,
            baseline=None,
            label=LABELS[name],
            linestyle=dashes,
            linewidth=1.3 + leads,
            **style,
        )
    by_distance.set(
        title="By electrical distance",
        xlabel="Rise in the site's own voltage, % per kW",
        ylabel="Mean export room, kW",
    )
    by_distance.xaxis.set_major_locator(MaxNLocator(5))
    ranked.set(title="From the least served to the best", xlabel="Share of sites, %")
    figure.legend(loc="outside lower center", ncols=3)
    return svg(figure, "Each site's mean export room, by distance and in rank order")


def along_the_feeder(run: Run) -> Markup:
    gallery, names = run.gallery, run.conditions.case.sites.names
    noon = int(np.searchsorted(gallery.intervals, run.conditions.sunniest))
    places = ("Nearest", "Middle", "Farthest")
    labels = [f"{place}: {names[site]}" for place, site in zip(places, gallery.sites, strict=True)]
    rings = {name: list(each[noon, gallery.sites]) for name, each in gallery.rings.items()}
    return _polygons(rings, labels, (BLUE, GREEN, AMBER), "Envelopes of three sites along the feeder")


def over_time(run: Run) -> Markup:
    gallery, window, zone = run.gallery, run.conditions.period.window, run.conditions.case.zone
    labels = [
        f"{(window.start + int(each) * window.interval).astimezone(zone):%H:%M}" for each in gallery.intervals
    ]
    rings = {name: list(each[:, gallery.sites[1]]) for name, each in gallery.rings.items()}
    return _polygons(rings, labels, (BLUE, AMBER, GREEN), "One site's envelopes at three times of day")


def by_participation(run: Run) -> Markup:
    rings = {name: [level[0] for level in levels] for name, levels in run.gallery.by_share.items()}
    labels = [f"{share:.0%} take part" for share in SHARES]
    return _polygons(rings, labels, _BLUES, "One site's envelope at four levels of participation")


def _polygons(
    rings: dict[Approach, list[Complexes]], labels: Sequence[str], colours: Sequence[str], description: str
) -> Markup:
    """A panel for each approach, on common axes."""
    figure = Figure(figsize=(9, 3.1))
    panels = figure.subplots(1, len(rings), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (name, own) in zip(panels, rings.items(), strict=True):
        axes.set(title=LABELS[name], xlabel="Export, kW")
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.axvline(0, color=GREY, linewidth=0.8)
        for order, (ring, label, colour) in enumerate(zip(own, labels, colours, strict=False)):
            _outline(axes, ring, colour, label if axes is panels[0] else "", 11 - 2.5 * order)
    panels[0].set_ylabel("Reactive injection, kvar")
    figure.legend(loc="outside lower center", ncols=len(labels))
    return svg(figure, description)


def _outline(axes: Axes, ring: Complexes, colour: str, label: str, dot_size: float) -> None:
    closed = np.append(ring, ring[0])
    axes.fill(closed.real, closed.imag, color=colour, alpha=0.13, linewidth=0)
    axes.plot(closed.real, closed.imag, color=colour, label=label)
    if np.abs(ring - ring[0]).max() < 0.05 * np.abs(ring).max() + 1e-3:  # It would be too small to see.
        axes.plot(ring.real[0], ring.imag[0], "o", color=colour, markersize=dot_size)
