"""Which of a meter's channels make up each flow, so that nothing is counted twice."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridfence_shared.meters import vocabulary
from gridfence_shared.meters.channel import Channel
from gridfence_shared.meters.source import Source, listed
from gridfence_shared.meters.vocabulary import Role, is_export_positive, is_part, says, stem

Flows = dict[Role, list[Channel]]

_SUM_TOLERANCE = 0.03  # Parts and their total are rounded separately.


def flow_channels(channels: Sequence[Channel], source: Source) -> list[Channel]:
    """The channels that may be flows of active power, without totals of the others or second copies."""
    flows = [c for c in channels if (c.is_of("active") or c.unit is None) and c.role != Role.OTHER]
    if stated := {channel.role for channel in flows if channel.unit}:
        # A direction that only lacks its unit is asked about, and not dropped.
        lacking = set() if Role.NET in stated else {Role.IMPORT, Role.EXPORT} - stated
        flows = [channel for channel in flows if channel.unit or channel.role in lacking]
    flows = _place_unnamed(flows, source)
    kept = []
    for role in dict.fromkeys(channel.role for channel in flows):
        alike = [channel for channel in flows if channel.role == role]
        best = max(map(_merit, alike))
        kept += _as_import_and_export(_without_total([c for c in alike if _merit(c) == best or not role]))
    return kept


def is_one_point(channels: Sequence[Channel]) -> bool:
    """Whether channels of the same role are all parts of one flow, and not different homes."""
    roles = {channel.role for channel in channels} - {Role.CONTROLLED}
    return all(_are_parts([channel for channel in channels if channel.role == role]) for role in roles)


def is_namesake(channel: Channel) -> bool:
    """Whether the file has another series of the same name, with other values."""
    return _plain_name(channel) != channel.name


def sort_flows(channels: Sequence[Channel], source: Source) -> Flows:
    """The channels of one connection point by role. Those of `Role.NET` count import as positive."""
    flows: Flows = {}
    for channel in channels:
        channel = _oriented(channel, alone=len({each.role for each in channels}) == 1, source=source)
        flows.setdefault(channel.role or Role.NET, []).append(channel)
    if controlled := flows.pop(Role.CONTROLLED, None):
        flows.setdefault(Role.IMPORT if Role.IMPORT in flows else Role.DEMAND, []).extend(controlled)
    if Role.IMPORT in flows and Role.EXPORT in flows:
        flows.pop(Role.NET, None)
    elif Role.NET in flows:
        flows = {role: parts for role, parts in flows.items() if role not in (Role.IMPORT, Role.EXPORT)}
    return flows


def reactive_channels(channels: Sequence[Channel], source: Source) -> list[Channel]:
    """The channels whose sum is reactive power, with export positive."""
    reactive = [channel for channel in channels if channel.is_of("reactive") and channel.role != Role.OTHER]
    directed = [channel for channel in reactive if channel.role in (Role.IMPORT, Role.EXPORT)]
    chosen = _without_total(directed) if directed else reactive if len(reactive) == 1 else []
    return [c if _counts_export(c, source) else replace(c, means=-c.means) for c in chosen]


def _merit(channel: Channel) -> int:
    """Of several records of one flow, interval energy is best. Power is often only a spot value."""
    return 2 - channel.cumulative if channel.unit and channel.unit.energy else 0


def _place_unnamed(flows: list[Channel], source: Source) -> list[Channel]:
    """Deal with channels whose names give no direction, where others' do."""
    unnamed = [channel for channel in flows if channel.role is None]
    roles = {channel.role for channel in flows} - {None, Role.SOLAR}
    if not unnamed or not roles:
        return flows
    names = listed(channel.name for channel in unnamed)
    if roles == {Role.EXPORT} and all(channel.means.min() >= 0 for channel in unnamed):
        source.note(f"Beside export, {names} is taken as import.")
        return [channel if channel.role else replace(channel, role=Role.IMPORT) for channel in flows]
    if unnamed[0].unit:
        source.note(f"Not counted: {names}. To count a series, put import or export in its name.")
    return [channel for channel in flows if channel.role]


def _counts_export(channel: Channel, source: Source) -> bool:
    if channel.role in (Role.IMPORT, Role.EXPORT):
        return channel.role == Role.EXPORT
    if source.options.positive:
        return source.options.positive == "export"
    return is_export_positive(channel.name)


def _oriented(channel: Channel, alone: bool, source: Source) -> Channel:
    """The channel with the sign that its role calls for."""
    signed = channel.means.min() < 0
    if channel.role not in (None, Role.NET) and not (alone and source.options.positive):
        reversed_sign = channel.role in (Role.EXPORT, Role.SOLAR) and signed and channel.means.max() <= 0
        return replace(channel, means=-channel.means) if reversed_sign else channel
    exports = _counts_export(replace(channel, role=Role.NET), source)
    way, other = (Role.EXPORT, Role.IMPORT) if exports else (Role.IMPORT, Role.EXPORT)
    if not source.options.positive:
        if channel.role is None and signed:
            cause = f"{listed([channel.name])} has negative values, and does not say which way is positive"
            raise source.ambiguity(cause, "positive", way, other)
        source.assume(f"Positive values are taken as {way}.", "positive", other)
    if channel.role != Role.NET and not signed:
        return replace(channel, role=way)
    return replace(channel, role=Role.NET, means=-channel.means if exports else channel.means)


def _plain_name(channel: Channel) -> str:
    return re.sub(r" #\d+$", "", channel.name)


def _are_parts(channels: Sequence[Channel]) -> bool:
    if len(channels) > 1 and any(map(is_namesake, channels)):
        return False
    if len(channels) == 1 or all(is_part(channel.name) and channel.role for channel in channels):
        return len({stem(channel.name) for channel in channels}) == 1 or channels[0].role != Role.DEMAND
    if len({stem(channel.name) for channel in channels}) == 1:
        return True
    # Tariffs under any names show themselves by taking turns.
    starts_s = np.concatenate([channel.starts_s for channel in channels])
    return channels[0].role is not None and len(np.unique(starts_s)) == len(starts_s)


def _without_total(channels: list[Channel]) -> list[Channel]:
    """Drop a channel that is the sum of the rest. A stated total that is not their sum replaces them."""
    totals = [
        channel for channel in channels if says(vocabulary.TOTAL, channel.name) and not is_part(channel.name)
    ]
    one_stem = len({stem(_plain_name(channel)) for channel in channels}) == 1
    for whole in totals or [channel for channel in channels if one_stem and not is_part(channel.name)]:
        parts = [channel for channel in channels if channel is not whole]
        if parts and _sums_to(parts, whole):
            return parts
    return totals[:1] if one_stem and totals else channels


def _sums_to(parts: Sequence[Channel], whole: Channel) -> bool:
    total = np.zeros(len(whole.means))
    for part in parts:
        _, at, own = np.intersect1d(whole.starts_s, part.starts_s, assume_unique=True, return_indices=True)
        total[at] += part.means[own]
    return bool(np.abs(total - whole.means).sum() <= _SUM_TOLERANCE * np.abs(whole.means).sum())


def _as_import_and_export(channels: list[Channel]) -> list[Channel]:
    """Two series under one name, one never negative and one never positive, are the two directions."""
    if len(channels) != 2 or _plain_name(channels[0]) != _plain_name(channels[1]):
        return channels
    drawn, fed = sorted(channels, key=lambda channel: -channel.means.sum())
    if drawn.means.min() < 0 or fed.means.max() > 0:
        return channels
    return [replace(drawn, role=Role.IMPORT), replace(fed, role=Role.EXPORT)]
