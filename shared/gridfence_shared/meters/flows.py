"""From a connection point's channels to its import and export."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from gridfence_shared.meters.channel import Channel
from gridfence_shared.meters.grid import Grid, fill, grid_for, note_gaps, place
from gridfence_shared.meters.meter import ChannelUse, Meter
from gridfence_shared.meters.roles import Flows, reactive_channels, sort_flows
from gridfence_shared.meters.source import Source
from gridfence_shared.meters.table import DAY_S, HOUR_S, Flags, Floats
from gridfence_shared.meters.vocabulary import Role
from gridfence_shared.meters.zones import wall_text
from gridfence_shared.text import counted

_GRID_ROLES = (Role.IMPORT, Role.EXPORT, Role.NET)
_WILD_KW = 100
_WILD_RATIO = 200


@dataclass(frozen=True, eq=False)
class _Flow:
    """`kw` has two rows: the series with its gaps filled, and the same with only what was measured."""

    kw: Floats
    absent: Flags
    spread: Flags
    estimated: Flags

    @property
    def filled(self) -> Flags:
        return self.absent | self.spread


def assemble(name: str, flows: Sequence[Channel], channels: Sequence[Channel], source: Source) -> Meter:
    """The meter made of `flows`, and of any reactive power among all its `channels`."""
    source = replace(source, notes=list(source.notes))
    by_role, reactive = sort_flows(flows, source), reactive_channels(channels, source)
    grid = grid_for([*chain(*by_role.values()), *reactive], source)
    sums = _as_metered({role: _sum(parts, grid) for role, parts in by_role.items()}, source)
    both_ways = Role.NET in sums or {Role.IMPORT, Role.EXPORT} <= sums.keys()
    basis = _add([flow for role, flow in sums.items() if role in _GRID_ROLES or not both_ways])
    import_kw, export_kw = _directions({role: flow.kw for role, flow in sums.items()}, source)
    series = {"import_kw": replace(basis, kw=import_kw), "export_kw": replace(basis, kw=export_kw)}
    series |= {f"{role}_kw": sums[role] for role in (Role.SOLAR, Role.DEMAND) if role in sums}
    if reactive:
        directions = dict.fromkeys(channel.role for channel in reactive)
        series["q_kvar"] = _add([_sum([c for c in reactive if c.role == way], grid) for way in directions])
    _note_quality({str(role): flow for role, flow in sums.items()}, basis.estimated, grid, source)
    whole_kw = {column: flow.kw[0] for column, flow in series.items()}
    table = grid.table(whole_kw, [flow.filled for flow in series.values()], source)
    import_kwh, export_kwh = (float(kw[1].sum()) * grid.interval_s / HOUR_S for kw in (import_kw, export_kw))
    return Meter(name, table, import_kwh, export_kwh, basis.estimated, _uses(channels, by_role, reactive))


def _sum(parts: Sequence[Channel], grid: Grid) -> _Flow:
    """The sum of a flow's parts, which may run side by side or take turns, as tariff registers do."""
    placed = [place(part, grid) for part in parts]
    means = np.array([each.means for each in placed])
    read = ~np.isnan(means)
    any_read = read.any(axis=0)
    if np.sum(read.sum(axis=0) > 1) <= 0.01 * any_read.sum():
        means = np.where(any_read, np.nansum(means, axis=0), np.nan)[None]
    else:
        means[np.array([_out_of_service(row, grid) for row in read]) & any_read] = 0
    whole_kw = np.sum([fill(row, grid.interval_s) for row in means], axis=0)
    measured_kw = np.sum([each.measured for each in placed], axis=0)
    spread, estimated = np.any(np.array([(each.spread, each.estimated) for each in placed]), axis=0)
    return _Flow(np.array([whole_kw, measured_kw]), np.isnan(means).any(axis=0), spread, estimated)


def _out_of_service(read: Flags, grid: Grid) -> Flags:
    """The time before a part was fitted and after it was removed. Less than a day of that is a gap."""
    spans = ~np.logical_or.accumulate(read), ~np.logical_or.accumulate(read[::-1])[::-1]
    before, after = (span & (span.sum() * grid.interval_s >= DAY_S) for span in spans)
    return np.asarray(before | after)


def _add(flows: Sequence[_Flow]) -> _Flow:
    flags = np.array([(flow.absent, flow.spread, flow.estimated) for flow in flows])
    absent, spread, estimated = np.any(flags, axis=0)
    return _Flow(np.sum([flow.kw for flow in flows], axis=0), absent, spread, estimated)


def _as_metered(sums: dict[Role, _Flow], source: Source) -> dict[Role, _Flow]:
    """Retailers call import consumption and export generation. Rename them where that is what they are."""
    if sums.keys() == {Role.DEMAND, Role.EXPORT}:
        return {Role.IMPORT: sums[Role.DEMAND], Role.EXPORT: sums[Role.EXPORT]}
    if sums.keys() == {Role.DEMAND, Role.SOLAR}:
        demand, solar = sums[Role.DEMAND], sums[Role.SOLAR]
        generating = (solar.kw[1] > 0) & ~demand.absent
        if generating.any() and np.mean(demand.kw[1][generating] == 0) > 0.2:
            source.note("Consumption stops while there is generation, so they are read as import and export.")
            return {Role.IMPORT: demand, Role.EXPORT: solar}
    return sums


def _directions(kw: dict[Role, Floats], source: Source) -> tuple[Floats, Floats]:
    """Import and export. A negative value of either counts towards the other."""
    zero = np.zeros_like(next(iter(kw.values())))
    balance = kw.get(Role.DEMAND, zero) - kw.get(Role.SOLAR, zero)
    drawn, fed = kw.get(Role.NET, kw.get(Role.IMPORT)), kw.get(Role.EXPORT)
    gross = Role.DEMAND in kw and Role.SOLAR in kw
    if drawn is None and fed is None:
        drawn = balance
        if Role.SOLAR in kw:
            source.note("Import and export are worked out from consumption less generation in each interval.")
    elif gross and drawn is None and fed is not None:
        drawn = np.maximum(balance + fed, 0)
    elif gross and fed is None and Role.IMPORT in kw:
        fed = np.maximum(kw[Role.IMPORT] - balance, 0)
    drawn, fed = zero if drawn is None else drawn, zero if fed is None else fed
    return np.maximum(drawn, 0) + np.maximum(-fed, 0), np.maximum(fed, 0) + np.maximum(-drawn, 0)


def _note_quality(flows: dict[str, _Flow], estimated: Flags, grid: Grid, source: Source) -> None:
    absent = {name: flow.absent for name, flow in flows.items()}
    note_gaps(absent, {name: flow.spread for name, flow in flows.items()}, grid, source)
    for name, flow in flows.items():
        _note_wild_readings(name, flow.kw[0], grid, source)
    if estimated.any():
        source.note(
            f"The file marks {counted(int(estimated.sum()), 'interval')} as estimated or substituted."
        )


def _note_wild_readings(name: str, kw: Floats, grid: Grid, source: Source) -> None:
    """Loggers write codes such as -9999 or 65535 where they have no reading."""
    size_kw = np.abs(kw)
    if not size_kw.max() > _WILD_KW:
        return
    wild = size_kw > max(_WILD_KW, _WILD_RATIO * np.quantile(size_kw[size_kw > 0], 0.9, method="lower"))
    if wild.any():
        first = int(wild.argmax())
        source.note(
            f"{name!r}: over {_WILD_RATIO} times its usual size in {counted(int(wild.sum()), 'interval')}, "
            f"first {kw[first]:g} kW at {wall_text(grid.edges_s[first])} UTC. That is counted as it stands: "
            "if it is a code for no reading, empty the cell."
        )


def _uses(channels: Sequence[Channel], by_role: Flows, reactive: Sequence[Channel]) -> tuple[ChannelUse, ...]:
    roles = {channel.name: str(role) for role, parts in by_role.items() for channel in parts}
    for channel in reactive:
        roles[channel.name] = (
            f"reactive {channel.role}" if channel.role in (Role.IMPORT, Role.EXPORT) else "reactive"
        )
    return tuple(
        ChannelUse(c.name, c.unit.symbol if c.unit else None, c.cumulative, roles.get(c.name))
        for c in channels
    )
