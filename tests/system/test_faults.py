"""The whole system as real processes over mutual TLS, while its parts are killed and started again.

Voltage may leave its limits in two transients alone: before the edges first take charge of their inverters,
and for SETTLE_S after every home loses a load at once. No kill excuses anything.
Set GRIDFENCE_SEED to try other orders and moments.
"""

import os
import random
import time
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from statistics import fmean

import pytest

from tests.support.pilot import FIRM_KW, V_MAX_PU, V_MIN_PU, Pilot
from tests.support.processes import wait_until

SITES = ["home12", "home17", "home20", "home28", "home34", "home39"]
SEED = int(os.environ.get("GRIDFENCE_SEED", "1"))
SETTLE_S = 15  # What network operators allow a site for reaching its limit.


class Faults:
    """Five episodes. The seed sets their order, their victims and each pause."""

    def __init__(self, pilot, seed):
        self._pilot, self._random = pilot, random.Random(seed)
        self.edge_kills = dict.fromkeys(SITES, 0)
        self.load_lost_s = None

    def run(self):
        episodes = [self._broker, self._central, self._edges, self._queue_lost, self._edges_while_cut_off]
        for episode in self._random.sample(episodes, len(episodes)):
            episode()
            self._pause()

    def _broker(self):
        self._outage(self._pilot.broker)

    def _central(self):
        self._outage(self._pilot.central)

    def _edges(self, victims=None):
        victims = victims or self._random.sample(SITES[1:], 2)
        for name in victims:
            self.edge_kills[name] += 1
        self._outage(*(self._pilot.edges[name] for name in victims))

    def _queue_lost(self):
        """The broker acknowledges readings for an absent central, and dies with them. The heaters go off."""
        self._pilot.wait_until_normal()
        self._pilot.central.kill()
        self.load_lost_s = time.time()
        (self._pilot.folder / "heaters").unlink()
        self._pause()
        self._outage(self._pilot.broker)
        self._pilot.central.start()

    def _edges_while_cut_off(self):
        """Edges die with readings unsent, and start again with only their disks to go on."""
        self._pilot.broker.kill()
        self._pause()
        self._edges([SITES[0], self._random.choice(SITES[1:])])  # The first has a battery and a planner.
        self._pilot.broker.start()

    def _outage(self, *processes):
        for process in processes:
            process.kill()
        self._pause()
        for process in processes:
            process.start()

    def _pause(self):
        time.sleep(self._random.uniform(2.1, 4.0))  # Longer than a reporting window.


def instant_s(text):
    return datetime.fromisoformat(text).timestamp()


def check_voltage(trace, began_s, load_lost_s):
    steady = [r for r in trace if r["at_s"] > began_s and not 0 <= r["at_s"] - load_lost_s <= SETTLE_S]
    assert [r for r in steady if not V_MIN_PU <= r["v_min_pu"] <= r["v_max_pu"] <= V_MAX_PU] == []
    # The check could have failed, and was not passed by exporting little.
    assert fmean(r["uncontrolled_v_max_pu"] > V_MAX_PU for r in steady) > 0.5
    assert max(r["v_max_pu"] for r in steady) > V_MAX_PU - 0.01
    assert fmean(kw for r in steady for kw in r["p_kw"].values()) > FIRM_KW


def check_breaches(breaches, began_s, load_lost_s):
    """Central agrees. A sample counts for the cycle before it, so a breach can end a little early."""
    ends_s = [instant_s(breach["end"]) for breach in breaches if instant_s(breach["start"]) > began_s]
    assert [end_s for end_s in ends_s if not -1 <= end_s - load_lost_s <= SETTLE_S] == []


def check_readings(pilot, name, kills, trace):
    stored = pilot.stored(name)
    assert pilot.missing(name, pilot.recorded(name)) == set()
    # A kill can fall between a reading's write and its line in the log.
    assert len(pilot.recorded(name)) <= len(stored) <= len(pilot.recorded(name)) + kills
    spans_s = [(instant_s(reading["start"]), instant_s(reading["end"])) for reading in stored]
    assert all(earlier[1] <= later[0] for earlier, later in pairwise(spans_s))

    # Totals are kept apart from the readings, so a repeat that was counted twice would show in them.
    figures = next(row for row in pilot.items("/figures") if row["site"] == name)
    kwh = [r["p_kw"] * (end - start) / 3600 for r, (start, end) in zip(stored, spans_s, strict=True)]
    assert figures["export_kwh"] - figures["import_kwh"] == pytest.approx(sum(kwh), abs=2e-4)

    true_kw = [r["p_kw"][name] for r in trace if any(start <= r["at_s"] < end for start, end in spans_s)]
    reported_h = sum(end - start for start, end in spans_s) / 3600
    assert sum(kwh) / reported_h == pytest.approx(fmean(true_kw), rel=0.1)


def check_that_central_is_still_in_charge(pilot):
    expires = datetime.now(UTC) + timedelta(minutes=10)
    order = {"feeder": "street", "export_kw": 0, "reason": "test", "expires_at": expires.isoformat()}
    pilot.api.post("/curtailments", json=order).raise_for_status()
    wait_until(lambda: all(pilot.status(name).export_limit_kw == 0 for name in SITES), what="the curtailment")
    wait_until(lambda: max(pilot.trace()[-1]["p_kw"].values()) < 0.1, what="export to end")


def test_voltage_holds_and_every_reading_arrives_once_while_processes_die(tmp_path, need_program):
    need_program("mosquitto")
    (tmp_path / "heaters").touch()
    with Pilot(tmp_path, SITES, SEED) as pilot:
        wait_until(lambda: all(map(pilot.stored, SITES)), what="first readings")
        began_s = time.time()
        faults = Faults(pilot, SEED)

        faults.run()

        pilot.wait_until_normal()
        recorded = {name: pilot.recorded(name) for name in SITES}
        wait_until(lambda: not any(pilot.missing(*each) for each in recorded.items()), what="the backlog")
        check_that_central_is_still_in_charge(pilot)
        assert [edge.stop() for edge in pilot.edges.values()] == [0] * len(SITES)
        wait_until(lambda: not any(pilot.missing(n, pilot.recorded(n)) for n in SITES), what="last readings")

        trace = pilot.trace()
        check_voltage(trace, began_s, faults.load_lost_s)
        for name in SITES:
            check_readings(pilot, name, faults.edge_kills[name], trace)
        check_breaches(pilot.items("/breaches"), began_s, faults.load_lost_s)
        assert pilot.central.stop() == 0
    assert [log.name for log in tmp_path.glob("*.log") if "Traceback" in log.read_text()] == []
