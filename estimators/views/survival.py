"""A survival outcome's follow-up, curves and hazard ratios, shaped for the template."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..results.fit_tables import FitTables
from ..results.statements import Statements
from ..results.tables.averages import doubly_robust
from ..results.tables.columns import BY_RECOMMENDATION, EVERYBODY
from .canvas import COLOURS, MUTED, Picture, as_image, panels

# In inches
_PLOT_HEIGHT = 2.9
_LINE_HEIGHT = 0.19

_N_TICKS = 6  # the times of the numbers at risk
_LEVEL_OF_TREND = 0.05


@dataclass(frozen=True)
class SurvivalView:
    """The parts of survival.html."""

    fit: FitTables
    say: Statements

    @property
    def shows_incidence(self) -> bool:
        """Whether curves rise. With competing events, one less the incidence is no survival curve."""
        outcome = self.fit.rule.outcome
        return outcome.measures_risk or outcome.has_competing

    @property
    def headline(self) -> str:
        """The events and the follow-up, in a sentence for the first screen."""
        everybody = self.follow_up[-1]
        parts = []
        if pd.notna(everybody["events"]):
            parts.append(f"about {everybody['events']:,} events by then")
        if pd.notna(everybody["median_follow_up"]):
            parts.append(f"median follow-up {everybody['median_follow_up']:,g} {self.fit.rule.outcome.unit or ''}")
        return f"{'; '.join(parts).strip().capitalize()}." if parts else ""

    @property
    def follow_up(self) -> list[dict[Any, Any]]:
        """A line per arm and then one for everybody, each with its `name`."""
        *arms, everybody = self.fit.follow_up.to_dict("records")
        return [*(row | {"name": self.say.arm(1, row["arm"])} for row in arms), everybody | {"name": EVERYBODY}]

    @property
    def figures(self) -> list[tuple[str, Picture]]:
        """Each group's name, and its crude and adjusted curves."""
        groups = self.fit.curves.groupby("recommended", sort=False, dropna=False)
        return [(self._group(name), _curves(table, self.say, self.shows_incidence)) for name, table in groups]

    @property
    def effects(self) -> list[dict[str, Any]]:
        """Per group and arm: the doubly robust `difference`, and the `crude` and `adjusted` hazard ratios."""
        lines: dict[tuple[str, str], dict[str, Any]] = {}
        for row in self.fit.hazard_ratios.to_dict("records"):
            key = self._group(row["recommended"]), row["arm"]
            contrast = self.say.contrast(1, row["arm"])
            line = {"group": key[0], "contrast": contrast, "difference": self._difference(row), "adjusted": None}
            lines.setdefault(key, line)[row["estimator"]] = row | {"varies": row["p_constant"] < _LEVEL_OF_TREND}
        return list(lines.values())

    def _difference(self, ratio: dict[Any, Any]) -> dict[Any, Any] | None:
        if pd.isna(ratio["recommended"]):
            table = doubly_robust(self.fit.average_effects)
        else:
            table = self.fit.subgroups
            table = table[(table["by"] == BY_RECOMMENDATION) & (table["group"] == ratio["recommended"])]
        return next(iter(table[table["arm"] == ratio["arm"]].to_dict("records")), None)

    def _group(self, recommended: Any) -> str:
        return EVERYBODY if pd.isna(recommended) else f"recommended {self.say.arm(1, recommended)}"


@as_image
def _curves(table: pd.DataFrame, say: Statements, as_incidence: bool) -> Figure:
    outcome = say.rule.outcome
    arms = list(table["arm"].unique())
    below = _LINE_HEIGHT * (len(arms) + 1)
    height = _PLOT_HEIGHT + below
    figure, axes = panels(height, 2, sharey=True)
    figure.subplots_adjust(bottom=figure.subplotpars.bottom + below / height, wspace=0.12)
    ticks = np.linspace(0, outcome.horizon or 0, _N_TICKS)
    for panel, estimator in zip(axes, ("crude", "adjusted"), strict=True):
        for number, arm in enumerate(arms):
            curve = table[(table["estimator"] == estimator) & (table["arm"] == arm)]
            shown = curve.dropna(subset="risk")
            estimate, *band = (shown[key] if as_incidence else 1 - shown[key] for key in ("risk", "low", "high"))
            colour = COLOURS[number % len(COLOURS)]
            # A step across suppressed times would claim that nothing happened in them.
            step = "post" if len(shown) == len(curve) else None
            panel.fill_between(shown["time"], *band, step=step, color=colour, alpha=0.15, linewidth=0)
            panel.plot(shown["time"], estimate, drawstyle="steps-post" if step else "default", color=colour)
            if estimator == "crude":
                _write_at_risk(panel, curve.dropna(subset="at_risk"), number + 1, colour)
            else:  # beside the counts, the names are the key to both
                _write_below(panel, 0, number + 1, say.arm(1, arm), colour, ha="left")
        panel.set(title=estimator.capitalize(), xlabel=outcome.unit or say.name(outcome.column))
        panel.set_xticks(ticks, [f"{tick:,.4g}" if tick < 1000 else f"{tick:,.0f}" for tick in ticks])
    _write_below(axes[0], 0, 0, "Patients at risk", MUTED, ha="left")
    axes[0].set_ylabel(f"With {say.event}" if as_incidence else f"Without {say.event}")
    axes[0].yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _write_at_risk(panel: Axes, counts: pd.DataFrame, line: int, colour: str) -> None:
    for time, count in zip(counts["time"], counts["at_risk"], strict=True):
        _write_below(panel, time, line, f"{count:,.0f}", colour, ha="center")


def _write_below(panel: Axes, time: float, line: int, text: str, colour: str, ha: str) -> None:
    offset = 0, -44 - 72 * _LINE_HEIGHT * line  # points, clear of the axis's label
    place: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
    panel.annotate(text, (time, 0), offset, color=colour, ha=ha, fontsize=8.5, annotation_clip=False, **place)
