"""Who may speak to the broker: a certificate authority, its bundles, and mosquitto's rules to match."""

from gridfence_central.trust.authority import Authority, create_authority, open_authority, read_standings
from gridfence_central.trust.holders import BROKER, Holder, Role
from gridfence_central.trust.mosquitto import BrokerSettings
from gridfence_central.trust.register import Standing

__all__ = [
    "BROKER",
    "Authority",
    "BrokerSettings",
    "Holder",
    "Role",
    "Standing",
    "create_authority",
    "open_authority",
    "read_standings",
]
