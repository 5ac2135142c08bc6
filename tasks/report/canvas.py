"""The look of every figure, and its way into the page."""

import base64
import io
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, NullLocator

P = ParamSpec("P")

INK, MUTED, FAINT, ACCENT = "#1c2733", "#75808c", "#ccd3da", "#0b6aa2"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ["#0b6aa2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#1c2733"]
WIDTH = 9.0

_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "blipflow",  # the same figure gives the same bytes
    "text.parse_math": False,  # a label such as $11-$25k is text
    "font.size": 9.5,
    "text.color": INK,
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9.5,
    "axes.formatter.useoffset": False,
    "xtick.color": INK,
    "ytick.color": INK,
    "legend.frameon": False,
}


def as_image(draw: Callable[P, Figure]) -> Callable[P, str]:
    """Draw in the report's style, and return a data URL. As an image, an SVG can run no script."""

    @wraps(draw)
    def image(*args: P.args, **kwargs: P.kwargs) -> str:
        svg = io.StringIO()
        with mpl.rc_context(_STYLE):
            draw(*args, **kwargs).savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        text = svg.getvalue().replace("font-family: 'DejaVu Sans'", "font-family: Arial, 'DejaVu Sans'")
        return "data:image/svg+xml;base64," + base64.b64encode(text.encode()).decode()

    return image


def panels(height: float, count: int = 1, left: float = 0.75, **options: Any) -> tuple[Figure, list[Axes]]:
    """Margins are set in inches, because measuring every label would take most of the report's time."""
    figure = Figure(figsize=(WIDTH, height))
    axes = figure.subplots(1, count, squeeze=False, **options)[0]
    figure.subplots_adjust(left / WIDTH, 0.65 / height, 1 - 0.25 / WIDTH, 1 - 0.32 / height)
    return figure, list(axes)


def rows(names: list[str], count: int = 1, **options: Any) -> tuple[Figure, list[Axes]]:
    """Panels that share one labelled row per name, the first on top."""
    names = [name if len(name) <= 46 else f"{name[:44]}…" for name in names]
    figure, axes = panels(1.0 + 0.22 * len(names), count, 0.3 + 0.075 * max(map(len, names)), **options)
    for panel in axes:
        panel.set_ylim(len(names) - 0.4, -0.6)
        panel.set_yticks([])
        panel.spines["left"].set_visible(False)
        for position in range(0, len(names), 2):
            panel.axhspan(position - 0.5, position + 0.5, color="#f4f6f8", linewidth=0, zorder=0)
    for position, name in enumerate(names):
        axes[0].text(-0.01, position, name, ha="right", va="center", transform=axes[0].get_yaxis_transform())
    return figure, axes


def log_axis(panel: Axes, ratios: bool = False) -> None:
    """A logarithmic x axis with plain numbers. Call it after drawing."""
    panel.set_xscale("log")
    low, high = sorted(panel.get_xlim())
    locator = LogLocator(numticks=6)
    if ratios and high / low < 1000:
        ticks = [0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20] if high / low > 5 else [0.25, 0.5, 0.67, 0.8, 1, 1.25, 1.5, 2, 3]
        locator = FixedLocator(ticks if high / low > 1.6 else [0.7, 0.8, 0.9, 0.95, 1, 1.05, 1.1, 1.2, 1.4])
    panel.xaxis.set(major_locator=locator, minor_locator=NullLocator())
    panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
