"""Bringing a server's controls into line with a set of limits."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from gridfence_central.csip.controls import Control, lacking
from gridfence_central.csip.envoy import Envoy, Site
from gridfence_central.csip.limits import Limit
from gridfence_central.csip.settings import CsipSettings
from gridfence_central.csip.transport import NOT_THE_API, PassingFault, Transport
from gridfence_central.nmis import nmi_key, read_nmis

_BATCH = 500  # The server inserts a batch in one statement, which takes at most 32,767 parameters.
_LOOK_BACK = timedelta(days=1)


@dataclass(frozen=True)
class Handover:
    """`sent` counts the controls that the server lacked. `unreached` gives the reason for each such site."""

    group_id: int
    sites: int
    sent: int
    unreached: dict[str, str]


def hand_over(
    limits: Mapping[str, Sequence[Limit]],
    default_watts: int,
    settings: CsipSettings,
    now: datetime,
    sleep: Callable[[float], None] = time.sleep,
) -> Handover:
    """Make `limits` the whole of each site's future on the server, sending only what it lacks."""
    nmis = read_nmis(settings.nmis) if settings.nmis else {site.lower(): nmi_key(site) for site in limits}
    transport = Transport(settings.server, sleep)
    envoy = Envoy(transport, by_group=settings.server.addressing == "site-group")
    sites, unreached = _match(limits, nmis, envoy.sites())
    if not sites:
        site, reason = next(iter(unreached.items()))
        mend = "List each site's NMI in the file that the key nmis names."
        raise transport.refusal(f"no site can be reached ({site!r}: {reason})", mend)
    targets = envoy.targets(sites.values())
    group_id = envoy.control_group(settings.group)
    if settings.group.set_default:
        envoy.set_default(group_id, default_watts)
    wanted = {
        targets[site.site_id]: _controls(targets[site.site_id], limits[name]) for name, site in sites.items()
    }
    since = min([now, *(limit.start for each in limits.values() for limit in each)]) - _LOOK_BACK

    def missing() -> list[Control]:
        return lacking(wanted, envoy.controls(group_id, since), default_watts, now)

    sent = _send(missing, lambda batch: envoy.add_controls(group_id, batch), transport)
    return Handover(group_id, len(sites), sent, unreached)


def _match(
    names: Iterable[str], nmis: Mapping[str, str], registered: Iterable[Site]
) -> tuple[dict[str, Site], dict[str, str]]:
    by_nmi: dict[str, list[Site]] = defaultdict(list)
    for site in registered:
        by_nmi[nmi_key(site.nmi or "")].append(site)
    sites, unreached = {}, {}
    for name in names:
        if (nmi := nmis.get(name.lower())) is None:
            unreached[name] = "it has no NMI"
        elif len(by_nmi[nmi]) == 1:
            sites[name] = by_nmi[nmi][0]
        else:  # Each of several would take the connection's whole limit.
            unreached[name] = f"the server has {len(by_nmi[nmi]) or 'no'} sites with NMI {nmi!r}"
    return sites, unreached


def _controls(target: int, limits: Iterable[Limit]) -> list[Control]:
    return [
        Control(target, limit.start, limit.end, limit.export_watts, limit.import_watts) for limit in limits
    ]


def _send(
    missing: Callable[[], list[Control]], add: Callable[[Sequence[Control]], None], transport: Transport
) -> int:
    """Send what is missing, and read it back. After a fault, the server says what is still to be sent."""
    pending = missing()
    count, failures = len(pending), 0
    while pending:
        accepted: set[Control] = set()
        try:
            for first in range(0, len(pending), _BATCH):
                add(batch := pending[first : first + _BATCH])
                accepted.update(batch)
        except PassingFault as fault:
            failures += 1
            transport.recover(fault, failures)
        left = missing()
        if lost := accepted.intersection(left):
            raise transport.refusal(f"it accepted {len(lost)} controls that it does not show", NOT_THE_API)
        pending, failures = left, 0 if len(left) < len(pending) else failures
    return count
