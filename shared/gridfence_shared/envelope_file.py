"""Envelope files: JSON Lines, one schedule per line."""

import logging
from collections.abc import Iterable
from pathlib import Path

from gridfence_shared.config import did_you_mean
from gridfence_shared.errors import InputError
from gridfence_shared.files import atomic_write
from gridfence_shared.messages import MessageError, Schedule
from gridfence_shared.text import read_text

log = logging.getLogger(__name__)

_REPLACED = (
    "%s: %d of %d schedules are not used, since a site's latest replaces its others whole. "
    "To use them all, put each site's envelopes on one line"
)
_MEND = "Each line must be one whole schedule with no array around it, as `gridfence allocate` writes them."


def read_schedules(path: Path) -> list[Schedule]:
    """One schedule for each site, in any letter case. Of several for a site, the latest issued wins."""
    latest: dict[str, Schedule] = {}
    count = 0
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if not line.strip():
            continue
        try:
            schedule = Schedule.decode(line, limit_bytes=None)
        except MessageError as error:
            raise InputError(f"{path}, line {number}", str(error), _MEND) from None
        site, count = schedule.site.lower(), count + 1
        if site not in latest or schedule.issued_at >= latest[site].issued_at:
            latest[site] = schedule
    if not latest:
        raise InputError(path, "the file holds no schedule", _MEND)
    if count > len(latest):
        log.warning(_REPLACED, path, count - len(latest), count)
    return list(latest.values())


def read_schedule(path: Path, site: str) -> Schedule:
    """The schedule of one site, named in any letter case."""
    schedules = {schedule.site.lower(): schedule for schedule in read_schedules(path)}
    if site.lower() not in schedules:
        raise InputError(path, f"there is no schedule for site {site!r}", did_you_mean(site, list(schedules)))
    return schedules[site.lower()]


def write_schedules(path: Path, schedules: Iterable[Schedule]) -> None:
    with atomic_write(path) as file:
        file.writelines(f"{schedule.encode()}\n" for schedule in schedules)
