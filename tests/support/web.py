"""Central's web application over a small fleet, with no broker and no feeder model."""

from dataclasses import dataclass
from datetime import timedelta

from fastapi.testclient import TestClient
from sqlalchemy import insert, update

from gridfence_central.service.operations import Operations
from gridfence_central.store import schema
from gridfence_central.store.alerts import raise_alerts
from gridfence_central.store.site_leases import store_leases
from gridfence_central.web import TokenRole, create_app, create_token
from gridfence_shared.clock import ManualClock
from gridfence_shared.messages import Lease
from tests.support.fleet import (
    MINUTE,
    NOON,
    add_feeder,
    box,
    issue,
    reading,
    report,
    room,
    settings_for,
    site_row,
)

NOW = NOON + 40 * MINUTE
SITES = ["calm", "gross", "heater", "mild", "mute", "quiet"]
VOLTAGE_LIMIT = "voltage at bus quiet, phase B"


@dataclass
class Web:
    operations: Operations
    app: object
    tokens: dict

    def client(self, role=None):
        headers = {"Authorization": f"Bearer {self.tokens[role]}"} if role else {}
        return TestClient(self.app, base_url="http://central/api/v1", headers=headers)


def web_for(store, database_url, **settings):
    """Its clock stands at NOW. It has a viewer's token and an operator's."""
    operations = Operations(store, settings_for(database_url, **settings), ManualClock(NOW))
    holders = {TokenRole.VIEWER: "vera", TokenRole.OPERATOR: "otto"}
    tokens = {role: create_token(store, name, role, NOON) for role, name in holders.items()}
    return Web(operations, create_app(operations), tokens)


def geometry(sites):
    """A straight street with a home on each bus."""
    buses = ["source", *sites]
    return {
        "format": 1,
        "buses": [{"name": bus, "x": 10.0 * index, "y": index % 2} for index, bus in enumerate(buses)],
        "branches": [
            {"name": f"to_{b}", "kind": "line", "from": a, "to": b}
            for a, b in zip(buses, sites, strict=False)
        ],
        "customers": [{"name": site, "bus": site, "site": site} for site in sites],
    }


def add_high_street(store):
    """Six sites, allowed 5 kW from NOON and 4 kW from half past. By NOW:

    calm has exported 3 kW throughout; gross has been 5 kW over for 10 minutes, and mild 1 kW over for 5;
    heater draws more than its envelope holds; quiet fell silent at ten past; mute has never reported.
    """
    feeder_id = add_feeder(store, "high-street", SITES, timezone="UTC", geometry=geometry(SITES))
    issue(store, {site: room([5, 4], binding=VOLTAGE_LIMIT) for site in SITES})
    powers = {
        "calm": [3] * 40,
        "gross": [3] * 30 + [9] * 10,
        "mild": [3] * 35 + [5] * 5,
        "heater": [-1] * 38 + [-6] * 2,
        "quiet": [1] * 10,
    }
    readings = {
        site: [reading(minute, p_kw, v_volts=240.0) for minute, p_kw in enumerate(series)]
        for site, series in powers.items()
    }
    report(store, readings, now=NOW)
    flow = {"v_pu": [1.0, 1.01, 1.02, 1.03, 1.04, 1.06], "loading": [1.1, 0.9, 0.6, 0.3, 0.1, 0.1]}
    same = {"feeder_id": feeder_id, "reporting": 4, "v_min_pu": 1.0, "loading": 1.1}
    trend = [
        {**same, "at": NOON + minute * MINUTE, "p_kw": minute, "v_max_pu": 1.02 + minute / 1000}
        for minute in range(41)
    ]
    with store.write() as connection:
        connection.execute(insert(schema.trends), trend)
        connection.execute(update(schema.feeders).values(state=flow, state_at=NOW))
    return feeder_id


def lend(store, site, exports_kw, start=NOON, cycle=MINUTE):
    """A lease in each cycle from `start`, each lasting three."""
    site_id = site_row(store, site).id
    with store.write() as connection:
        for index, export_kw in enumerate(exports_kw):
            issued_at = start + index * cycle
            terms = {"vertices": box(export_kw).vertices, "v_max_volts": 254.6}
            lease = Lease(site=site, issued_at=issued_at, expires_at=issued_at + 3 * cycle, **terms)
            store_leases(connection, {site_id: lease})


def add_lending_lane(store):
    """Leases are on. Both sites have a firm 4 kW from NOON.

    sunny is lent 7 kW and exports it for half an hour, and then 6 kW until NOW, when it is lent 5 kW.
    shady is lent nothing, and exports 1 kW.
    """
    sites = ["shady", "sunny"]
    feeder_id = add_feeder(store, "lane", sites, timezone="UTC", geometry=geometry(sites), cycle_s=60)
    issue(store, {site: room([4, 4, 4], binding=VOLTAGE_LIMIT) for site in sites})
    powers_kw = [7] * 30 + [6] * 10
    lend(store, "sunny", [*powers_kw, 5])
    readings = {
        "sunny": [reading(minute, p_kw, available_kw=9) for minute, p_kw in enumerate(powers_kw)],
        "shady": [reading(minute, 1, available_kw=1) for minute in range(40)],
    }
    report(store, readings, now=NOW)
    same = {"feeder_id": feeder_id, "reporting": 2, "v_min_pu": 1.0, "v_max_pu": 1.04, "loading": 0.5}
    trend = [
        {**same, "at": NOON + minute * MINUTE, "p_kw": p_kw + 1, "lent_kw": p_kw - 4}
        for minute, p_kw in enumerate(powers_kw)
    ]
    reactive = {"min_kvar": -3.0, "max_kvar": 2.5, "steered": True}
    with store.write() as connection:
        connection.execute(insert(schema.trends), trend)
        connection.execute(
            update(schema.sites).where(schema.sites.c.name == "sunny").values(reactive=reactive)
        )
    return feeder_id


def add_quick_day(store):
    """A site that has reported and been lent every five seconds since midnight, with one breach at 12:20."""
    midnight, cycle = NOON - timedelta(hours=12), timedelta(seconds=5)
    count = (NOW - midnight) // cycle
    add_feeder(store, "fast", ["quick"], midnight, timezone="UTC", geometry=geometry(["quick"]), cycle_s=5)
    issue(store, {"quick": room([4] * 48, midnight)}, midnight)
    lend(store, "quick", [8 if index % 12 == 3 else 6 for index in range(count)], midnight, cycle)
    starts = [midnight + index * cycle for index in range(count)]
    series = [reading(start, 17 if start == NOON + 20 * MINUTE else 5, minutes=5 / 60) for start in starts]
    report(store, {"quick": series}, now=NOW)


def alert(store, kind, feeder_id, message, site_id=None):
    with store.write() as connection:
        raise_alerts(connection, kind, feeder_id, {site_id: message}, NOW)
