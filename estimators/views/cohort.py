"""Who was analysed: the flow diagram of exclusions, and Table 1."""

import textwrap

import pandas as pd
from matplotlib.figure import Figure

from ..core.rounding import count_or_suppressed, number
from ..results.statements import Statements
from .canvas import INK, MUTED, WIDTH, as_image

_BOX_HEIGHT = 0.85  # inches from one box to the next
_BOX = {"boxstyle": "square,pad=0.6", "facecolor": "white", "edgecolor": MUTED}
_LINE = {"arrowstyle": "-|>", "color": INK, "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
_REASON_WIDTH = 52  # characters


@as_image
def flow_diagram(flow: pd.DataFrame, arms: list[tuple[str, float]]) -> Figure:
    """From the rows in the file, past each exclusion, to the size of each arm."""
    lines = flow.to_dict("records")[: flow["step"].tolist().index("analysed") + 1]
    first, last = lines[0], lines[-1]
    exclusions = [line for line in lines if pd.isna(line["excluded"]) or line["excluded"]]
    depth = len(exclusions) + 1
    figure = Figure(figsize=(WIDTH, _BOX_HEIGHT * (depth + 2.4)))
    panel = figure.add_axes((0, 0, 1, 1), xlim=(0, 1), ylim=(depth + 1.9, -0.5))
    panel.set_axis_off()
    trunk = 0.35 if exclusions else 0.5

    def box(x: float, y: float, text: str, ha: str = "center") -> None:
        panel.text(x, y, text, ha=ha, va="center", bbox=_BOX)

    def arrow(start: tuple[float, float], end: tuple[float, float]) -> None:
        panel.annotate("", end, start, arrowprops=_LINE, zorder=1)

    box(trunk, 0, f"Rows in the file: {count_or_suppressed(first['rows'])}")
    arrow((trunk, 0), (trunk, depth - 0.2))
    for y, line in enumerate(exclusions, 1):
        arrow((trunk, y), (trunk + 0.11, y))
        box(
            trunk + 0.12,
            y,
            textwrap.fill(f"Excluded, {line['step']}: {count_or_suppressed(line['excluded'])}", _REASON_WIDTH),
            "left",
        )
    box(trunk, depth, f"Analysed: {count_or_suppressed(last['rows'])}")
    spacing = min(0.3, 0.9 / len(arms))
    left = max(trunk - spacing * (len(arms) - 1) / 2, spacing / 2 + 0.02)
    for position, (name, size) in enumerate(arms):
        x = left + spacing * position
        arrow((trunk, depth + 0.2), (x, depth + 0.9))
        panel.text(
            x,
            depth + 1.0,
            f"{textwrap.fill(name, int(100 * spacing))}\n{count_or_suppressed(size)}",
            ha="center",
            va="top",
            bbox=_BOX,
        )
    return figure


def table_one(characteristics: pd.DataFrame, say: Statements) -> list[tuple[str, list[str]]]:
    """One stage's lines: a name, then a cell for each arm as observed, and for each arm after weighting."""
    lines = []
    for (column, level), arms in characteristics.groupby(["column", "level"], sort=False, dropna=False):
        rows = arms.to_dict("records")
        name = str(column)
        if not isinstance(level, str):
            cells = [f"{number(row[f'{k}mean'])} ({number(row[f'{k}sd'])})" for k in ("", "weighted_") for row in rows]
            lines.append((say.name(name), cells if arms["mean"].notna().all() else ["suppressed"] * len(cells)))
            continue
        is_flag = set(characteristics.loc[characteristics["column"] == column, "level"]) == {"0", "1"}
        if is_flag and level == "0":
            continue
        cells = ["suppressed"] * (2 * len(rows))
        if arms["rows"].notna().all():
            cells = [f"{row['rows']:,.0f} ({row['mean']:.1%})" for row in rows]
            cells += [f"{row['weighted_mean']:.1%}" for row in rows]
        lines.append((say.name(name if is_flag else f"{name}[{level}]"), cells))
    return lines
