"""The report's look inside a rule that cannot be written out."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from .canvas import ACCENT, COLOURS, FAINT, MUTED, WIDTH, Picture, as_image, labelled_rows
from .stage_part import StagePart

_MOST_ON_FIRST_SCREEN = 5
_MOST_BARS = 15
_MOST_PANELS = 6
_PANELS_PER_ROW = 3
_LEAST_SHARE = 0.01  # for a panel
_LONGEST_TITLE, _LONGEST_LEVEL = 40, 14  # characters


class FlexibleView(StagePart):
    """Its importance and partial effects. For a readable rule, there are no rows and no figures."""

    @cached_property
    def rows(self) -> list[dict[Any, Any]]:
        """The table of importance, with each column's `name`."""
        table = self.fit.importance
        return table.assign(name=table["column"].map(self.say.name)).to_dict("records")

    @property
    def leading(self) -> list[dict[Any, Any]]:
        """Its first few lines."""
        return self.rows[:_MOST_ON_FIRST_SCREEN]

    @property
    def importance_figure(self) -> Picture | None:
        """A bar for each leading column."""
        return _importance(pd.DataFrame(self.rows[:_MOST_BARS])) if self.rows else None

    @property
    def partial_figure(self) -> Picture | None:
        """A panel for each of the first few."""
        if not self.rows:
            return None
        shown = [
            row["column"] for k, row in enumerate(self.rows[:_MOST_PANELS]) if not k or row["share"] >= _LEAST_SHARE
        ]
        table = self.fit.partial_effects
        table = table[table["column"].isin(shown)]
        scale = self.fit.rule.scale
        levels = zip(table["column"], table["level"], strict=True)
        table = table.assign(
            name=table["column"].map(self.say.name),
            arm=table["arm"].map(self._arm_name),
            level=[self.say.level_name(column, level) for column, level in levels],
            effect=table["effect"] * (self.say.multiple if scale.in_outcome_units else 1),
        )
        label = self.say.difference_label(self.number) if scale.in_outcome_units else scale.capitalize()
        return _partial_effects(table, label)


@as_image
def _importance(table: pd.DataFrame) -> Figure:
    figure, (panel,) = labelled_rows(list(table["name"]))
    colours = np.where(table["low"] > 0, ACCENT, FAINT)
    panel.barh(np.arange(len(table)), table["share"], height=0.62, color=list(colours))
    panel.set(xlabel="Importance", xlim=(0, None))
    panel.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure


@as_image
def _partial_effects(table: pd.DataFrame, label: str) -> Figure:
    by_column = [part for _, part in table.groupby("column", sort=False)]
    n_across = min(len(by_column), _PANELS_PER_ROW)
    n_down = -(-len(by_column) // n_across)
    height = 0.6 + 2.3 * n_down
    figure = Figure(figsize=(WIDTH, height))
    axes = figure.subplots(n_down, n_across, squeeze=False, sharey=True).ravel()
    figure.subplots_adjust(left=0.07, right=0.98, bottom=0.75 / height, top=1 - 0.6 / height, hspace=0.5, wspace=0.08)
    for panel, part in zip(axes, by_column, strict=False):
        panel.axhline(0, color=MUTED, linewidth=0.8)
        is_numeric = part["value"].notna().all()
        for number, (arm, line) in enumerate(part.groupby("arm", sort=False)):
            x, style = (line["value"], "-") if is_numeric and len(line) > 1 else (np.arange(len(line)), "o")
            panel.plot(x, line["effect"], style, color=COLOURS[number % len(COLOURS)], label=arm)
            if style == "o":
                names = [str(level)[:_LONGEST_LEVEL] for level in line["value" if is_numeric else "level"]]
                crowded = sum(map(len, names)) > 30 * _PANELS_PER_ROW / n_across
                panel.set_xticks(x, names, **({"rotation": 35, "ha": "right", "fontsize": 7.5} if crowded else {}))
                panel.set_xlim(-0.5, len(line) - 0.5)
            else:
                panel.xaxis.set_major_locator(MaxNLocator(5))
        panel.set_title(part["name"].iloc[0][:_LONGEST_TITLE])
    for panel in axes[len(by_column) :]:
        panel.set_visible(False)
    figure.text(0.01, 1 - 0.08 / height, label.replace("\n", " "), va="top", color=MUTED)
    if table["arm"].nunique() > 1:
        figure.legend(*axes[0].get_legend_handles_labels(), loc="lower center", ncols=4)
    return figure
