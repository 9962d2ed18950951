"""The proof of reactive control over days, with a commissioned 8 kVA inverter that answers at once."""

from itertools import pairwise

from gridfence_edge.control.reactive_proof import ReactiveProof
from gridfence_edge.control.snapshot import Command, Snapshot
from gridfence_edge.devices import InverterReading, MeterReading
from gridfence_edge.devices.interface import InverterAbilities
from gridfence_edge.devices.record import Record
from gridfence_shared.messages import ReactiveRange
from gridfence_shared.polygon import Polygon

DAY_S = 86400
ROOMY = Polygon.box(-2, 5, -3, 3)
ABILITIES = InverterAbilities(
    8, 8, 8, can_limit=True, max_inject_kvar=4, max_absorb_kvar=4, step_kw=0.01, phases=1, on_silence="hold"
)


def never(_):
    return False


def reports(duration_s, cycle_s=1, *, deaf=never, dim=never, no_meter_q=never, always_steer=False):
    """Each change of the report, by its time. `deaf`, `dim` and `no_meter_q` say when that is so."""
    record = Record(None)
    record.update(follows_reactive=True, reactive_kvar=(-4, 4))
    proof, told_kvar, changes, last = ReactiveProof({"pv": record}, cycle_s, 0), None, {}, None
    for t_s in range(0, duration_s, cycle_s):
        p_kw, q_kvar = 0.2 if dim(t_s) else 3.0, 0.0 if deaf(t_s) else told_kvar or 0.0
        meter = MeterReading(p_kw, None if no_meter_q(t_s) else q_kvar, 230.0)
        snapshot = Snapshot(t_s, meter, {"pv": InverterReading(p_kw, q_kvar, ABILITIES, 8)}, {})
        proof.observe(snapshot, meter, {"pv": Command(8, told_kvar)}, set())
        wanted_kvar = -2 if always_steer or proof.report.steered else None
        told_kvar = proof.trials(["pv"], (p_kw, wanted_kvar or 0), ROOMY, t_s).get("pv", wanted_kvar)
        if proof.report != last:
            changes[t_s] = last = proof.report
    return changes


def at_dawn(t_s):
    return 100 < t_s % DAY_S < 400


def test_a_daily_lapse_costs_no_more_on_the_fifth_day_than_on_the_first():
    changes = reports(4 * DAY_S + 3600, 30, deaf=at_dawn)
    outages_s = [end - start for start, end in pairwise(changes) if not changes[start].steered]
    assert outages_s == [outages_s[0]] * 5


def test_a_device_that_mends_after_days_is_tried_again_within_hours():
    changes = reports(3 * DAY_S + 8 * 3600, 30, deaf=lambda t_s: t_s < 3 * DAY_S)
    assert [each.steered for each in changes.values()] == [True, False, True]


def test_an_inverter_is_not_judged_at_very_low_output():
    assert list(reports(2000, deaf=at_dawn, dim=at_dawn)) == [0]


def test_stray_samples_without_reactive_power_change_nothing():
    assert list(reports(1000, no_meter_q=lambda t_s: t_s % 100 == 50)) == [0]


def test_the_gateways_own_commands_are_not_taken_for_a_volt_var_curve():
    changes = reports(1000, no_meter_q=lambda _: True, always_steer=True)
    assert list(changes.values())[-1] == ReactiveRange(steered=False)
