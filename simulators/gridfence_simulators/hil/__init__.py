"""Hardware in the loop: play a timeline against a site controller, and judge what it does."""

from gridfence_simulators.hil.judge import Check, Verdict
from gridfence_simulators.hil.live import Rig
from gridfence_simulators.hil.player import run_scenario
from gridfence_simulators.hil.scenario import Scenario, load_scenario, shipped_scenarios

__all__ = ["Check", "Rig", "Scenario", "Verdict", "load_scenario", "run_scenario", "shipped_scenarios"]
