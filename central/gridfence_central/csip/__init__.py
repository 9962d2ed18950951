"""Export and import limits for a CSIP-AUS server, handed over through envoy's admin API."""

from gridfence_central.csip.handover import Handover, hand_over
from gridfence_central.csip.limits import Limit, default_export_watts, limits_of
from gridfence_central.csip.settings import CsipSettings, load_csip_settings

__all__ = [
    "CsipSettings",
    "Handover",
    "Limit",
    "default_export_watts",
    "hand_over",
    "limits_of",
    "load_csip_settings",
]
