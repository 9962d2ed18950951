"""Who takes part, and on what terms."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gridfence_central.network import Feeder
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals
from gridfence_central.study.file import SiteTerms, Study
from gridfence_shared.config import did_you_mean
from gridfence_shared.errors import InputError

_LEAST_DEFAULT_EXPORT_KW = 10.0
_LEAST_DEFAULT_IMPORT_KW = 15.0
_KVAR_PER_KW = 0.44
"""The reactive range that IEEE 1547 asks of an inverter, over its rating."""


@dataclass(frozen=True, eq=False)
class Sites:
    """The participants. Each array has one entry a site."""

    names: tuple[str, ...]
    customers: tuple[tuple[int, ...], ...]
    """The feeder's loads that each site is made of. They carry its power in equal parts."""
    max_export_kw: Reals
    max_import_kw: Reals
    max_kvar: Reals
    firm_export_kw: Reals
    firm_import_kw: Reals
    firm_kvar: Reals
    weight: Reals
    reactive: Mask
    """As the study has it. `Case.reactive` also follows the gateways' reports."""
    min_power_factor: Reals = field(default_factory=lambda: np.zeros(1))
    """Zero for no limit."""

    def __len__(self) -> int:
        return len(self.names)

    def index(self, name: str) -> int:
        """The position of a site named in any letter case, or a `KeyError`."""
        return self._positions[name.lower()]

    @cached_property
    def members(self) -> Indices:
        """The customers of all sites in turn."""
        return np.concatenate(self.customers)

    @cached_property
    def sizes(self) -> Indices:
        return np.array([len(members) for members in self.customers])

    def total(self, per_customer: Any) -> Any:
        """Sum (..., customers) into (..., sites)."""
        firsts = np.cumsum(self.sizes) - self.sizes
        return np.add.reduceat(per_customer[..., self.members], firsts, axis=-1)

    def inject(self, site_kva: Any, demand_kva: Complexes) -> Complexes:
        """Every customer's injection when sites export `site_kva` (..., sites) and the rest draw demand.

        A site of several loads keeps the imbalance between their demands.
        """
        own_kva = (site_kva + self.total(demand_kva)) / self.sizes
        shape = (*own_kva.shape[:-1], demand_kva.shape[-1])
        injection = -np.broadcast_to(demand_kva, shape).astype(complex)
        injection[..., self.members] += own_kva.repeat(self.sizes, axis=-1)
        return injection

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}


def choose_sites(study: Study, feeder: Feeder, names: Iterable[str] | None = None) -> Sites:
    """The study's participants, or else the sites called `names`."""
    known = possible_sites(study, feeder)
    chosen = _chosen_names(study, list(known)) if names is None else list(names)
    _require_known(study, "participants.sites", chosen, list(known))
    _require_known(study, "participants.site", map(str.lower, study.participants.site), list(known))
    settled = [
        _terms(study, name, given, complex(feeder.snapshot_kva[list(known[name])].sum()))
        for name, given in zip(chosen, stated_terms(study, chosen), strict=True)
    ]
    arrays = {key: np.array([terms[key] for terms in settled]) for key in SiteTerms.model_fields}
    return Sites(tuple(chosen), tuple(known[name] for name in chosen), **arrays)


def stated_terms(study: Study, names: Iterable[str]) -> list[dict[str, Any]]:
    """For each site, the keys that the study gives: its own, or else those of [participants]."""

    def given(terms: SiteTerms) -> dict[str, Any]:
        return {key: value for key in SiteTerms.model_fields if (value := getattr(terms, key)) is not None}

    common = given(study.participants)
    special = {name.lower(): given(terms) for name, terms in study.participants.site.items()}
    return [common | special.get(name, {}) for name in names]


def possible_sites(study: Study, feeder: Feeder) -> dict[str, tuple[int, ...]]:
    """Every site that could take part, with its customers, in the feeder's order."""
    position = {name: index for index, name in enumerate(feeder.customers)}
    groups = {}
    for name, loads in study.participants.groups.items():
        _require_known(study, f"participants.groups.{name}", map(str.lower, loads), feeder.customers)
        groups[name.lower()] = tuple(position[load.lower()] for load in loads)
    grouped = [index for members in groups.values() for index in members]
    if twice := [index for index in set(grouped) if grouped.count(index) > 1]:
        cause = f"participants.groups names {feeder.customers[twice[0]]!r} twice"
        raise InputError(study.path, cause, "A load belongs to one site.")
    sites = list(groups.items())
    if study.participants.split_phase:
        sites += [(bus, legs) for bus, legs in _split_phase_pairs(feeder) if not set(legs) & set(grouped)]
    taken = {index for _, members in sites for index in members}
    sites += [(name, (index,)) for name, index in position.items() if index not in taken]
    named: dict[str, tuple[int, ...]] = {}
    for name, members in sorted(sites, key=lambda site: min(site[1])):
        if named.setdefault(name, members) != members:
            raise InputError(
                study.path, f"two sites are called {name!r}", "Rename one in participants.groups."
            )
    return named


def _split_phase_pairs(feeder: Feeder) -> list[tuple[str, tuple[int, ...]]]:
    """Buses with just two terminals, which belong to different loads and are in antiphase."""
    volts = feeder.source_pu @ feeder.circuit.no_load
    by_bus = defaultdict(list)
    for terminal, phasor in zip(feeder.terminals, volts, strict=False):
        by_bus[terminal.bus].append((terminal.customer, phasor))
    pairs = {bus: legs for bus, legs in by_bus.items() if len(legs) == 2}
    return [(bus, (a, b)) for bus, ((a, u), (b, v)) in pairs.items() if a != b and abs(u + v) < 0.3]


def _chosen_names(study: Study, known: list[str]) -> list[str]:
    wanted, seed = study.participants.sites, study.participants.seed
    if isinstance(wanted, tuple):
        return list(dict.fromkeys(name.strip().lower() for name in wanted))
    count = len(known) if wanted == "all" else max(1, int(wanted * len(known) + 0.5))
    if seed is None:
        return [known[index * len(known) // count] for index in range(count)]
    return [known[index] for index in sorted(np.random.default_rng(seed).permutation(len(known))[:count])]


def _require_known(study: Study, key: str, names: Iterable[str], known: Sequence[str]) -> None:
    if unknown := sorted(set(names).difference(known)):
        shown = ", ".join(map(repr, unknown[:5])) + (f" and {len(unknown) - 5} more" if unknown[5:] else "")
        cause = f"{key}: unknown site {shown}: the feeder has no such load, or it is part of a group"
        raise InputError(study.path, cause, did_you_mean(unknown[0], known))


def _terms(study: Study, name: str, given: dict[str, Any], file_kva: complex) -> dict[str, Any]:
    """A site's terms. Default limits grow with its load, so that they suit MV customers as well as homes."""
    firm = {key: given.get(key, 0.0) for key in ("firm_export_kw", "firm_import_kw", "firm_kvar")}
    size_kva = abs(file_kva)
    export_kw = given.get("max_export_kw", max(_LEAST_DEFAULT_EXPORT_KW, size_kva, firm["firm_export_kw"]))
    defaults = {
        "max_export_kw": export_kw,
        "max_import_kw": max(_LEAST_DEFAULT_IMPORT_KW, 2 * size_kva, firm["firm_import_kw"]),
        "max_kvar": max(
            _KVAR_PER_KW * max(export_kw, _LEAST_DEFAULT_EXPORT_KW), 2 * abs(file_kva.imag), firm["firm_kvar"]
        ),
        "weight": 1.0,
        "reactive": True,
        "min_power_factor": 0.0,
    }
    terms = firm | defaults | given
    for key, value in firm.items():
        if value > terms[limit := key.replace("firm", "max")]:
            cause = f"the limits of {name} cross: {key} is {value:g} and {limit} is {terms[limit]:g}"
            raise InputError(study.path, cause, f"Lower {key}, or raise {limit}.")
    return terms
