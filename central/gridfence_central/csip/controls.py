"""Which controls a server lacks. Sending only those is what makes a retry or a rerun harmless."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple


class Control(NamedTuple):
    """`target` is the server's id of a site, or of the site group that holds it alone."""

    target: int
    start: datetime
    end: datetime
    export_watts: float | None
    import_watts: float | None

    def overlaps(self, other: "Control") -> bool:
        return self.start < other.end and other.start < self.end


def lacking(
    wanted: Mapping[int, Sequence[Control]], live: Iterable[Control], default_watts: int, now: datetime
) -> list[Control]:
    """The controls to send so that each target has what is `wanted`. `live` is in order of creation.

    Those that take room away come first, so that a run that stops part of the way has not given out room
    which another site still holds.
    """
    held: dict[int, list[Control]] = defaultdict(list)
    for control in live:
        held[control.target].append(control)
    tighter: list[Control] = []
    wider: list[Control] = []
    for target, controls in wanted.items():
        for control in (*controls, *_withdrawals(controls, held[target], default_watts, now)):
            rivals = [other for other in held[target] if other.overlaps(control)]
            if rivals[-1:] != [control]:
                (wider if _widens(control, rivals, default_watts) else tighter).append(control)
    return sorted(tighter, key=_urgency) + sorted(wider, key=_urgency)


def _urgency(control: Control) -> tuple[datetime, int]:
    return control.start, control.target


def _widens(control: Control, rivals: Sequence[Control], default_watts: int) -> bool:
    if not rivals:
        return (control.export_watts or 0) > default_watts
    old = rivals[-1]
    pairs = (control.export_watts, old.export_watts), (control.import_watts, old.import_watts)
    return any(new is not None and held is not None and new > held for new, held in pairs)


def _withdrawals(
    wanted: Sequence[Control], held: Sequence[Control], default_watts: int, now: datetime
) -> list[Control]:
    """Controls at the default limit, wherever an earlier schedule gave more and the new one is silent.

    The API deletes controls only for all the sites of a group at once, so they are overwritten instead.
    """
    covered = sorted((control.start, control.end) for control in wanted)
    withdrawals = []
    for control in reversed(held):
        spans = _uncovered(control.start, control.end, covered)
        covered = sorted([*covered, *spans])
        if control.export_watts is None or control.export_watts > default_watts:
            withdrawals += [
                Control(control.target, *span, default_watts, None) for span in spans if span[1] > now
            ]
    return withdrawals


def _uncovered(
    start: datetime, end: datetime, covered: Sequence[tuple[datetime, datetime]]
) -> list[tuple[datetime, datetime]]:
    spans = []
    for since, until in (*covered, (end, end)):
        if start < min(since, end):
            spans.append((start, min(since, end)))
        start = max(start, until)
    return spans
