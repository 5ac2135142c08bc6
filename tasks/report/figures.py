"""The report's figures. Each shows aggregates only."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ...estimators.core.arrays import Floats, Ints
from .canvas import ACCENT, COLOURS, FAINT, INK, MUTED, as_image, log_axis, panels, rows


@as_image
def overlap(propensity: Floats, arm: Ints, arms: list[str], fewest: int) -> Figure:
    """Bars of fewer than `fewest` rows are left out."""
    shown = range(1, 2) if len(arms) == 2 else range(len(arms))
    figure, axes = panels(2.7, len(shown), sharey=True)
    edges = np.linspace(0, 1, 26)
    for panel, target in zip(axes, shown, strict=True):
        for received, name in enumerate(arms):
            colour = COLOURS[received % len(COLOURS)]
            counts = np.histogram(propensity[target, arm == received], edges)[0]
            shares = counts * (counts >= fewest) / counts.sum()
            panel.stairs(shares, edges, color=colour, fill=True, alpha=0.18)
            panel.stairs(shares, edges, color=colour, linewidth=1.4, label=f"received {name}")
        panel.set(xlabel=f"{'Propensity for ' if len(shown) < 3 else ''}{arms[target]}", xlim=(0, 1))
    axes[0].set_ylabel("Share of the arm")
    axes[0].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="upper center", ncols=min(len(arms), 4))
    return figure


@as_image
def balance(table: pd.DataFrame) -> Figure:
    """`table` has `name`, and absolute `unweighted` and `weighted` differences."""
    figure, (panel,) = rows(list(table["name"]))
    positions = np.arange(len(table))
    panel.axvline(0.1, color=MUTED, linestyle=":", linewidth=1)
    panel.hlines(positions, table["unweighted"], table["weighted"], color=FAINT)
    panel.plot(
        table["unweighted"],
        positions,
        "o",
        color=MUTED,
        markerfacecolor="white",
        clip_on=False,
        label="as observed",
    )
    panel.plot(table["weighted"], positions, "o", color=ACCENT, clip_on=False, label="weighted by inverse propensity")
    panel.set(xlabel="Absolute standardised mean difference", xlim=(0, None))
    figure.legend(loc="upper center", ncols=2)
    return figure


@as_image
def path(table: pd.DataFrame, selected: list[str], scale: str) -> Figure:
    """`table` is one stage of the path table, with a `name` for each line."""
    figure, (left, right) = panels(3.2, 2, gridspec_kw={"wspace": 0.25, "width_ratios": [3, 2]})
    handles = []
    for name, line in table.dropna(subset="standardized").groupby("name", sort=False):
        if name in selected:
            colour = COLOURS[selected.index(str(name)) % len(COLOURS)]
            handles.append((left.plot(line["lambda"], line["standardized"], color=colour, zorder=3)[0], name))
        elif line["standardized"].any():
            left.plot(line["lambda"], line["standardized"], color=FAINT, linewidth=0.9)
    if 0 < len(handles) <= len(COLOURS):
        left.legend(*zip(*handles, strict=True), fontsize=8.5)
    left.axhline(0, color=MUTED, linewidth=0.8)
    left.set_ylabel(f"{scale.capitalize()} per SD")
    by_lambda = table.drop_duplicates("lambda")
    criterion = by_lambda["criterion"] - by_lambda["criterion"].min()
    right.plot(by_lambda["lambda"], criterion, color=INK)
    right.set_ylabel("Criterion above its minimum")
    if (top := 3 * criterion.median()) > 0:  # the empty model's criterion would flatten the minimum
        right.set_ylim(-0.04 * min(top, criterion.max()), 1.04 * min(top, criterion.max()))
    for panel in (left, right):
        panel.axvline(by_lambda.loc[by_lambda["chosen"], "lambda"].iloc[0], color=MUTED, linestyle="--")
        panel.set(xlabel="Penalty λ", xlim=(by_lambda["lambda"].max(), by_lambda["lambda"].min()))
        log_axis(panel)
    return figure


@as_image
def forest(table: pd.DataFrame, label: str, ratio: bool) -> Figure:
    """`table` has `name`, `estimate`, `low`, `high`, `selected` and `selection_rate`."""
    stability, intervals = (bool(table[column].notna().any()) for column in ("selection_rate", "estimate"))
    layout = {"gridspec_kw": {"width_ratios": [5, 2], "wspace": 0.08}} if stability and intervals else {}
    figure, axes = rows(list(table["name"]), intervals + stability, **layout)
    if intervals:
        _intervals(axes[0], table, [ACCENT if chosen else MUTED for chosen in table["selected"]], float(ratio))
        axes[0].set_xlabel(label)
        if ratio:
            log_axis(axes[0], ratios=True)
    if stability:
        colours = [ACCENT if chosen else FAINT for chosen in table["selected"]]
        axes[-1].barh(np.arange(len(table)), table["selection_rate"], 0.62, color=colours)
        axes[-1].set(xlim=(0, 1), xticks=[0, 0.5, 1], xlabel="Selected in resamples")
        axes[-1].xaxis.set_major_formatter(PercentFormatter(1))
    return figure


@as_image
def subgroups(table: pd.DataFrame, label: str) -> Figure:
    """`table` has `name`, `estimate`, `low` and `high`."""
    figure, (panel,) = rows(list(table["name"]))
    _intervals(panel, table, [ACCENT if by == "recommended" else INK for by in table["by"]], 0)
    panel.set_xlabel(label)
    return figure


def _intervals(panel: Axes, table: pd.DataFrame, colours: list[str], null: float) -> None:
    positions = np.arange(len(table))
    panel.axvline(null, color=INK, linewidth=0.8)
    panel.hlines(positions, table["low"], table["high"], colors=colours, linewidth=1.6)
    panel.scatter(table["estimate"], positions, c=colours, s=22, zorder=3)
