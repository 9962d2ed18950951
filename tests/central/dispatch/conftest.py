import threading
from collections import Counter

import pytest

from gridfence_central.dispatch.models import load_models
from gridfence_central.dispatch.ownership import Ownership
from gridfence_central.dispatch.roller import Roller
from gridfence_central.service.inbox import store_letters
from gridfence_central.service.operations import Operations
from gridfence_central.settings import Settings
from gridfence_shared.clock import ManualClock
from gridfence_shared.messages import Ack, Request, RequestedRange
from tests.support.fleet import MINUTE, NOON, schedule_of
from tests.support.service import write_lane


class Desk:
    """An allocator with no broker: what the sites say is put straight into its inbox."""

    def __init__(self, store, settings, clock):
        self.store, self.settings, self.clock = store, settings, clock
        self.counts = Counter()
        self.models = load_models(settings.feeder)
        self.operations = Operations(store, settings, clock)
        self.ownership = Ownership(store, self.models, settings, clock)
        self.ownership.renew()
        self.roll = Roller(
            store, self.ownership, settings, clock, self.counts.update, threading.Event(), None
        ).roll

    def hear(self, message):
        with self.store.write() as connection:
            store_letters(connection, [(message.site, message)], self.settings, self.clock.now())

    def acknowledge(self, *sites):
        for site in sites:
            self.hear(Ack(site=site, issued_at=schedule_of(self.store, site).issued_at, accepted=True))

    def request(self, site, export_kw):
        wish = RequestedRange(start=NOON, end=NOON + 1440 * MINUTE, p_min_kw=-4, p_max_kw=export_kw)
        self.hear(Request(site=site, issued_at=self.clock.now(), intervals=[wish]))

    def run_now(self):
        self.operations.request_run("lane", actor="test")
        self.roll()

    def export_kw(self, site):
        return schedule_of(self.store, site).envelope_at(self.clock.now()).polygon.p_range_kw[1]


@pytest.fixture
def open_desk(store, database_url, tmp_path):
    """Each call is a start of an instance, on one database and one clock. Keys are those of the settings."""
    clock, study = ManualClock(NOON), write_lane(tmp_path)

    def start(*feeders, **keys):
        listed = [{"name": "lane", "study": study, **feeder} for feeder in feeders or [{}]]
        return Desk(store, Settings(database=database_url, feeder=listed, **keys), clock)

    return start
