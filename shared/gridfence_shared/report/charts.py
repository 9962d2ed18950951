"""The look of a chart, and its embedding in a page."""

import base64
import io
from contextlib import AbstractContextManager

import matplotlib as mpl
from cycler import cycler
from markupsafe import Markup
from matplotlib.figure import Figure

INK = "#1b2733"
GREY = "#8794a1"
BLUE = "#1f6fb2"
AMBER = "#e09112"
GREEN = "#17896b"
RED = "#c8412f"
PALETTE = (BLUE, AMBER, GREEN, RED, "#7d5bb0", "#4fb3d9", GREY)


def chart_style() -> AbstractContextManager[None]:
    """Build a `Figure` and call `svg` or `savefig` inside this block."""
    return mpl.rc_context(
        {
            "axes.axisbelow": True,
            "axes.edgecolor": "#c5ced6",
            "axes.grid": True,
            "axes.labelcolor": INK,
            "axes.prop_cycle": cycler(color=PALETTE),
            "axes.spines.right": False,
            "axes.spines.top": False,
            "axes.titlelocation": "left",
            "axes.titlesize": 10,
            "axes.titleweight": "bold",
            "figure.constrained_layout.use": True,
            "figure.figsize": (9, 3.4),
            "font.size": 9,
            "grid.color": "#e9edf1",
            "legend.frameon": False,
            "lines.linewidth": 1.6,
            "svg.hashsalt": "gridfence",  # The same data gives the same bytes.
            "text.color": INK,
            "text.parse_math": False,  # A "$" in a price or a site's name is only text.
            "xtick.color": "#55626f",
            "ytick.color": "#55626f",
        }
    )


def svg(figure: Figure, description: str) -> Markup:
    """The figure as an inline image. As an image, nothing in it can clash with the page or run in it."""
    drawing = io.BytesIO()
    figure.savefig(drawing, format="svg", metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(drawing.getvalue()).decode()
    image = Markup('<img class="chart" alt="{}" src="data:image/svg+xml;base64,{}">')
    return image.format(description, encoded)
