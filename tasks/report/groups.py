"""Figures of the groups that the rule makes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ...estimators.results.fit import Fit
from ...estimators.results.statements import Statements
from .canvas import ACCENT, COLOURS, INK, MUTED, as_image, panels


@dataclass(frozen=True)
class GroupsView:
    fit: Fit
    say: Statements

    @property
    def calibration_figure(self) -> str | None:
        table, say = self.fit.calibration, self.say
        reference = say.arm(1, self.fit.rule.stages[0].arms[0])
        title = f"Benefit over {reference}, in {say.unit}"
        return _calibration(table, self.fit.targeting, say.multiple, title) if len(table) > 1 else None

    @property
    def survival_figure(self) -> str | None:
        return _survival(self.fit.survival, self.say) if len(self.fit.survival) else None

    @property
    def score_figure(self) -> str | None:
        effects = self.fit.patient_effects
        same = self.fit.rule.scale == "mean difference"  # the score is the effect itself
        return None if effects is None or same or self.fit.score.empty else _score(self.fit.score, str(effects.name))


@as_image
def _calibration(groups: pd.DataFrame, targeting: pd.DataFrame, multiple: int, title: str) -> Figure:
    figure, (left, right) = panels(3.0, 2)
    estimate, low, high = (groups[key].to_numpy() * multiple for key in ("estimate", "low", "high"))
    left.errorbar(groups["group"], estimate, np.array([estimate - low, high - estimate]), fmt="o", color=ACCENT)
    left.set(xticks=groups["group"], xlabel="Group of predicted benefit, from least to most")
    share = np.r_[0, targeting["share"]]
    estimate, low, high = (np.r_[0, targeting[key]] * multiple for key in ("estimate", "low", "high"))
    right.fill_between(share, low, high, color=ACCENT, alpha=0.15, linewidth=0)
    right.plot(share, estimate, color=ACCENT)
    right.plot([0, 1], [0, estimate[-1]], color=MUTED, linestyle="--")
    right.set(xlabel="Share treated, from the most predicted benefit down", xlim=(0, 1))
    right.xaxis.set_major_formatter(PercentFormatter(1))
    for panel in (left, right):
        panel.axhline(0, color=INK, linewidth=0.8)
    figure.suptitle(title, fontsize=9.5)
    return figure


@as_image
def _survival(table: pd.DataFrame, say: Statements) -> Figure:
    groups, arms = table.groupby("recommended", sort=False), list(table["received"].unique())
    figure, axes = panels(3.2, len(groups), sharey=True)
    for panel, (recommended, group) in zip(axes, groups, strict=True):
        for received, curve in group.groupby("received", sort=False):
            colour = COLOURS[arms.index(received) % len(COLOURS)]
            panel.step(
                curve["time"], curve["survival"], where="post", color=colour, label=f"received {say.arm(1, received)}"
            )
        panel.set(title=f"Recommended {say.arm(1, recommended)}", xlabel=say.name(say.rule.outcome.column))
        panel.legend(loc="lower left", fontsize=8.5)
    axes[0].set_ylabel("Without the event")
    axes[0].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure


@as_image
def _score(table: pd.DataFrame, scale: str) -> Figure:
    figure, (panel,) = panels(2.6)
    panel.axhline(1 if "ratio" in scale else 0, color=INK, linewidth=0.8)
    panel.plot(table["score"], table["effect"], "o-", color=ACCENT, markersize=4)
    panel.set(xlabel="Score", ylabel=scale.capitalize())
    return figure
