"""What each site's devices do with reactive power: its gateway's report, unless the study overrules it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridfence_central.network.arrays import Mask, Reals
from gridfence_central.study.file import Study
from gridfence_central.study.sites import Sites, stated_terms
from gridfence_shared.messages import ReactiveRange


class ReactiveAbility(NamedTuple):
    """By site, with injection positive."""

    steered: Mask
    min_kvar: Reals
    max_kvar: Reals
    """The devices' own range. It is infinite for a steered site that has made no report."""
    connection_kvar: Reals
    """The limit either way at the connection point. A default gives way to a report."""


def reactive_ability(study: Study, sites: Sites, reports: Mapping[str, ReactiveRange]) -> ReactiveAbility:
    """`reports` are by site name in lower case."""
    steered, connection_kvar = sites.reactive.copy(), sites.max_kvar.astype(float)
    min_kvar, max_kvar = np.where(steered, -np.inf, 0.0), np.where(steered, np.inf, 0.0)
    stated = stated_terms(study, sites.names) if reports else []
    for site, (name, given) in enumerate(zip(sites.names, stated, strict=False)):
        report = reports.get(name)
        if report is None or given.get("reactive", report.steered) != report.steered:
            continue
        steered[site], min_kvar[site], max_kvar[site] = report.steered, report.min_kvar, report.max_kvar
        if "max_kvar" not in given:  # No more kvar than kW, so that a wild report cannot claim the street.
            reported_kvar = min(max(-report.min_kvar, report.max_kvar), sites.max_export_kw[site])
            connection_kvar[site] = max(connection_kvar[site], reported_kvar)
    return ReactiveAbility(steered, min_kvar, max_kvar, connection_kvar)
