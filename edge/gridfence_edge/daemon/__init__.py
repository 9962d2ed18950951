"""The gateway: the control loop, with its devices, its broker, its disk and its planner."""

from gridfence_edge.daemon.edge import Edge
from gridfence_edge.daemon.planners import InlinePlanner, Planner, PoolPlanner, ProcessPlanner
from gridfence_edge.daemon.status import EdgeStatus

__all__ = ["Edge", "EdgeStatus", "InlinePlanner", "Planner", "PoolPlanner", "ProcessPlanner"]
