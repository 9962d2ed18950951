"""The entry points: a file as a table of series, or as meters."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gridfence_shared.config import did_you_mean
from gridfence_shared.meters.channel import Channel, merge
from gridfence_shared.meters.flows import assemble
from gridfence_shared.meters.grid import tabulate
from gridfence_shared.meters.meter import Meter
from gridfence_shared.meters.nem12 import Nem12, separator_if_nem12
from gridfence_shared.meters.options import MeterOptions
from gridfence_shared.meters.roles import flow_channels, is_namesake, is_one_point
from gridfence_shared.meters.sheet import read_blocks
from gridfence_shared.meters.source import Source, listed
from gridfence_shared.meters.table import Table
from gridfence_shared.meters.tabular import read_channels
from gridfence_shared.meters.unpack import read_texts
from gridfence_shared.meters.vocabulary import Role, unit_of
from gridfence_shared.text import printable

_EXPECTED = "Give a NEM12 file, or a CSV table with a date and time and a value in each row."


def read_table(path: Path, options: MeterOptions | None = None, *, keys: str = "") -> Table:
    """Every series of a file on one grid. Power and energy become mean kW, and prices become per kWh.

    Columns that state no unit stay as they are. A meter's channels become one column: its demand.
    `keys` is the prefix with which a refusal names the TOML key that would settle it.
    """
    source = Source(path, options or MeterOptions(), keys)
    columns: dict[str, Channel] = {}
    for meter, channels in _select(_read(source), source).items():
        metered = _is_metered(channels)
        flows = [flow for flow in flow_channels(channels, source) if flow.unit] if metered else []
        if flows and is_one_point(flows):
            channels = [_demand(assemble(meter, flows, channels, source), source)]
        for channel in channels:
            columns[meter if meter and len(channels) == 1 else f"{meter} {channel.name}".strip()] = channel
    return tabulate(columns, source)


def read_meters(path: Path, options: MeterOptions | None = None, *, keys: str = "") -> list[Meter]:
    """Every connection point of a file: one for each NMI or other identifier, or each column of homes."""
    source = Source(path, options or MeterOptions(), keys)
    everything = _read(source)
    meters = []
    for name, channels in _select(everything, source).items():
        flows = flow_channels(channels, source)
        if source.options.column and len(channels) == 1:
            channels = flows = [_chosen_flow(channels[0], len(everything), source)]
        if unitless := [flow.name for flow in flows if flow.unit is None]:
            cause = f"the unit of {listed(unitless)} is not stated"
            raise source.ambiguity(cause, "unit", "kWh", "kW", "Wh", "W")
        if is_one_point(flows):
            meters += [assemble(name, flows, channels, source)] if flows else []
        elif not name and len({flow.role for flow in flows}) == 1 and not any(map(is_namesake, flows)):
            meters += [assemble(flow.name, [flow], [flow], source) for flow in flows]
        else:
            cause = f"it is not clear how {listed(flow.name for flow in flows)} make up one connection"
            raise source.ambiguity(cause, "column", flows[0].name)
    if not meters:
        names = listed(channel.name for channel in everything)
        cause = f"none of {names} is import or export of active power"
        raise source.ambiguity(cause, "column", everything[0].name)
    return meters


def read_meter(path: Path, options: MeterOptions | None = None, *, keys: str = "") -> Meter:
    """The one connection point of a file. The `meter` or `column` option picks it from several."""
    first, *others = read_meters(path, options, keys=keys)
    if others:
        option = "column" if first.name == first.channels[0].name else "meter"
        cause = f"it holds several meters: {listed(meter.name for meter in (first, *others))}"
        raise Source(path, MeterOptions(), keys).ambiguity(cause, option, first.name)
    return first


def _read(source: Source) -> list[Channel]:
    nem12 = Nem12()
    channels: list[Channel] = []
    for member, text in read_texts(source):
        if separator := separator_if_nem12(text):
            nem12.read(text, separator, member)
            continue
        found = [channel for block in read_blocks(text, member) for channel in read_channels(block, member)]
        channels += found
        if not found and member.member:
            source.note(f"{member.member!r} holds no readings, and was left out.")
        elif not found and not text.strip():
            raise source.fault("the file is empty", _EXPECTED)
    channels = merge([*channels, *nem12.channels(source)])
    if not channels:
        raise source.fault("no dated readings were found", _EXPECTED)
    return channels


def _select(channels: Sequence[Channel], source: Source) -> dict[str, list[Channel]]:
    """The channels that the options ask for, by meter. Either option may name a meter or a column."""
    for option, wanted in (("meter", source.options.meter), ("column", source.options.column)):
        if wanted is not None:
            channels = _named(channels, option, wanted, source)
    by_meter: dict[str, list[Channel]] = {}
    for channel in channels:
        by_meter.setdefault(channel.meter, []).append(channel)
    return by_meter


def _named(channels: Sequence[Channel], option: str, wanted: str, source: Source) -> list[Channel]:
    name = wanted.strip().lower()
    of_meter = [channel for channel in channels if channel.meter.lower() == name]
    if chosen := of_meter or [channel for channel in channels if channel.name.lower() == name]:
        return chosen
    known = (each.meter if option == "meter" and each.meter else each.name for each in channels)
    mend = did_you_mean(name, list(dict.fromkeys(printable(each.lower()) for each in known)))
    raise source.fault(f"there is no {option} {wanted!r}", mend)


def _is_metered(channels: Sequence[Channel]) -> bool:
    """Whether these are the channels of a meter, and not homes of which some happen to be named B1 or E1."""
    roles = {channel.role for channel in channels if channel.is_of("active")}
    return len(channels) > 1 and Role.IMPORT in roles and (None not in roles or bool(channels[0].meter))


def _chosen_flow(channel: Channel, series_in_file: int, source: Source) -> Channel:
    """A column that the user picked is a flow, whatever its name. In a wide table it is mean kW by custom."""
    if channel.unit and not channel.is_of("active"):
        raise source.fault(f"{listed([channel.name])} is not active power or energy", "Pick another column.")
    if channel.unit is None and series_in_file > 1:
        source.assume(f"{listed([channel.name])} states no unit, and is taken as mean kW.", "unit", "kWh")
        channel = replace(channel, unit=unit_of("kW"))
    return replace(channel, role=None) if channel.role == Role.OTHER else channel


def _demand(meter: Meter, source: Source) -> Channel:
    table = meter.table
    for note in table.notes:
        source.note(note if note in source.notes or not meter.name else f"{listed([meter.name])}: {note}")
    interval_s = table.interval.total_seconds()
    estimated = meter.estimated | table.filled[:, 0]
    arrays = (table.starts_s, table.starts_s + interval_s, meter.demand_kw, estimated)
    return Channel(meter.name, "demand_kw", Role.DEMAND, unit_of("kW"), *arrays, interval_s)
