"""Self-contained HTML reports and their charts, in one house style. It imports jinja2 and matplotlib."""

from gridfence_shared.report.charts import AMBER, BLUE, GREEN, GREY, INK, PALETTE, RED, chart_style, svg
from gridfence_shared.report.page import render

__all__ = ["AMBER", "BLUE", "GREEN", "GREY", "INK", "PALETTE", "RED", "chart_style", "render", "svg"]
