"""An audit: matching meters to sites, and gathering what they show."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from gridfence_central.audit.comparison import Disagreement, compare
from gridfence_central.audit.metered import judge_meters, sees_export
from gridfence_central.audit.records import Enrolment, Records
from gridfence_central.compliance import Event, Totals, Verdict, join_events, tally
from gridfence_central.compliance.figures import Figures, figures_of
from gridfence_central.compliance.totals import MAX_WINDOW
from gridfence_central.nmis import nmi_key
from gridfence_central.settings import ComplianceSettings
from gridfence_shared.errors import InputError
from gridfence_shared.meters import Meter
from gridfence_shared.text import iso_utc


@dataclass(frozen=True)
class SiteAudit:
    """`compared_s` is None where there are no gateway reports to compare with."""

    site: str
    feeder: str
    start: datetime
    end: datetime
    totals: Totals
    events: list[Event]
    disagreements: list[Disagreement]
    compared_s: float | None

    @property
    def figures(self) -> Figures:
        return _figures([self], self.site)


@dataclass(frozen=True)
class Audit:
    sites: list[SiteAudit]
    unmatched_meters: list[str]
    unmetered_sites: list[str]
    notes: list[str]

    @property
    def feeders(self) -> list[Figures]:
        names = sorted({site.feeder for site in self.sites})
        return [_figures([site for site in self.sites if site.feeder == name], None) for name in names]

    @property
    def passed(self) -> bool:
        """No breach, no disagreement, and no audited site without a single reading."""
        return all(s.totals.reported_s and not s.totals.breach_s and not s.disagreements for s in self.sites)


def run_audit(
    meters: Sequence[Meter],
    records: Records,
    rules: ComplianceSettings,
    nmis: Mapping[str, str] | None = None,
    start: datetime | None = None,
    end: datetime | None = None,
) -> Audit:
    """Judge each meter against its site's envelopes, over the meters' own period unless one is given.

    A meter belongs to the site that `nmis` gives it to, or else to the site of its name.
    """
    enrolments = {enrolment.site: enrolment for enrolment in records.enrolments()}
    by_site, unmatched = _match(meters, list(enrolments), nmis or {})
    matched = [meter for each in by_site.values() for meter in each]
    start = start or min(meter.table.start for meter in matched)
    end = end or max(meter.table.end for meter in matched)
    sites = [
        _audit_site(enrolments[site], by_site[site], records, rules, start, end)
        for site in sorted(by_site)
        if max(start, enrolments[site].start) < min(end, enrolments[site].end)
    ]
    if not sites:
        known = enrolments[min(by_site)]
        kept = "envelopes and leases" if known.leases_pruned else "envelopes"
        cause = f"{_period(start, end)} is to be audited, but {kept} cover {_period(known.start, known.end)}"
        raise InputError(matched[0].table.path, cause, "Give meter data and envelopes for the same period.")
    unmetered = sorted(enrolments.keys() - {audit.site for audit in sites})
    return Audit(
        sites, unmatched, unmetered, _pruned([enrolments[site] for site in by_site], start) + _notes(by_site)
    )


def _pruned(enrolments: Sequence[Enrolment], start: datetime) -> list[str]:
    """Against firm envelopes alone, leased export would look like a breach."""
    if not (starts := [each.start for each in enrolments if each.leases_pruned and each.start > start]):
        return []
    return [
        f"Sites audited only from where their leases are still kept: {len(starts):,}, the latest from"
        f" {iso_utc(max(starts))}. Raise retention.leases_days to audit further back in future."
    ]


def _match(
    meters: Sequence[Meter], sites: Sequence[str], nmis: Mapping[str, str]
) -> tuple[dict[str, list[Meter]], list[str]]:
    owners = {nmi_key(site): site for site in sites}
    owners |= {nmis[site.lower()]: site for site in sites if site.lower() in nmis}
    by_site: dict[str, list[Meter]] = defaultdict(list)
    unmatched = []
    for meter in meters:
        name = meter.name or meter.table.path.name.partition(".")[0]
        if (site := owners.get(nmi_key(name))) is None:
            unmatched.append(name)
        elif meter.table.interval > MAX_WINDOW:
            raise InputError(
                meter.table.path, "means over more than an hour can hide any breach", "Use finer data."
            )
        else:
            by_site[site].append(meter)
    if not by_site:
        mend = "Match meters to sites with --nmis FILE, or name the site of one meter with --site."
        raise InputError(meters[0].table.path, f"no site with envelopes has meter {unmatched[0]!r}", mend)
    return by_site, list(dict.fromkeys(unmatched))


def _audit_site(
    enrolment: Enrolment,
    meters: Sequence[Meter],
    records: Records,
    rules: ComplianceSettings,
    start: datetime,
    end: datetime,
) -> SiteAudit:
    site, start, end = enrolment.site, max(start, enrolment.start), min(end, enrolment.end)
    # The intervals at each end of the period may reach beyond it.
    since, until = start - MAX_WINDOW, end + MAX_WINDOW
    timeline = records.timeline(site, since - timedelta(seconds=rules.grace_s), until)
    metered = judge_meters(meters, start, end, timeline, rules, records.leases(site, since, until))
    judged = [each for each in metered if enrolment.start <= each.start and each.end <= enrolment.end]
    reports = records.reports(site, since, until)
    disagreements, compared_s = compare(judged, reports, rules) if reports else ([], None)
    events = join_events(judged, rules.event_gap_s)
    return SiteAudit(
        site, enrolment.feeder, start, end, tally(judged, start, end), events, disagreements, compared_s
    )


def _figures(audits: Sequence[SiteAudit], site: str | None) -> Figures:
    totals = Totals()
    for audit in audits:
        totals = totals.plus(audit.totals)
    peaks_kw = [e.peak_excess_kw for audit in audits for e in audit.events if e.verdict is Verdict.BREACH]
    watched_s = sum((audit.end - audit.start).total_seconds() for audit in audits)
    return figures_of(
        audits[0].feeder, site, len(audits), totals, watched_s, len(peaks_kw), max(peaks_kw, default=0.0)
    )


def _notes(by_site: Mapping[str, Sequence[Meter]]) -> list[str]:
    notes = []
    for site, meters in by_site.items():
        for meter in meters:
            notes += [f"{meter.table.path.name}: {note}" for note in meter.table.notes]
            if not sees_export(meter):
                notes.append(
                    f"{meter.table.path.name}: {site!r} has no export channel, so it counts as no data."
                )
    return list(dict.fromkeys(notes))


def _period(start: datetime, end: datetime) -> str:
    return f"{iso_utc(start)} to {iso_utc(end)}"
