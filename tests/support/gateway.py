"""One edge in lock-step with a simulated home, and a central that only takes notes."""

from collections import defaultdict
from datetime import UTC, datetime, timedelta

from gridfence_edge.daemon import Edge
from gridfence_edge.site_file import SiteFile
from gridfence_shared.clock import ManualClock
from gridfence_shared.config import validate
from gridfence_shared.messages import Ack, Envelope, Lease, Receipt, Request, Schedule, Status, Telemetry
from gridfence_shared.mqtt import Link
from gridfence_shared.polygon import Polygon
from gridfence_shared.topics import Channel, topic
from gridfence_simulators.devices import Home, HomeSpec
from gridfence_simulators.hil.memory_broker import MemoryBroker, MemoryLink

NOON = datetime(2026, 1, 14, 12, tzinfo=UTC)
SITE = "home1"
_KINDS = {Channel.ACK: Ack, Channel.TELEMETRY: Telemetry, Channel.STATUS: Status, Channel.REQUEST: Request}


def at(seconds):
    return NOON + timedelta(seconds=seconds)


def box(export_kw):
    return Polygon.box(-10, export_kw, -3, 3)


def schedule(*limits, issued_at=NOON, start=NOON, each_s=1800, site=SITE, **keys):
    """Back-to-back envelopes, each an export limit or a polygon."""
    step = timedelta(seconds=each_s)
    envelopes = [
        Envelope(
            start=start + number * step,
            end=start + (number + 1) * step,
            vertices=(limit if isinstance(limit, Polygon) else box(limit)).vertices,
        )
        for number, limit in enumerate(limits)
    ]
    return Schedule(site=site, issued_at=issued_at, envelopes=envelopes, **keys)


def lease(limit, issued_s, for_s=180, site=SITE, **keys):
    vertices = (limit if isinstance(limit, Polygon) else box(limit)).vertices
    return Lease(
        site=site, issued_at=at(issued_s), expires_at=at(issued_s + for_s), vertices=vertices, **keys
    )


class Listener:
    """Everything that a site has said, by channel. `link` may also be a real broker's settings."""

    def __init__(self, link, site=SITE, receipts=False):
        self.link = link if isinstance(link, MemoryLink) else Link(link, "listener")
        self.site, self.receipts, self.heard = site, receipts, defaultdict(list)
        for channel in _KINDS:
            self.link.subscribe(topic(site, channel), lambda message, on=channel: self._note(on, message))
        self.link.start()

    @property
    def acks(self):
        return self.heard[Channel.ACK]

    @property
    def readings(self):
        return [reading for message in self.heard[Channel.TELEMETRY] for reading in message.readings]

    @property
    def states(self):
        return [status.state for status in self.heard[Channel.STATUS]]

    def issue(self, message):
        payload = message if isinstance(message, str) else message.encode()
        self.link.publish(topic(self.site, Channel.ENVELOPES), payload, retain=True)

    def lend(self, message, retain=False):
        payload = message if isinstance(message, str) else message.encode()
        self.link.publish(topic(self.site, Channel.LEASE), payload, retain=retain)

    def _note(self, channel, incoming):
        message = _KINDS[channel].decode(incoming.payload)
        self.heard[channel].append(message)
        if self.receipts and channel == Channel.TELEMETRY:
            receipt = Receipt(site=self.site, starts=[reading.start for reading in message.readings])
            self.link.publish(topic(self.site, Channel.RECEIPT), receipt.encode())


class Gateway:
    """`tables` go into the site file. `wrap` may change the transport that reaches the home's registers."""

    def __init__(self, folder, home=None, *, planner=None, disk=None, wrap=None, **tables):
        self.home = Home(HomeSpec(**{"sun": 1.0, "inverter": [{}], **(home or {})}))
        self.clock, self.broker = ManualClock(NOON), MemoryBroker()
        self.central = Listener(MemoryLink(self.broker))
        table = {"site": SITE, "mqtt": {}, "fallback": {"export_kw": 1.5}, **self.home.settings(), **tables}
        self.site = validate(table, SiteFile, folder / "site.toml")
        self._options = {"planner": planner, "disk": disk, "connect": wrap or self.home.connect}
        self.edge = self.link = None

    def boot(self, online=True):
        """Start an edge. Any that was running dies without a word."""
        if self.edge:
            self.link.stop()
            self.edge.abort()
        self.edge = Edge(self.site, self.clock, dial=self._dial, **self._options)
        if online:
            self.edge.start()
        self.edge.step()
        return self

    def run(self, cycles):
        """Gives the true export at the end of each cycle."""
        exports_kw = []
        for _ in range(cycles):
            self.home.step(self.site.control.cycle_s)
            self.clock.advance(self.site.control.cycle_s)
            exports_kw.append(self.home.p_kw)
            self.edge.step()
        return exports_kw

    def _dial(self, on_connect):
        self.link = MemoryLink(self.broker, on_connect)
        return self.link
