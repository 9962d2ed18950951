"""Feeder models and their AC power flow."""

from gridfence_central.network.feeder import Branch, Bus, Feeder, Flow, Terminal
from gridfence_central.network.opendss import load_feeder

__all__ = ["Branch", "Bus", "Feeder", "Flow", "Terminal", "load_feeder"]
