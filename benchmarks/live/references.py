"""What leases are measured against: full control, and the referee's search of their corners."""

import importlib.util
from functools import cache

import cvxpy as cp
import numpy as np

from tests.support.lending import record_of, solve
from tests.support.reference import REFERENCE

_STEP_S = 30
_NUDGE_KVA = 0.01
_ROUNDS = 3
_LEAST_KW = 0.15
_DRAWS = 100


def full_control(case, conditions):
    """A successive convex programme every 30 s, which knows the next 30 s. It is no proven bound."""
    free_kva = conditions.sun_kw - case.sites.total(conditions.demand_kva)
    site_kva, setpoint = np.empty_like(free_kva), np.zeros(len(case.sites), complex)
    for first in range(0, len(free_kva), _STEP_S):
        part = slice(first, first + _STEP_S)
        free = free_kva[part].mean(axis=0)
        for _ in range(_ROUNDS * (4 if first == 0 else 1)):
            setpoint = _improved(case, conditions, first, free, setpoint)
        sun_used = (setpoint.real - free.real) / np.maximum(conditions.sun_kw[part].mean(axis=0), 1e-9) + 1
        site_kva[part] = free_kva[part].real - (1 - sun_used) * conditions.sun_kw[part] + 1j * setpoint.imag
    return record_of(case, conditions, site_kva)


def _improved(case, conditions, second, free, kva):
    count, network, ports = len(kva), case.study.network, case.feeder.circuit.port_count
    kva = kva.real + 1j * kva.imag.clip(
        free.imag - conditions.device_kvar, free.imag + conditions.device_kvar
    )
    nudged = kva + _NUDGE_KVA * np.vstack([np.zeros(count), np.eye(count), 1j * np.eye(count)])
    levels = np.abs(solve(case, conditions, nudged, second).quantities(slice(None)))
    by_p, by_q = np.split((levels[1:] - levels[0]).T / _NUDGE_KVA, 2, axis=1)
    p, q = cp.Variable(count), cp.Variable(count)
    level = levels[0] + by_p @ (p - kva.real) + by_q @ (q - kva.imag)
    heavy = ports + np.flatnonzero(levels[0, ports:] > 0.5)
    limits = [level[:ports] <= network.v_max_pu, level[:ports] >= network.v_min_pu]
    limits += [level[heavy] <= network.max_loading] if len(heavy) else []
    least_kw = np.minimum(free.real, 0)
    limits += [p <= free.real, p >= least_kw, cp.abs(q - kva.imag) <= 0.5]
    limits += [cp.abs(q - free.imag) <= conditions.device_kvar]
    fairness = cp.sum(cp.log(p - least_kw + _LEAST_KW)) - 1e-3 * cp.sum_squares(q - kva.imag)
    cp.Problem(cp.Maximize(fairness), limits).solve(cp.CLARABEL)
    return p.value + 1j * q.value


def worst_corners(case, regions):
    """The highest and lowest voltage and the highest loading that the referee finds, in OpenDSS."""
    referee, network = _referee(), case.study.network
    limits = {key: getattr(network, key) for key in ("source_pu", "v_min_pu", "v_max_pu")}
    feeder, demand_kva = referee.Feeder(network.feeder, limits), case.forecast(case.window()).demand_kva
    worst = np.full(3, -np.inf)
    for index, polygons in regions:
        corners = {
            feeder.names.index(site): np.array(polygon.vertices) @ [1, 1j]
            for site, polygon in zip(case.sites.names, polygons, strict=True)
        }
        stress = referee.worst_stress(feeder, -demand_kva[index], corners, _DRAWS)
        worst = np.maximum(worst, [stress[group].max() for group in feeder.groups()])
    return network.v_max_pu + worst[0], network.v_min_pu - worst[1], 1 + worst[2]


@cache
def _referee():
    spec = importlib.util.spec_from_file_location("referee", REFERENCE / "tools/referee.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module
