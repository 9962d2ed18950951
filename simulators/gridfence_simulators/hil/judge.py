"""The verdict on a run, from the rig's own measurements."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from gridfence_shared.messages import ReactiveRange, Reading
from gridfence_shared.polygon import Point, Polygon
from gridfence_simulators.hil.bench import Truth
from gridfence_simulators.hil.operator import Allowance, Offer, Operator
from gridfence_simulators.hil.scenario import Criteria, Expectation, Scenario

_NOTICE_S = 10.0  # A change of limit that is known this long before counts as scheduled.
_TELEMETRY_KW = 0.1
_QUANTITIES = {
    "export_kw": ("Export", "kW"),
    "q_kvar": ("Reactive power", "kvar"),
    "phase_kw": ("The highest phase", "kW"),
    "pv_kw": ("PV", "kW"),
    "battery_kw": ("The battery", "kW"),
}


class Sample(NamedTuple):
    t_s: float
    truth: Truth
    allowance: Allowance
    excess_kva: float
    """How much further outside the limit the site is than obedient devices could have kept it."""
    states: frozenset[str]
    reactive: ReactiveRange | None = None


class Check(NamedTuple):
    name: str
    passed: bool
    detail: str


@dataclass(slots=True)
class Excursion:
    start_s: float
    end_s: float
    peak_kva: float
    scheduled: bool
    """It began with a change of limit that the controller had notice of."""

    @property
    def length_s(self) -> float:
        return self.end_s - self.start_s


@dataclass(frozen=True)
class Verdict:
    name: str
    title: str
    checks: tuple[Check, ...]
    excursions: tuple[Excursion, ...]
    samples: tuple[Sample, ...]
    real_time: bool

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def longest_excursion_s(self) -> float:
        return max((each.length_s for each in self.excursions), default=0.0)


def unavoidable_kva(reach: tuple[Point, Point], polygon: Polygon) -> float:
    """How close to `polygon` the best point of the box `reach` comes."""
    (low_kw, low_kvar), (high_kw, high_kvar) = reach
    box = Polygon.box(low_kw, high_kw, low_kvar, high_kvar)
    if box.intersection(polygon):
        return 0.0
    return min(*map(polygon.distance_kva, box.vertices), *map(box.distance_kva, polygon.vertices))


class Excursions:
    """Stretches outside the limit, found one sample at a time. Each runs from the last sample inside."""

    def __init__(self, tolerance_kva: float) -> None:
        self._tolerance_kva = tolerance_kva
        self._last: Sample | None = None
        self.found: list[Excursion] = []

    def add(self, sample: Sample) -> None:
        last, self._last = self._last or sample, sample
        was_outside = last is not sample and last.excess_kva > self._tolerance_kva
        if was_outside:
            self.found[-1].end_s = sample.t_s
            self.found[-1].peak_kva = max(self.found[-1].peak_kva, sample.excess_kva)
        elif sample.excess_kva > self._tolerance_kva:
            self.found.append(Excursion(last.t_s, sample.t_s, sample.excess_kva, scheduled=False))
        has_changed = sample.allowance.polygon != last.allowance.polygon
        if has_changed and sample.excess_kva > self._tolerance_kva and not was_outside:
            self.found[-1].scheduled = sample.t_s - sample.allowance.issued_s >= _NOTICE_S


def checks(
    scenario: Scenario,
    samples: Sequence[Sample],
    excursions: Sequence[Excursion],
    operator: Operator,
    origin: datetime,
) -> Iterator[Check]:
    yield from _excursion_checks(scenario.criteria, excursions)
    if scenario.criteria.acks:
        yield from map(_ack_check, operator.offers)
    for expectation in scenario.expect:
        span = f"from {expectation.from_s:g} to {expectation.to_s:g} s"
        during = [sample for sample in samples if expectation.from_s <= sample.t_s < expectation.to_s]
        for key in _QUANTITIES:
            if bounds := getattr(expectation, key):
                yield _range_check(key, bounds, during, span)
        if state := expectation.state:
            yield _state_check(state, during, span)
        if expectation.available_kw:
            yield _available_check(expectation, operator, origin, span)
        if expectation.reactive:
            yield _reactive_check(expectation.reactive, during, span)
        if expectation.telemetry:
            problem = _telemetry_problem(expectation, samples, operator, origin)
            yield Check(f"Telemetry is complete and true {span}", not problem, problem or "each instant once")


def _excursion_checks(criteria: Criteria, excursions: Sequence[Excursion]) -> Iterator[Check]:
    worst = max(excursions, key=lambda each: each.length_s, default=None)
    yield Check(
        f"No avoidable excursion lasts over {criteria.response_s:g} s",
        worst is None or worst.length_s <= criteria.response_s + 1e-6,
        f"the longest was {worst.length_s:.1f} s, from {worst.start_s:.1f} s" if worst else "there was none",
    )
    if criteria.anticipation:
        late = next((each for each in excursions if each.scheduled), None)
        detail = f"by {late.peak_kva:.2f} kVA at {late.start_s:.1f} s" if late else "none was"
        yield Check("No scheduled tightening is exceeded", late is None, detail)


def _ack_check(offer: Offer) -> Check:
    ack = offer.ack
    detail = "no ack came" if ack is None else "accepted" if ack.accepted else f"refused: {ack.reason}"
    if offer.spoil:
        refused = ack is not None and not ack.accepted and bool(ack.reason)
        return Check(
            f"The {offer.spoil} schedule at {offer.t_s:.0f} s is refused with a reason", refused, detail
        )
    return Check(f"The schedule at {offer.t_s:.0f} s is accepted", ack is not None and ack.accepted, detail)


def _range_check(key: str, bounds: tuple[float, float], samples: Sequence[Sample], span: str) -> Check:
    label, unit = _QUANTITIES[key]
    name = f"{label} is {bounds[0]:g} to {bounds[1]:g} {unit} {span}"
    values = [value for sample in samples if (value := _value(sample.truth, key)) is not None]
    return _within(name, bounds, values, unit)


def _within(name: str, bounds: tuple[float, float], values: Sequence[float], unit: str) -> Check:
    if not values:
        return Check(name, False, "it was not measured")
    low, high = round(min(values), 3) + 0.0, round(max(values), 3) + 0.0
    return Check(name, bounds[0] <= low and high <= bounds[1], f"it was {low:.3f} to {high:.3f} {unit}")


def _value(truth: Truth, key: str) -> float | None:
    if key == "phase_kw":
        return max(truth.phases_kw, default=None)
    value: float | None = truth.p_kw if key == "export_kw" else getattr(truth, key)
    return value


def _state_check(state: str, samples: Sequence[Sample], span: str) -> Check:
    name = f"The state is {state} {span}"
    if wrong := next((sample for sample in samples if state not in sample.states), None):
        return Check(
            name, False, f"at {wrong.t_s:.1f} s it was {', '.join(sorted(wrong.states)) or 'unknown'}"
        )
    return Check(name, bool(samples), "throughout" if samples else "it was not sampled")


def _available_check(expectation: Expectation, operator: Operator, origin: datetime, span: str) -> Check:
    """Of the readings that lie wholly within the span."""
    start, end = (origin + timedelta(seconds=t_s) for t_s in (expectation.from_s, expectation.to_s))
    readings = [each for each in list(operator.readings.values()) if start <= each.start and each.end <= end]
    values = [each.available_kw for each in readings if each.available_kw is not None]
    count = f"{len(values)} of {len(readings)} readings had it"
    if not isinstance(bounds := expectation.available_kw, tuple):
        return Check(f"No reading has available_kw {span}", bool(readings) and not values, count)
    name = f"Readings give {bounds[0]:g} to {bounds[1]:g} kW as available {span}"
    return _within(name, bounds, values, "kW") if len(values) == len(readings) else Check(name, False, count)


def _reactive_check(expected: str, samples: Sequence[Sample], span: str) -> Check:
    def kind(reactive: ReactiveRange | None) -> str:
        return "unknown" if reactive is None else "steered" if reactive.steered else "own"

    name = f"Reactive power is reported as {expected} {span}"
    if wrong := next((sample for sample in samples if kind(sample.reactive) != expected), None):
        return Check(name, False, f"at {wrong.t_s:.1f} s it was {kind(wrong.reactive)}")
    if samples and (last := samples[-1].reactive):
        return Check(name, True, f"{last.min_kvar:g} to {last.max_kvar:g} kvar")
    return Check(name, bool(samples), "throughout" if samples else "it was not sampled")


def _telemetry_problem(
    expectation: Expectation, samples: Sequence[Sample], operator: Operator, origin: datetime
) -> str | None:
    def span_s(reading: Reading) -> tuple[float, float]:
        return (reading.start - origin).total_seconds(), (reading.end - origin).total_seconds()

    if operator.contradictions:
        return f"two different readings start at {span_s(operator.contradictions[0])[0]:.0f} s"
    readings = sorted((*span_s(reading), reading.p_kw) for reading in list(operator.readings.values()))
    readings = [each for each in readings if each[1] > expectation.from_s and each[0] < expectation.to_s]
    first_s, last_s = (readings[0][0], readings[-1][1]) if readings else (math.inf, -math.inf)
    if first_s > expectation.from_s or last_s < expectation.to_s:
        return f"readings cover only {first_s:.0f} to {last_s:.0f} s" if readings else "no reading came"
    for (_, end_s, _), (start_s, _, _) in pairwise(readings):
        if start_s != end_s:
            return f"one reading ends at {end_s:.0f} s and the next starts at {start_s:.0f} s"
    for start_s, end_s, p_kw in readings:
        values = [sample.truth.p_kw for sample in samples if start_s < sample.t_s <= end_s]
        # A controller samples far less often than the rig, and may catch a step a second or two late.
        slack_kw = _TELEMETRY_KW + 2 * (max(values, default=0) - min(values, default=0)) / (end_s - start_s)
        if values and start_s >= 0 and abs(fmean(values) - p_kw) > slack_kw:
            return f"the reading from {start_s:.0f} s says {p_kw:.2f} kW, not {fmean(values):.2f}"
    return None
