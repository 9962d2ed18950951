"""A small tight feeder for central to run on, and gateways that do only what a test tells them to."""

import json
from collections import defaultdict

from gridfence_shared.messages import Ack, Lease, Receipt, Schedule, Telemetry
from gridfence_shared.mqtt import Link
from gridfence_shared.topics import Channel, every_site, parse_topic, topic
from tests.support.processes import wait_until

HOMES = ("near", "middle", "far")

_FEEDER = """\
New Circuit.lane basekv=0.4 pu=1.02 phases=3 bus1=pole0 mvasc3=20 mvasc1=20
New Linecode.main nphases=3 r1=0.6 x1=0.09 r0=2.4 x0=0.36 c1=0 c0=0 units=km normamps=200
New Line.span1 bus1=pole0 bus2=pole1 linecode=main length=0.12 units=km
New Line.span2 bus1=pole1 bus2=pole2 linecode=main length=0.03 units=km
New Line.span3 bus1=pole2 bus2=pole3 linecode=main length=0.03 units=km
New Load.near bus1=pole1.1 phases=1 kv=0.23 kw=0.6 pf=0.95
New Load.middle bus1=pole2.1 phases=1 kv=0.23 kw=0.6 pf=0.95
New Load.far bus1=pole3.1 phases=1 kv=0.23 kw=0.6 pf=0.95
New Load.shop bus1=pole3.2 phases=1 kv=0.23 kw=0.5 pf=0.95
Set VoltageBases=[0.4]
CalcVoltageBases
"""
_STUDY = """\
[network]
feeder = "lane.dss"
v_min_pu = 0.95
v_max_pu = 1.05

[time]
start = 2013-01-15T00:00:00+10:00
intervals = {intervals}

[participants]
sites = {sites}
max_export_kw = 15.0
max_import_kw = 4.0
max_kvar = 0.5
firm_export_kw = 0.5
{extra}
"""


def write_lane(folder, sites=HOMES, intervals=2, extra=""):
    """Three homes on one phase, which can export about 10 kW between them. Returns the study's path."""
    (folder / "lane.dss").write_text(_FEEDER)
    study = folder / "study.toml"
    study.write_text(_STUDY.format(sites=json.dumps(list(sites)), intervals=intervals, extra=extra))
    return study


class Gateways:
    """Every site's end of the broker."""

    def __init__(self, mqtt, client_id="gateways"):
        self.schedules = defaultdict(list)
        self.receipts = defaultdict(list)
        self.leases = defaultdict(list)
        self.link = Link(mqtt, client_id, max_queued=50_000)
        self.link.subscribe(every_site(Channel.ENVELOPES), self._on_schedule)
        self.link.subscribe(every_site(Channel.RECEIPT), self._on_receipt)
        self.link.subscribe(every_site(Channel.LEASE), self._on_lease)

    def __enter__(self):
        self.link.start()
        assert self.link.wait_connected(60)
        return self

    def __exit__(self, *_):
        self.link.stop()

    def schedule(self, site, issued_at=None):
        """Wait for the site's latest schedule, or for one issued at or after `issued_at`."""
        seen = self.schedules[site]
        wait_until(
            lambda: seen and seen[-1].issued_at >= (issued_at or seen[-1].issued_at), what="a schedule"
        )
        return seen[-1]

    def send(self, site, channel, payload):
        text = payload if isinstance(payload, str | bytes) else payload.encode()
        return self.link.publish(topic(site, channel), text)

    def report(self, site, *readings, receipt=None):
        return self.send(site, Channel.TELEMETRY, Telemetry(site=site, readings=readings, receipt=receipt))

    def acknowledge(self, schedule):
        self.send(
            schedule.site, Channel.ACK, Ack(site=schedule.site, issued_at=schedule.issued_at, accepted=True)
        )

    def _on_schedule(self, message):
        self.schedules[parse_topic(message.topic)[0]].append(Schedule.decode(message.payload))

    def _on_lease(self, message):
        self.leases[parse_topic(message.topic)[0]].append(Lease.decode(message.payload))

    def _on_receipt(self, message):
        self.receipts[parse_topic(message.topic)[0]].extend(Receipt.decode(message.payload).starts)
