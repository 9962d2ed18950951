"""Leases between real processes over mutual TLS, at the shortest cycle that a study may have."""

import time
from datetime import UTC, datetime, timedelta

import pytest

from gridfence_shared.messages import Reading, Telemetry
from gridfence_shared.mqtt import Link
from gridfence_shared.topics import Channel, topic
from tests.support.pilot import V_MAX_PU, Pilot
from tests.support.processes import wait_until
from tests.support.trust import site

SITES = ["home17", "home20", "home34", "home39"]
CYCLE_S = 5
SHORT_TERM_PU = 0.04
# Central is so unsure of demand that its firm envelopes leave much of the street unused.
STUDY = ["live.enabled=true", f"live.cycle_s={CYCLE_S}", "demand.background_uncertainty=1.0"]


def firm_kw(pilot, name):
    """The most export in any of the site's firm envelopes that are near the present."""
    now = datetime.now(UTC)
    near = {
        "start": (now - timedelta(minutes=1)).isoformat(),
        "end": (now + timedelta(minutes=1)).isoformat(),
    }
    return max(envelope["export_kw"] for envelope in pilot.items("/envelopes", site=name, **near))


def wait_for_a_borrower(pilot):
    """A site whose true export is well beyond its firm envelope, under a lease."""

    def borrowers():
        true_kw = pilot.trace()[-1]["p_kw"]
        return [n for n in SITES if pilot.status(n).lease and true_kw[n] > firm_kw(pilot, n) + 0.8]

    return wait_until(lambda: time.sleep(0.2) or borrowers(), 120, "a lease to be used")[0]


def check_that_leases_end_without(pilot, part):
    """Returns a site that was using a lease, and its lease's export limit."""
    name = wait_for_a_borrower(pilot)
    leased_kw, limits_kw = pilot.status(name).lease.export_kw, {n: firm_kw(pilot, n) for n in SITES}
    part.kill()
    deadline_s = time.time() + 3 * CYCLE_S

    wait_until(lambda: time.sleep(0.2) or pilot.trace()[-1]["at_s"] > deadline_s + 1)

    assert [n for n in SITES if pilot.status(n).lease] == []
    after = [row["p_kw"] for row in pilot.trace() if row["at_s"] > deadline_s]
    assert {n: kw for row in after for n, kw in row.items() if kw > limits_kw[n] + 0.1} == {}
    return name, leased_kw


def check_that_a_curtailment_cuts_a_lease(pilot):
    """The cap lies above the firm envelope, so only a new lease can bring it to the site."""
    name = wait_for_a_borrower(pilot)
    cap_kw, expires = firm_kw(pilot, name) + 0.3, datetime.now(UTC) + timedelta(minutes=10)
    order = {"site": name, "export_kw": cap_kw, "reason": "test", "expires_at": expires.isoformat()}
    number = pilot.api.post("/curtailments", json=order).raise_for_status().json()["id"]

    wait_until(
        lambda: (lease := pilot.status(name).lease) and lease.export_kw == pytest.approx(cap_kw, abs=0.01)
    )
    wait_until(lambda: pilot.trace()[-1]["p_kw"][name] < cap_kw + 0.1)
    pilot.api.delete(f"/curtailments/{number}").raise_for_status()


def check_that_ignoring_an_expiry_is_a_breach(pilot, name, leased_kw):
    """The site's gateway gives way to one that stays at its leased level."""
    pilot.edges[name].kill()
    start = datetime.now(UTC)
    pilot.broker.start()
    reading = Reading(start=start, end=start + timedelta(seconds=2), p_kw=leased_kw, q_kvar=-2)
    telemetry = Telemetry(site=name, readings=[reading]).encode()

    def is_raised():
        link.publish(topic(name, Channel.TELEMETRY), telemetry)  # Again, as central may not be back yet.
        time.sleep(0.5)
        alerts = [(alert["kind"], alert["site"], alert["raised_at"]) for alert in pilot.items("/alerts")]
        return any(
            each[:2] == ("breach", name) and datetime.fromisoformat(each[2]) > start for each in alerts
        )

    with Link(pilot.trust.mqtt(site(name)), name) as link:
        wait_until(is_raised, what="a breach alert")


def test_leases_are_used_and_end_with_a_curtailment_central_or_the_broker(tmp_path, need_program):
    need_program("mosquitto")
    with Pilot(tmp_path, SITES, edge={"control": {"planner": False}}, overrides=STUDY) as pilot:
        wait_for_a_borrower(pilot)
        began_s = time.time()

        check_that_a_curtailment_cuts_a_lease(pilot)
        check_that_leases_end_without(pilot, pilot.central)
        pilot.central.start()
        pilot.wait_until_normal()
        name, leased_kw = check_that_leases_end_without(pilot, pilot.broker)
        assert [
            b for b in pilot.items("/breaches") if datetime.fromisoformat(b["start"]).timestamp() > began_s
        ] == []
        trace = [row for row in pilot.trace() if row["at_s"] > began_s]
        check_that_ignoring_an_expiry_is_a_breach(pilot, name, leased_kw)

        assert max(row["v_max_pu"] for row in trace) <= V_MAX_PU + SHORT_TERM_PU
        assert sum(row["leased_kwh"] for row in pilot.items("/figures")) > 0
        assert pilot.central.stop() == 0
    assert [log.name for log in tmp_path.glob("*.log") if "Traceback" in log.read_text()] == []
