"""Central's live allocator in a closed loop with ideal sites, which follow their limits exactly."""

import time
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np

from gridfence_central.allocation import Allocator
from gridfence_central.live import LEASE_CYCLES, Later, LiveAllocator, Measurement, SiteState
from gridfence_central.study import Window
from gridfence_shared.polygon import Polygon

LATE_S = 3


@dataclass
class Conditions:
    """What really happens, with a row for each second."""

    feeder: object
    demand_kva: np.ndarray
    """By customer."""
    sun_kw: np.ndarray
    """By site."""
    source_pu: np.ndarray
    device_kvar: float


@dataclass
class Record:
    """By second."""

    pv_kw: np.ndarray
    voltage_pu: np.ndarray
    loading: np.ndarray
    outcomes: list = field(default_factory=list)
    regions: list = field(default_factory=list)
    """For each cycle: its interval, and the hull of all that each site may then use."""
    cycle_cpu_s: list = field(default_factory=list)

    @property
    def pv_kwh(self):
        return float(self.pv_kw.sum() / 3600)

    @property
    def means(self):
        """The highest and lowest 10-minute means of voltage, and the highest of loading."""
        volts, loading = rolling_means(self.voltage_pu), rolling_means(self.loading)
        return float(volts.max()), float(volts.min()), float(loading.max())


def rolling_means(values, count=600):
    sums = np.cumsum(np.vstack([0 * values[:1], values]), axis=0)
    return (sums[count:] - sums[:-count]) / count


def solve(case, conditions, site_kva, seconds, after=None):
    injection_kva = case.sites.inject(site_kva, conditions.demand_kva[seconds])
    flow = conditions.feeder.solve(injection_kva, None, conditions.source_pu[seconds], after)
    assert flow.converged.all()
    return flow


def exporting_most(polygon, free_kva, device_kvar):
    """The most export that a polygon allows, with as little reactive power from the devices as will do."""
    vertices = np.array(polygon.vertices)
    along = np.linspace(0, 1, 100)[:, None, None]
    outline = (vertices + along * (np.roll(vertices, -1, axis=0) - vertices)).reshape(-1, 2)
    usable = np.abs(outline[:, 1] - free_kva.imag[:, None]) <= device_kvar
    most_kw = np.where(usable, outline[:, 0], 0).max(axis=1)
    if not device_kvar:
        most_kw = np.array([(polygon.p_range_at(q) or polygon.p_range_kw)[1] for q in free_kva.imag])
    p_kw = np.minimum(free_kva.real, most_kw)
    low, high = np.full((2, len(p_kw)), [[-np.inf], [np.inf]])
    for p, q, bound in polygon.half_planes():
        if abs(q) > 1e-6:
            edge = (bound - p * p_kw) / q
            low, high = (low, np.minimum(high, edge)) if q > 0 else (np.maximum(low, edge), high)
    moved_kvar = np.where(p_kw > 0, free_kva.imag.clip(low, high) - free_kva.imag, 0)
    return p_kw + 1j * (free_kva.imag + moved_kvar.clip(-device_kvar, device_kvar))


def firm_envelopes(case):
    """Intervals by sites."""
    return [each.polygons for each in Allocator(case).allocate(case.forecast(case.window())).intervals]


def run_fixed(case, conditions, limit_kw):
    """Every site on one export limit, at unity power factor."""
    own_kva = case.sites.total(conditions.demand_kva)
    site_kva = np.minimum(conditions.sun_kw - own_kva.real, limit_kw) - 1j * own_kva.imag
    return record_of(case, conditions, site_kva)


def record_of(case, conditions, site_kva, seconds=slice(None)):
    flow = solve(case, conditions, site_kva, seconds)
    own_kw = case.sites.total(conditions.demand_kva[seconds]).real
    return Record(site_kva.real + own_kw, flow.voltage_pu, flow.loading)


def run(case, conditions, firm, lends=True, report=None, behave=None):
    """`report(cycle, site, measurement)` may garble or lose what central hears.

    `behave(cycle, site, kva, free_kva)` may make a site do something other than it should.
    """
    cycle_s, window = round(case.study.live.cycle_s), case.window()
    interval_s = round(window.interval.total_seconds())
    forecast, allocator, sites = case.forecast(window), LiveAllocator(case), range(len(case.sites))
    free_kva = conditions.sun_kw - case.sites.total(conditions.demand_kva)
    terminals = [conditions.feeder.terminals_of(own) for own in case.sites.customers]
    volts = np.array([each.nominal_volts for each in conditions.feeder.terminals])
    site_kva, issued = np.zeros_like(free_kva), [[] for _ in sites]
    heard, record = np.zeros(len(sites), int), Record(None, None, None)

    def allowed(site, second):
        """A silent site keeps its last lease, as the inverter of a dead gateway does."""
        cycle = min((second - LATE_S) // cycle_s, heard[site])
        leases = [each for at, each in issued[site] if cycle - LEASE_CYCLES < at <= cycle][-1:]
        own = firm[second // interval_s][site]
        return Polygon.hull([v for each in (own, *leases) for v in each.vertices])

    def outlasting(site, second):
        return [each for at, each in issued[site] if (at + LEASE_CYCLES) * cycle_s > second]

    for cycle, first in enumerate(range(0, len(free_kva), cycle_s)):
        seconds = slice(first, first + cycle_s)
        for site in sites:
            for part in (slice(first, first + LATE_S), slice(first + LATE_S, seconds.stop)):
                polygon = allowed(site, part.start)
                site_kva[part, site] = exporting_most(polygon, free_kva[part, site], conditions.device_kvar)
            if behave:
                site_kva[seconds, site] = behave(
                    cycle, site, site_kva[seconds, site], free_kva[seconds, site]
                )
        if not lends or seconds.stop >= len(free_kva):
            continue
        mean_volts = solve(case, conditions, site_kva[seconds], seconds).voltage_pu.mean(axis=0) * volts
        now = seconds.stop // interval_s
        last = min((seconds.stop + LEASE_CYCLES * cycle_s - 1) // interval_s, window.count - 1)
        states = []
        for site in sites:
            kva, available_kw = site_kva[seconds, site].mean(), free_kva[seconds, site].real.mean()
            measured = Measurement(
                kva.real, kva.imag, round(mean_volts[terminals[site]].mean(), 2), available_kw
            )
            if measured := report(cycle, site, measured) if report else measured:
                heard[site] = cycle + 1
            leases = [each for at, each in issued[site] if at > heard[site] - LEASE_CYCLES]
            held = [] if measured else leases
            later = [
                Later([firm[index][site], *held], outlasting(site, index * interval_s))
                for index in range(now + 1, last + 1)
            ]
            states.append(SiteState(firm[now][site], held, measured, leases=leases, later=later))
        began_s = time.process_time()
        outcome = allocator.cycle(forecast.part(now, last - now + 1), states)
        record.cycle_cpu_s.append(time.process_time() - began_s)
        record.outcomes.append(outcome)
        for site, offer in outcome.offers.items():
            issued[site].append((cycle + 1, offer.polygon))
        offered = [[outcome.offers[site].polygon] if site in outcome.offers else [] for site in sites]
        everything = (
            [each.firm, *each.held, *each.leases, *new] for each, new in zip(states, offered, strict=True)
        )
        record.regions.append(
            (now, [Polygon.hull(v for each in all_ for v in each.vertices) for all_ in everything])
        )
    whole = record_of(case, conditions, site_kva)
    record.pv_kw, record.voltage_pu, record.loading = whole.pv_kw, whole.voltage_pu, whole.loading
    return record


def steady(case, sun_kw, minutes=20, feeder=None, device_kvar=np.inf):
    """The forecast's own demand under a constant sun."""
    forecast, count = case.forecast(Window(case.window().start, timedelta(minutes=minutes), 1)), minutes * 60
    return Conditions(
        feeder or case.feeder,
        forecast.demand_kva.repeat(count, axis=0),
        np.full((count, len(case.sites)), float(sun_kw)),
        forecast.source_pu.repeat(count, axis=0),
        device_kvar,
    )
