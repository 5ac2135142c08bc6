"""Figures of the groups that the rule makes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..core.scale import Scale
from ..results.fit_tables import FitTables
from ..results.statements import Statements
from ..results.tables.columns import ESTIMATE_AND_LIMITS
from .canvas import ACCENT, INK, MUTED, Picture, as_image, panels


@dataclass(frozen=True)
class GroupsView:
    """The figures of groups.html. Each is None if it does not apply."""

    fit: FitTables
    say: Statements

    @property
    def calibration_figure(self) -> Picture | None:
        """The calibration and the targeting curve of the held-out ranking."""
        if len(self.fit.calibration) < 2:
            return None
        title = f"Benefit over {self.say.reference(1)}, in {self.say.unit}"
        return _calibration_and_targeting(self.fit.calibration, self.fit.targeting, self.say.multiple, title)

    @property
    def net_benefit_figure(self) -> Picture | None:
        """Net benefit over the range of costs."""
        return None if self.fit.net_benefit.empty else _net_benefit(self.fit.net_benefit, self.say)

    @property
    def score_figure(self) -> Picture | None:
        """The effect that a benefit score stands for, unless the score is that effect itself."""
        effects = self.fit.patient_effects
        score_is_effect = self.fit.rule.scale.in_outcome_units
        if effects is None or score_is_effect or self.fit.score.empty:
            return None
        return _effect_by_score(self.fit.score, Scale(effects.name))


@as_image
def _calibration_and_targeting(calibration: pd.DataFrame, targeting: pd.DataFrame, multiple: int, title: str) -> Figure:
    figure, (left, right) = panels(3.0, 2)
    draw_calibration(left, calibration, multiple, is_absolute=True)
    _draw_targeting(right, targeting, multiple)
    for panel in (left, right):
        panel.axhline(0, color=INK, linewidth=0.8)
    figure.suptitle(title, fontsize=9.5)
    return figure


def draw_calibration(panel: Axes, table: pd.DataFrame, multiple: int, is_absolute: bool, of: str = "benefit") -> None:
    """Against the predictions themselves if they are on the same scale, and otherwise against their order."""
    estimate, low, high = (table[key].to_numpy() * multiple for key in ESTIMATE_AND_LIMITS)
    error_bars = np.array([estimate - low, high - estimate])
    x = table["predicted"] * multiple if is_absolute else table["group"]
    panel.errorbar(x, estimate, error_bars, fmt="o", color=ACCENT)
    if is_absolute:
        panel.plot(x, x, color=MUTED, linestyle="--")
        panel.set(xlabel=f"Predicted {of}, by fifth", ylabel=f"{of.capitalize()} seen")
    else:
        panel.set(xticks=x, xlabel=f"Group of predicted {of}, from least to most")


@as_image
def _net_benefit(table: pd.DataFrame, say: Statements) -> Figure:
    figure, (panel,) = panels(2.9)
    cost, estimate, low, high, everybody = (
        table[key] * say.multiple for key in ("cost", *ESTIMATE_AND_LIMITS, "everybody")
    )
    panel.fill_between(cost, low, high, color=ACCENT, alpha=0.15, linewidth=0)
    panel.plot(cost, estimate, color=ACCENT, label="treat those expected to gain more than the cost")
    panel.set_ylim(panel.get_ylim())  # treating everybody falls without limit
    panel.plot(cost, everybody, color=MUTED, linestyle="--", label="treat everybody")
    panel.axhline(0, color=INK, linewidth=0.8)
    panel.set(xlabel=f"Cost of leaving {say.reference(1)}, in {say.unit}", ylabel="Net benefit")
    panel.legend(fontsize=8.5, loc="upper right")
    return figure


def _draw_targeting(panel: Axes, table: pd.DataFrame, multiple: int) -> None:
    """Draw the curve from the origin, with the dashed line of treating at random."""
    share = np.r_[0, table["share"]]
    estimate, low, high = (np.r_[0, table[key]] * multiple for key in ESTIMATE_AND_LIMITS)
    panel.fill_between(share, low, high, color=ACCENT, alpha=0.15, linewidth=0)
    panel.plot(share, estimate, color=ACCENT)
    panel.plot([0, 1], [0, estimate[-1]], color=MUTED, linestyle="--")
    panel.set(xlabel="Share treated, from the most predicted benefit down", xlim=(0, 1))
    panel.xaxis.set_major_formatter(PercentFormatter(1))


@as_image
def _effect_by_score(table: pd.DataFrame, scale: Scale) -> Figure:
    figure, (panel,) = panels(2.6)
    panel.axhline(scale.no_effect, color=INK, linewidth=0.8)
    panel.plot(table["score"], table["effect"], "o-", color=ACCENT, markersize=4)
    panel.set(xlabel="Score", ylabel=scale.capitalize())
    return figure
