"""What one site costs central in one live cycle: processor, storage and traffic.

    python -m benchmarks.live_service [--feeders 5] [--cycles 24]

The same fleet reports once a minute, first with leases off and then with them on. The clock is stepped, and
the broker and the SQLite file are real.
"""

import argparse
import json
import tempfile
import threading
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.central_gateways import Fleet, write_feeders
from gridfence_central.allocation.allocator import single_threaded
from gridfence_central.dispatch.models import load_models
from gridfence_central.live import LiveAllocator
from gridfence_central.service.central import Central
from gridfence_central.settings import load_settings
from gridfence_shared.clock import ManualClock
from gridfence_shared.messages import Lease, Reading, Telemetry
from gridfence_shared.mqtt import Link
from gridfence_shared.topics import Channel, every_site
from tests.support.mosquitto import Mosquitto
from tests.support.processes import wait_until

NOON = datetime(2026, 1, 15, 12, tzinfo=UTC)
CYCLE = timedelta(seconds=60)
WARM_UP_CYCLES = 4
BROKER = "max_inflight_messages 1000\nmax_queued_messages 1000000\nsys_interval 1"
# Sites request little firm export, so that nearly all of them have a lease in every cycle.
FIRM_KW, SUN_KW = 0.5, 1.6


class Homes(Fleet):
    """Each exports all that its sun and its lease allow, and reports the voltage that this gives."""

    def __init__(self, mqtt, models):
        super().__init__(mqtt, [site for model in models for site in model.site_names])
        self._models, self._random = models, np.random.default_rng(0)
        self.leases, self.lease_count = {}, 0
        self.link.subscribe(every_site(Channel.LEASE), self._on_lease)

    def ask_for_little(self):
        wish = {"start": NOON.isoformat(), "end": (NOON + 240 * CYCLE).isoformat()}
        intervals = [wish | {"p_min_kw": -3, "p_max_kw": FIRM_KW}]
        for site in self.sites:
            request = {"site": site, "issued_at": NOON.isoformat(), "intervals": intervals}
            self._publish(site, Channel.REQUEST, json.dumps(request))

    def report(self, start, asking):
        for model in self._models:
            case, names = model.case, model.site_names
            sun_kw = SUN_KW * self._random.uniform(0.8, 1, len(names))
            tips = np.array([self._tip_kva(name, start) for name in names])
            kva = tips * np.minimum(sun_kw / tips.real, 1)
            demand_kva = case.forecast(model.present(start), repeat=True).demand_kva[0]
            pu = case.feeder.solve(case.sites.inject(kva, demand_kva)).voltage_pu
            for index, (name, (terminal, *_)) in enumerate(zip(names, model.terminals, strict=True)):
                reading = Reading(
                    start=start,
                    end=start + CYCLE,
                    p_kw=round(kva[index].real, 4),
                    q_kvar=round(kva[index].imag, 4),
                    v_volts=round(pu[terminal] * case.feeder.terminals[terminal].nominal_volts, 2),
                    available_kw=round(sun_kw[index], 4) if asking else None,
                    state="normal",
                )
                self._publish(
                    name, Channel.TELEMETRY, Telemetry(site=name, readings=[reading], receipt=True).encode()
                )

    def _tip_kva(self, site, now):
        lease = self.leases.get(site)
        return complex(*max(lease.vertices)) if lease and lease.expires_at > now else complex(FIRM_KW)

    def _on_lease(self, message):
        lease = Lease.decode(message.payload)
        self.leases[lease.site] = lease
        self.lease_count += 1


class Meter:
    """Running totals. The processor's are by thread, so that the simulated homes are left out."""

    def __init__(self, central, broker):
        self._central, self._broker = central, broker
        self._tick_s = self._allocator_s = 0.0

    def tick(self):
        cycle = LiveAllocator.cycle

        def timed(*arguments):
            began_s = time.thread_time()
            outcome = cycle(*arguments)
            self._allocator_s += time.thread_time() - began_s
            return outcome

        with patch.object(LiveAllocator, "cycle", timed):
            began_s = time.thread_time()
            self._central.tick()
            self._tick_s += time.thread_time() - began_s

    def totals(self):
        threads = [
            each for each in threading.enumerate() if each.name in ("ingest", "paho-mqtt-client-central")
        ]
        assert len(threads) == 2
        others_s = sum(time.clock_gettime(time.pthread_getcpuclockid(each.ident)) for each in threads)
        with self._central.operations.store.read() as connection:
            pages, size = (
                connection.exec_driver_sql(f"PRAGMA page_{key}").scalar() for key in ("count", "size")
            )
        counts = self._central.operations.counters()
        return {
            "service_ms": 1e3 * (self._tick_s - self._allocator_s + others_s),
            "allocator_ms": 1e3 * self._allocator_s,
            "stored_bytes": pages * size,
            "mqtt_bytes": self._broker_bytes(),
            "leases": counts["leases_issued"],
        }

    def _broker_bytes(self):
        """In and out, so each message counts for both of its hops."""
        time.sleep(2.5)  # Until the broker has published its counts.
        counts, link = {}, Link(self._broker.settings, "meter")
        link.subscribe(
            "$SYS/broker/bytes/+", lambda message: counts.update({message.topic: int(message.payload)})
        )
        with link:
            wait_until(lambda: len(counts) == 2, what="the broker's counts")
        return sum(counts.values())


def cost_of_a_site_cycle(folder, feeders, cycles, leasing):
    tables, _ = write_feeders(folder, feeders)
    with (folder / "study.toml").open("a") as study:
        study.write(f"[live]\nenabled = {json.dumps(leasing)}\n")
    with Mosquitto(folder, extra=BROKER) as broker:
        roles = 'roles = ["allocate", "ingest"]\n[dispatch]\nhorizon_hours = 1\nworkers = 1'
        (folder / "central.toml").write_text(f"{roles}\n[mqtt]\nport = {broker.port}\n{tables}")
        settings, clock = load_settings(folder / "central.toml"), ManualClock(NOON)
        central, homes = Central(settings, clock), Homes(broker.settings, load_models(settings.feeder))
        central.start(background=False)
        try:
            with homes.link:
                homes.link.wait_connected(60)
                spent = _run(central, homes, clock, Meter(central, broker), cycles, leasing)
        finally:
            central.stop()
    return {name: amount / (cycles * len(homes.sites)) for name, amount in spent.items()}


def _run(central, homes, clock, meter, cycles, leasing):
    def count(name):
        return central.operations.counters()[name]

    homes.ask_for_little()
    wait_until(lambda: count("messages_received") >= len(homes.sites))
    wait_until(lambda: central.tick() or count("acks_accepted") >= len(homes.sites), 300)
    for number in range(WARM_UP_CYCLES + cycles):
        if number == WARM_UP_CYCLES:
            before = meter.totals()
        clock.advance(CYCLE.total_seconds())
        homes.report(clock.now() - CYCLE, leasing)
        assert central.wait_for_readings((number + 1) * len(homes.sites), 120)
        meter.tick()
        wait_until(lambda: homes.lease_count == count("leases_issued"), what="the leases")
    assert (count("cycles_failed"), count("cycles_discarded"), central.breaches()) == (0, 0, [])
    return {name: total - before[name] for name, total in meter.totals().items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--feeders", type=int, default=5)
    parser.add_argument("--cycles", type=int, default=24, help="at most 25 stay within one firm run")
    options = parser.parse_args()
    for leasing in (False, True):
        with tempfile.TemporaryDirectory() as folder, single_threaded():
            cost = cost_of_a_site_cycle(Path(folder), options.feeders, options.cycles, leasing)
        print(json.dumps({"leasing": leasing} | {name: round(value, 3) for name, value in cost.items()}))


if __name__ == "__main__":
    main()
