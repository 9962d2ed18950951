"""Live envelopes on IEEE 906 at noon: python -m benchmarks.live PART [--rows 1 2 ...]

Each part prints one table of docs/benchmarks/live.md, and fails if a promise or a floor is missed.
"""

import argparse
import logging
import sys
import time

import numpy as np

from benchmarks.live import noon
from benchmarks.live.chain import Chain
from benchmarks.live.references import full_control, worst_corners
from gridfence_central.allocation import Allocator
from gridfence_central.allocation.allocator import single_threaded
from tests.support import lending
from tests.support.reference import HAVE_REFERENCE, NO_REFERENCE

_HOUR_S, _NOON_S = 3600, 1800
_FIXED_KW = 5.0
_MEAN_TOLERANCE_PU, _MEAN_TOLERANCE = 5e-4, 0.01
_SEARCHED_CYCLES = (1, 2, 5, 10, 20, 28, 29, 30, 31, 32, 45, 59)
_SHORT_TERM_LIMITS = ((0.0, 1.0), (0.01, 1.1), (0.02, 1.2), (0.04, 1.4), (0.06, 1.6), (0.1, 2.0))
_PHASE_SEEDS = range(5)
missed = []


def show(*cells):
    print(
        "|",
        " | ".join(f"{each:.1f}" if isinstance(each, float) else str(each) for each in cells),
        "|",
        flush=True,
    )


def means(what, *records, is_alerted=False):
    high, _, loading = np.array([each.means for each in records]).T
    is_beyond = max(map(_beyond_pu, records)) > _MEAN_TOLERANCE_PU or loading.max() > 1 + _MEAN_TOLERANCE
    if is_beyond and not is_alerted:
        missed.append(f"{what}: a 10-minute mean is beyond a limit")
    return f"{high.max():.4f} pu, {loading.max():.0%}"


def _beyond_pu(record):
    return max(record.means[0] - 1.05, 0.95 - record.means[1])


def through_chain(row, conditions, *overrides):
    with Chain(row, conditions, *overrides) as chain:
        return chain.run_until(_HOUR_S).record()


def live(row):
    """Through the whole chain: kWh, floor, highest mean, highest second, and the referee's worst corners."""
    case = row.case()
    record = through_chain(row, row.conditions(case))
    high, low, loading = worst_corners(case, [record.regions[each] for each in _SEARCHED_CYCLES])
    short_term = case.study.live
    if max(high - 1.05, 0.95 - low) > short_term.short_term_pu or loading > short_term.short_term_loading:
        missed.append(f"{row}: a corner is beyond the short-term limits")
    if record.pv_kwh < row.floor_kwh:
        missed.append(f"{row}: below its floor")
    corners = f"{low:.4f}-{high:.4f} pu, {loading:.0%}"
    show(row, record.pv_kwh, row.floor_kwh, means(row, record), f"{record.voltage_pu.max():.3f}", corners)


def others(row):
    """With ideal sites: the sun, firm, live, a fixed limit with its highest mean, and full control."""
    case = row.case()
    conditions, firm = row.conditions(case), lending.firm_envelopes(case)
    records = [lending.run(case, conditions, firm, lends) for lends in (False, True)]
    records += [lending.run_fixed(case, conditions, _FIXED_KW), full_control(case, conditions)]
    cells = (f"{each.pv_kwh:.1f} ({each.means[0]:.3f} pu, {each.means[2]:.0%})" for each in records)
    show(row, conditions.sun_kw.sum() / _HOUR_S, *cells)


def short_term(row):
    """With ideal sites: kWh under each pair of short-term limits."""
    case = row.case()
    conditions, firm = row.conditions(case), lending.firm_envelopes(case)
    cases = (
        row.case(f"live.short_term_pu={pu}", f"live.short_term_loading={by}") for pu, by in _SHORT_TERM_LIMITS
    )
    records = [lending.run(each, conditions, firm) for each in cases]
    show(row, *(each.pv_kwh for each in records), means(row, *records))


def _wrong_streets(conditions, seeds):
    yield "lines 20% longer", [noon.longer_lines(conditions)]
    yield "six wrong phases", [noon.wrong_phases(conditions, seed) for seed in seeds]
    yield "source steps", [noon.source_step(conditions)]


def wrong(row):
    """With ideal sites: the least kWh and highest means on streets unlike the model, and with no kvar.

    A street on which a mean is beyond its limit is shown apart. Firm envelopes alone must do as badly.
    """
    case = row.case()
    conditions, firm, cells = row.conditions(case), lending.firm_envelopes(case), []
    for name, streets in _wrong_streets(conditions, _PHASE_SEEDS):
        records = []
        for street in streets:
            record = lending.run(case, street, firm)
            if _beyond_pu(record) <= _MEAN_TOLERANCE_PU:
                records.append(record)
                continue
            without = lending.run(case, street, firm, lends=False)
            print(f"{row}, {name}: {without.means[0]:.4f} pu when firm, {record.means[0]:.4f} pu when live")
            is_worse = _beyond_pu(record) > max(_beyond_pu(without), 0) + _MEAN_TOLERANCE_PU
            if is_worse or not any(each.broken for each in record.outcomes):
                missed.append(f"{row}, {name}: leases broke a limit or made it worse, or raised no alert")
        cells.append(records)
    case, conditions = noon.no_reactive_control(case, conditions)
    cells.append([lending.run(case, conditions, lending.firm_envelopes(case))])
    show(row, *(f"{min(record.pv_kwh for record in each):.1f} ({means(row, *each)})" for each in cells))


def wrong_chain(row):
    """The same through the whole chain, with one draw of phases."""
    case = row.case()
    conditions = row.conditions(case)
    streets = [each for _, (each,) in _wrong_streets(conditions, _PHASE_SEEDS[:1])]
    records = [through_chain(row, each) for each in (*streets, noon.no_reactive_control(case, conditions)[1])]
    show(row, *(f"{each.pv_kwh:.1f} ({means(row, each)})" for each in records))


def faults(row):
    """Through the whole chain, from 11:54 to 12:11, with one fault at noon."""
    case = row.case()
    conditions, terminals = row.conditions(case), case.feeder.terminals
    phase_a = [
        site
        for site, own in zip(case.sites.names, case.sites.customers, strict=True)
        if terminals[own[0]].phase == "A"
    ]
    farthest = phase_a[-1]
    each_fault = {
        "central is killed": (Chain.kill_central, case.sites.names),
        "the broker is killed": (Chain.kill_broker, case.sites.names),
        "phase A is cut off": (lambda chain: list(map(chain.cut_off, phase_a)), phase_a),
        "phase A's gateways die": (lambda chain: list(map(chain.kill_gateway, phase_a)), ()),
        f"{farthest} ignores its lease": (lambda chain: chain.disobey(farthest), ()),
    }
    for name, (strike, must_return) in each_fault.items():
        with Chain(row, conditions, first_s=_NOON_S - 360) as chain:
            strike(chain.run_until(_NOON_S + 10))
            record, alerts = (
                chain.run_until(_NOON_S + 660).record(),
                sorted({kind for kind, _ in chain.alerts()}),
            )
        back_s = max((chain.beyond_firm_s[site] - _NOON_S - 10 for site in must_return), default=None)
        if must_return and not 0 < back_s <= 3 * case.study.live.cycle_s:
            missed.append(f"{name}: gateways were not back on their firm envelopes in time")
        highest = f"{record.voltage_pu.max():.3f}"
        show(
            name,
            f"{back_s} s" if must_return else "",
            means(name, record, is_alerted="ten_minute_means" in alerts),
            highest,
            ", ".join(alerts) or "none",
        )


def speed(row):
    """A cycle's processor time, beside that of one interval's firm envelopes."""
    case = row.case()
    spent_ms = 1e3 * np.array(
        lending.run(case, row.conditions(case), lending.firm_envelopes(case)).cycle_cpu_s
    )
    allocator, forecast, began_s = Allocator(case), case.forecast(case.window()), time.process_time()
    for _ in range(5):
        allocator.allocate(forecast)
    firm_ms = 1e3 * (time.process_time() - began_s) / 5 / forecast.window.count
    show(
        row,
        len(case.sites),
        np.median(spent_ms),
        spent_ms.mean(),
        spent_ms.max(),
        f"{spent_ms.mean() / firm_ms:.2f}",
    )


def main():
    parts = {
        each.__name__.replace("_", "-"): each
        for each in (live, others, short_term, wrong, wrong_chain, faults, speed)
    }
    listed = "\n".join(f"  {name}: {part.__doc__.splitlines()[0]}" for name, part in parts.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=listed, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--rows", type=int, nargs="+", choices=range(1, 6), default=range(1, 6))
    args = parser.parse_args()
    if not HAVE_REFERENCE:
        sys.exit(NO_REFERENCE)
    logging.disable(logging.WARNING)
    with single_threaded():
        for number in args.rows:
            parts[args.part](noon.ROWS[number - 1])
    sys.exit("\n".join(missed) or None)


if __name__ == "__main__":
    main()
