"""One series as a file gives it, before it is put on a grid."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from gridfence_shared.meters.table import Flags, Floats
from gridfence_shared.meters.vocabulary import Role, Unit

_MOST_REVISED = 0.25


@dataclass(frozen=True, eq=False)
class Channel:
    """Means over ordered intervals that do not overlap, in kW or kvar if `unit` is of that kind.

    `estimated` marks what the file itself calls an estimate. A second series of one name gets ` #2`.
    """

    meter: str
    name: str
    role: Role | None
    unit: Unit | None
    starts_s: Floats
    ends_s: Floats
    means: Floats
    estimated: Flags
    interval_s: float
    cumulative: bool = False

    def is_of(self, quantity: str) -> bool:
        return self.unit is not None and self.unit.quantity == quantity


def merge(channels: Iterable[Channel]) -> list[Channel]:
    """Join the pieces of each series. Pieces that tell different stories of the same time stay apart."""
    merged: dict[tuple[str, str], list[Channel]] = {}
    for channel in channels:
        namesakes = merged.setdefault((channel.meter.lower(), channel.name.lower()), [])
        for index, earlier in enumerate(namesakes):
            if _agree(earlier, channel):
                namesakes[index] = _joined(earlier, channel)
                break
        else:
            name = f"{channel.name} #{len(namesakes) + 1}" if namesakes else channel.name
            namesakes.append(replace(channel, name=name))
    return [channel for namesakes in merged.values() for channel in namesakes]


def _agree(first: Channel, second: Channel) -> bool:
    if (first.unit and first.unit.quantity) != (second.unit and second.unit.quantity):
        return False
    _, left, right = np.intersect1d(first.starts_s, second.starts_s, assume_unique=True, return_indices=True)
    differing = np.sum(~np.isclose(first.means[left], second.means[right]))
    busy = np.sum((first.means[left] != 0) | (second.means[right] != 0))
    whole = len(left) > len(second.means) / 2
    return not whole or bool(differing <= _MOST_REVISED * busy)


def _joined(earlier: Channel, later: Channel) -> Channel:
    """Both pieces as one. Where they overlap, the later stands."""
    overlaps = np.searchsorted(later.starts_s, earlier.ends_s) > np.searchsorted(
        later.ends_s, earlier.starts_s, side="right"
    )
    order = np.argsort(np.concatenate([earlier.starts_s[~overlaps], later.starts_s]))
    starts_s, ends_s, means, estimated = (
        np.concatenate([getattr(earlier, field)[~overlaps], getattr(later, field)])[order]
        for field in ("starts_s", "ends_s", "means", "estimated")
    )
    interval_s = float(np.gcd(int(earlier.interval_s), int(later.interval_s)))
    return replace(
        earlier, starts_s=starts_s, ends_s=ends_s, means=means, estimated=estimated, interval_s=interval_s
    )
