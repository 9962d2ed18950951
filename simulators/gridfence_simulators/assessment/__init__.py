"""Capacity assessment: how much PV and storage a feeder can host under each way of limiting export."""

from gridfence_simulators.assessment.assessment import Assessment, assess

__all__ = ["Assessment", "assess"]
