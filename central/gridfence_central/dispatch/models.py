"""The feeders of a configuration: loading their studies, and telling the database about them."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, select

from gridfence_central.settings import FeederSettings
from gridfence_central.store.fleet import Connected, register_feeder
from gridfence_central.store.schema import EPOCH, feeders, sites
from gridfence_central.study import Case, Window, load_case, load_study
from gridfence_central.study.sites import choose_sites, possible_sites
from gridfence_shared.errors import InputError

_LONGEST_HORIZON = timedelta(days=2)
_MOST_INTERVALS = 2016
"""A week of five minutes. Many more would not fit in one message."""
_PREFIX_MEND = "Give the feeders a site_prefix each, so that every site has its own topics."


@dataclass(frozen=True, eq=False)
class FeederModel:
    settings: FeederSettings
    case: Case

    @property
    def name(self) -> str:
        return self.settings.name

    @cached_property
    def site_names(self) -> tuple[str, ...]:
        """As topics and the database have them, in the order of the study's sites."""
        return tuple(self.settings.site_prefix + name for name in self.case.sites.names)

    @cached_property
    def terminals(self) -> tuple[tuple[int, ...], ...]:
        """For each site, the terminals of the feeder that are its own."""
        return tuple(tuple(self.case.feeder.terminals_of(own).tolist()) for own in self.case.sites.customers)

    def present(self, now: datetime) -> Window:
        """The interval of the study's grid in which `now` falls."""
        time = self.case.study.time
        interval = timedelta(minutes=time.interval_minutes)
        origin = self.case.window().start if time.start else EPOCH
        return Window(now - (now - origin) % interval, interval, 1)

    def horizon(self, now: datetime, hours: float | None) -> Window:
        """At least two intervals, so that the next is always issued before it starts."""
        window = self.present(now)
        own = min(self.case.study.time.intervals, _LONGEST_HORIZON // window.interval)
        count = own if hours is None else math.ceil(timedelta(hours=hours) / window.interval)
        return replace(window, count=min(max(count, 2), _MOST_INTERVALS))

    def including(self, site_names: Collection[str]) -> "FeederModel":
        """The model with these other sites taking part too, as far as the feeder still has their loads."""
        if not site_names:
            return self
        study, feeder = self.case.study, self.case.feeder
        loads = {self.settings.site_prefix + load: load for load in possible_sites(study, feeder)}
        others = [loads[name] for name in site_names if name in loads]
        chosen = choose_sites(study, feeder, [*self.case.sites.names, *others])
        return replace(self, case=replace(self.case, sites=chosen))


def load_models(listed: Sequence[FeederSettings]) -> list[FeederModel]:
    load = cache(_load_case)
    models = [FeederModel(feeder, load(feeder.study, feeder.overrides)) for feeder in listed]
    owners: dict[str, FeederModel] = {}
    for model in models:
        for name in model.site_names:
            if (other := owners.setdefault(name, model)) is not model:
                cause = f"{other.name!r} and {model.name!r} both have a site called {name!r}"
                raise InputError("[[feeder]]", cause, _PREFIX_MEND)
    return models


def require_unclaimed(connection: Connection, model: FeederModel, listed: Collection[str]) -> None:
    """A site may move between the feeders that are `listed` here, but is never taken from another."""
    query = select(sites.c.name, feeders.c.name).join_from(sites, feeders)
    elsewhere = (
        sites.c.name.in_(model.site_names),
        sites.c.retired_at.is_(None),
        feeders.c.name.not_in(listed),
    )
    if taken := connection.execute(query.where(*elsewhere)).first():
        cause = f"the database has the site {taken[0]!r} on the feeder {taken[1]!r}"
        mend = f"{_PREFIX_MEND} If that feeder is gone or renamed, run `gridfence database retire` on it."
        raise InputError(f"[[feeder]] {model.name}", cause, mend)


def register(connection: Connection, model: FeederModel, now: datetime) -> int:
    """Returns the feeder's id."""
    feeder, study = model.case.feeder, model.case.study
    connected = [
        Connected(name, feeder.customer_buses[own[0]], feeder.terminals[at[0]].nominal_volts if at else None)
        for name, own, at in zip(model.site_names, model.case.sites.customers, model.terminals, strict=True)
    ]
    offset = study.time.start.utcoffset() if study.time.start else None
    zone = model.settings.timezone or study.time.timezone or str(timezone(offset) if offset else UTC)
    limits = {"v_min_pu": study.network.v_min_pu, "v_max_pu": study.network.v_max_pu}
    described = {
        "timezone": zone,
        "customers": list(feeder.customers),
        "geometry": _geometry(model),
        "cycle_s": study.live.cycle_s if study.live.enabled else None,
        **limits,
    }
    return register_feeder(connection, model.name, connected, now, **described)


def _load_case(path: Path, overrides: tuple[str, ...]) -> Case:
    study = load_study(path, overrides)
    if study.allocation.method != "secure":
        cause = f"allocation.method is {study.allocation.method!r}, whose envelopes are not certified in AC"
        raise InputError(path, cause, 'Central publishes no others. Set it to "secure".')
    case = load_case(study)
    case.forecast(case.window(count=1), repeat=True)  # A table that can never serve is refused at the start.
    return case


def _geometry(model: FeederModel) -> dict[str, Any]:
    feeder = model.case.feeder
    site_of = {
        i: name for name, own in zip(model.site_names, model.case.sites.customers, strict=True) for i in own
    }
    phases: dict[int, str] = defaultdict(str)
    for terminal in feeder.terminals:
        phases[terminal.customer] += terminal.phase
    return {
        "format": 1,
        "buses": [bus._asdict() for bus in feeder.buses],
        "branches": [
            {"name": b.name, "kind": b.kind, "from": b.from_bus, "to": b.to_bus} for b in feeder.branches
        ],
        "customers": [
            {
                "name": name,
                "bus": bus,
                "site": site_of.get(index),
                "phases": "".join(sorted(set(phases[index]))),
            }
            for index, (name, bus) in enumerate(zip(feeder.customers, feeder.customer_buses, strict=True))
        ],
    }
