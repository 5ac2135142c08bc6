"""The report's figures. Each shows aggregates only."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..core.arrays import Floats, Ints
from ..core.rounding import rounded_count
from ..nuisance.balance import IMBALANCED
from ..results.tables.columns import BY_RECOMMENDATION, ESTIMATE_AND_LIMITS
from .canvas import ACCENT, COLOURS, FAINT, INK, MUTED, as_image, labelled_rows, log_axis, panels

_PROPENSITY_BINS = 25
_LEGEND_WIDTH, _LEGEND_KEY = 125, 8  # characters


@as_image
def overlap(propensity: Floats, arm: Ints, arms: list[str], fewest: int, copies: int) -> Figure:
    """Histograms of the propensity, by the arm received.

    `propensity` is (arms, rows), and `arm` indexes `arms`. Each row is there in so many imputed `copies`.
    Counts are rounded, and bars of fewer than `fewest` rows are left out.
    """
    # Of two arms, one's propensity is the mirror image of the other's.
    targets = [1] if len(arms) == 2 else list(range(len(arms)))
    label_prefix = "Propensity for " if len(targets) < 3 else ""
    figure, axes = panels(2.7, len(targets), sharey=True)
    edges = np.linspace(0, 1, _PROPENSITY_BINS + 1)
    for panel, target in zip(axes, targets, strict=True):
        for received, name in enumerate(arms):
            colour = COLOURS[received % len(COLOURS)]
            counts, _ = np.histogram(propensity[target, arm == received], edges)
            shown = np.where(counts >= fewest * copies, rounded_count(counts / copies), 0)
            shares = shown / max(shown.sum(), rounded_count(counts.sum() / copies))
            panel.stairs(shares, edges, color=colour, fill=True, alpha=0.18)
            panel.stairs(shares, edges, color=colour, linewidth=1.4, label=f"received {name}")
        panel.set(xlabel=f"{label_prefix}{arms[target]}", xlim=(0, 1))
    axes[0].set_ylabel("Share of the arm")
    axes[0].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    handles, names = axes[0].get_legend_handles_labels()
    shrink = min(_LEGEND_WIDTH / sum(len(name) + _LEGEND_KEY for name in names[:4]), 1)
    figure.legend(handles, names, loc="upper center", ncols=min(len(arms), 4), fontsize=9.5 * shrink)
    return figure


@as_image
def balance(table: pd.DataFrame) -> Figure:
    """A Love plot of covariate balance before and after weighting.

    `table` has `name`, and the absolute standardised differences `unweighted` and `weighted`.
    """
    figure, (panel,) = labelled_rows(list(table["name"]))
    positions = np.arange(len(table))
    panel.axvline(IMBALANCED, color=MUTED, linestyle=":", linewidth=1)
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
    """The coefficients and the tuning criterion against the penalty, with the chosen penalty marked.

    `table` is one stage of the path table, with a `name` for each line.
    """
    figure, (left, right) = panels(3.2, 2, gridspec_kw={"wspace": 0.25, "width_ratios": [3, 2]})
    by_lambda = table.drop_duplicates(["lambda", "chosen"])
    _draw_coefficient_paths(left, table, selected, scale)
    _draw_criterion(right, by_lambda)
    lambdas = by_lambda["lambda"]
    chosen_lambda = lambdas[by_lambda["chosen"]].iloc[0]
    for panel in (left, right):
        panel.axvline(chosen_lambda, color=MUTED, linestyle="--")
        panel.set(xlabel="Penalty λ", xlim=(lambdas.max(), lambdas.min()))
        log_axis(panel)
    return figure


def _draw_coefficient_paths(panel: Axes, table: pd.DataFrame, selected: list[str], scale: str) -> None:
    """Draw the selected terms in colour, and in grey the others that ever leave zero."""
    lines = {}
    for name, term in table.dropna(subset="standardized").groupby("name", sort=False):
        if name in selected:
            colour = COLOURS[selected.index(str(name)) % len(COLOURS)]
            (lines[name],) = panel.plot(term["lambda"], term["standardized"], color=colour, zorder=3)
        elif term["standardized"].any():
            panel.plot(term["lambda"], term["standardized"], color=FAINT, linewidth=0.9)
    if 0 < len(lines) <= len(COLOURS):  # with more, the colours repeat
        panel.legend(list(lines.values()), list(lines), fontsize=8.5)
    panel.axhline(0, color=MUTED, linewidth=0.8)
    panel.set_ylabel(f"{scale.capitalize()} per SD")


def _draw_criterion(panel: Axes, by_lambda: pd.DataFrame) -> None:
    excess = by_lambda["criterion"] - by_lambda["criterion"].min()
    panel.plot(by_lambda["lambda"], excess, color=INK)
    panel.set_ylabel("Criterion above its minimum")
    # The axis is cut short, because the empty model's criterion would flatten the minimum.
    ceiling = 3 * excess.median()
    if ceiling > 0:
        top = min(ceiling, excess.max())
        panel.set_ylim(-0.04 * top, 1.04 * top)


@as_image
def forest(table: pd.DataFrame, label: str, ratio: bool) -> Figure:
    """A forest plot of the modifiers, beside how often each was selected in resamples.

    `table` has `name`, `estimate`, `low`, `high`, `selected` and `selection_rate`.
    """
    has_estimates = bool(table["estimate"].notna().any())
    has_selection_rates = bool(table["selection_rate"].notna().any())
    n_panels = sum([has_estimates, has_selection_rates])
    layout = {"gridspec_kw": {"width_ratios": [5, 2], "wspace": 0.08}} if n_panels == 2 else {}
    figure, axes = labelled_rows(list(table["name"]), n_panels, **layout)
    if has_estimates:
        colours = [ACCENT if selected else MUTED for selected in table["selected"]]
        _draw_intervals(axes[0], table, colours, null_value=1.0 if ratio else 0.0)
        axes[0].set_xlabel(label)
        if ratio:
            log_axis(axes[0], ratios=True)
    if has_selection_rates:
        colours = [ACCENT if selected else FAINT for selected in table["selected"]]
        axes[-1].barh(np.arange(len(table)), table["selection_rate"], height=0.62, color=colours)
        axes[-1].set(xlim=(0, 1), xticks=[0, 0.5, 1], xlabel="Selected in resamples")
        axes[-1].xaxis.set_major_formatter(PercentFormatter(1))
    return figure


@as_image
def subgroups(table: pd.DataFrame, label: str, multiple: int) -> Figure:
    """A forest plot of the effect in subgroups. `table` has `name`, `by`, `estimate`, `low` and `high`."""
    figure, (panel,) = labelled_rows(list(table["name"]))
    colours = [ACCENT if by == BY_RECOMMENDATION else INK for by in table["by"]]
    scaled = {key: table[key] * multiple for key in ESTIMATE_AND_LIMITS}
    _draw_intervals(panel, table.assign(**scaled), colours, null_value=0)
    panel.set_xlabel(label)
    return figure


def _draw_intervals(panel: Axes, table: pd.DataFrame, colours: list[str], null_value: float) -> None:
    positions = np.arange(len(table))
    panel.axvline(null_value, color=INK, linewidth=0.8)
    panel.hlines(positions, table["low"], table["high"], colors=colours, linewidth=1.6)
    panel.scatter(table["estimate"], positions, c=colours, s=22, zorder=3)
