"""Verdicts, events and figures: what the sites did with their envelopes."""

from gridfence_central.compliance.events import Event, join_events
from gridfence_central.compliance.totals import Totals, tally
from gridfence_central.compliance.verdicts import Allowance, Judged, Leased, Verdict, judge

__all__ = ["Allowance", "Event", "Judged", "Leased", "Totals", "Verdict", "join_events", "judge", "tally"]
