"""The central optimum (3): one operator sizes and runs every site, in the paper's linear network model."""

from gridfence_simulators.assessment.central.joint import CentralOptimum
from gridfence_simulators.assessment.central.rounds import central_optimum

__all__ = ["CentralOptimum", "central_optimum"]
