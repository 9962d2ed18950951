"""Studies: a feeder, a period, the expected demand and who takes part."""

from gridfence_central.study.case import Case, load_case
from gridfence_central.study.file import Study, load_study
from gridfence_central.study.forecast import Forecast, Window
from gridfence_central.study.sites import Sites

__all__ = ["Case", "Forecast", "Sites", "Study", "Window", "load_case", "load_study"]
