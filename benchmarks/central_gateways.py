"""A synthetic fleet for `benchmarks.central_ingest`: its feeders, and its gateways on one connection."""

import json
import re
import threading
import time
from datetime import UTC, datetime, timedelta

from gridfence_shared.mqtt import Link
from gridfence_shared.topics import Channel, every_site, parse_topic, topic

HOMES_PER_FEEDER = 100
_ISSUED_AT = re.compile(rb'"issued_at":"([^"]+)"')


def write_feeders(folder, count):
    """One street of 100 homes, listed `count` times. Returns the [[feeder]] tables and the sites."""
    script = [
        "New Circuit.street basekv=0.4 pu=1.02 phases=3 bus1=pole0 mvasc3=12 mvasc1=12",
        "New Linecode.main nphases=3 r1=0.16 x1=0.08 r0=0.64 x0=0.32 c1=0 c0=0 units=km normamps=350",
        *(
            f"New Line.span{n} bus1=pole{n} bus2=pole{n + 1} linecode=main length=0.012 units=km"
            for n in range(25)
        ),
        *(
            f"New Load.home{n} bus1=pole{n // 4 + 1}.{n % 3 + 1} phases=1 kv=0.23 kw=0.6 pf=0.95"
            for n in range(HOMES_PER_FEEDER)
        ),
        "Set VoltageBases=[0.4]\nCalcVoltageBases\n",
    ]
    (folder / "street.dss").write_text("\n".join(script))
    (folder / "study.toml").write_text(
        '[network]\nfeeder = "street.dss"\n[participants]\nfirm_export_kw = 0.5\n'
    )
    tables = [
        f'[[feeder]]\nname = "f{n}"\nstudy = "study.toml"\nsite_prefix = "f{n}-"\n' for n in range(count)
    ]
    return "".join(tables), [f"f{n}-home{home}" for home in range(HOMES_PER_FEEDER) for n in range(count)]


class Fleet:
    """Gateways that acknowledge every schedule and ask for receipts, but never send a reading twice."""

    def __init__(self, mqtt, sites):
        self.sites = sites
        self.scheduled, self.receipted = {}, set()
        self.sent = self.malformed = 0
        self.breaches = []
        """The site and start of each, and when it was published."""
        self.worst_lag_s = 0.0
        self.link = Link(mqtt, "fleet", max_queued=60_000, max_in_flight=500)
        self.link.subscribe(every_site(Channel.ENVELOPES), self._acknowledge)
        self.link.subscribe(every_site(Channel.RECEIPT), self._note_receipt)

    def send(self, rate_hz, seconds, breach_every):
        """One reading a message, from each site in turn, on a thread. Returns the thread."""
        thread = threading.Thread(target=self._send, args=(rate_hz, seconds, breach_every))
        thread.start()
        return thread

    def _send(self, rate_hz, seconds, breach_every):
        window = timedelta(seconds=len(self.sites) / rate_hz)
        first, began_s = datetime.now(UTC), time.monotonic()
        for number in range(round(rate_hz * seconds)):
            lag_s = time.monotonic() - began_s - number / rate_hz
            self.worst_lag_s = max(self.worst_lag_s, lag_s)
            if lag_s < 0:
                time.sleep(-lag_s)
            turn, index = divmod(number, len(self.sites))
            site, end = self.sites[index], first + turn * window + timedelta(seconds=index / rate_hz)
            in_breach = number % breach_every == breach_every - 1
            self._report(site, end - window, end, 40.0 if in_breach else 0.3)
            if in_breach:
                self.breaches.append((site, end - window, time.monotonic()))
            if number % 1000 == 0:
                self._publish(site, Channel.TELEMETRY, '{"format": 1, "readings": [{"start"')
                self.malformed += 1

    def _report(self, site, start, end, p_kw):
        reading = {
            "start": start.isoformat(),
            "end": end.isoformat(),
            "p_kw": p_kw,
            "q_kvar": 0.0,
            "v_volts": 236.0,
        }
        message = {"format": 1, "site": site, "readings": [reading], "receipt": True}
        self._publish(site, Channel.TELEMETRY, json.dumps(message))
        self.sent += 1

    def _publish(self, site, channel, payload):
        if self.link.publish(topic(site, channel), payload) is None:
            raise RuntimeError("the load generator could not keep up")

    def _acknowledge(self, message):
        site, _ = parse_topic(message.topic)
        issued_at = _ISSUED_AT.search(message.payload)[1].decode()
        self._publish(site, Channel.ACK, json.dumps({"site": site, "issued_at": issued_at, "accepted": True}))
        self.scheduled[site] = time.monotonic()

    def _note_receipt(self, message):
        receipt = json.loads(message.payload)
        self.receipted.update((receipt["site"], start) for start in receipt["starts"])
