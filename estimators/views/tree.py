"""A rule that is a tree, as the report draws and tables it."""

import textwrap
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from ..columns.labels import text
from ..core.rounding import with_minus_signs
from ..rules.tree import Branch, DecisionTree
from .canvas import COLOURS, FAINT, MUTED, WIDTH, Picture, as_image
from .stage_part import StagePart

_STABLE = 0.7  # the share of resamples that repeat each split and each choice

# Sizes in inches.
_LEAF_WIDTH = 3.4
_WIDEST_LEVEL = 2.7
_LINE_HEIGHT = 0.17
_CHARACTER_WIDTH = 0.072


class _Leaf(NamedTuple):
    """What a leaf's box says."""

    choice: str
    arm: int
    lines: list[str]


class TreeView(StagePart):
    """Its figure and tables. For any other rule, there is no figure and there are no rows."""

    @cached_property
    def leaves(self) -> list[dict[Any, Any]]:
        """The table of leaves, with each one's `name`, its `choice` and each line's `arm_name`."""
        tree, table = self._rule.tree, self.fit.leaves
        if tree is None:
            return []
        return table.assign(
            name=[self.say.where(self.number, tree, int(tree.leaves[leaf - 1])) for leaf in table["leaf"]],
            choice=table["recommended"].map(self._arm_name),
            arm_name=table["arm"].map(self._arm_name),
        ).to_dict("records")

    @cached_property
    def splits(self) -> list[dict[Any, Any]]:
        """The table of splits under the plan's labels, with its `thresholds` as text; none without a bootstrap."""
        tree, table = self._rule.tree, self.fit.splits.dropna(subset="split_rate")
        if tree is None:
            return []
        limits = zip(table["threshold_low"], table["threshold_high"], strict=True)
        return table.assign(
            among=[self.say.where(self.number, tree, node) for node in table["node"]],
            split=[self._side(tree, node, True) for node in table["node"]],
            thresholds=[_range(low, high) for low, high in limits],
        ).to_dict("records")

    @property
    def stability(self) -> str:
        """How stable the splits are, in a sentence or two."""
        if not self.splits:
            return "Without a bootstrap, nothing is known of how stable the splits are."
        splits = _span(row["split_rate"] for row in self.splits)
        choices = _span(row["same_choice"] for row in self.leaves)
        sentence = (
            f"In resampled data, {'each split' if len(self.splits) > 1 else 'the split'} recurs somewhere in the tree "
            f"{splits} of the time, and a leaf's patients get the same arm {choices} of the time."
        )
        rates = [*(row["split_rate"] for row in self.splits), *(row["same_choice"] for row in self.leaves)]
        if min(rates) < _STABLE:
            return f"{sentence} Other data could well give another tree, so do not read much into its exact form."
        if self.results.verdict.name == "tailoring_helps":
            return f"{sentence} The tree is stable."
        return f"{sentence} Resamples share these data's noise, so that does not show the tree to be real."

    @property
    def figure(self) -> Picture | None:
        """The tree from left to right, with each leaf's choice and its held-out effect."""
        tree = self._rule.tree
        if tree is None:
            return None
        edges = {
            int(tree.children[node, side]): self._side(tree, node, bool(side))
            for node in tree.splits
            for side in (0, 1)
        }
        by_leaf = [[row for row in self.leaves if row["leaf"] == leaf] for leaf in range(1, len(tree.leaves) + 1)]
        return _tree(tree, edges, [self._leaf(rows) for rows in by_leaf])

    def _side(self, tree: DecisionTree, node: int, is_above: bool) -> str:
        return self.say.branch(Branch.of(tree, self._rule.encoding, (node, is_above)))

    def _leaf(self, rows: list[dict[Any, Any]]) -> _Leaf:
        """A leaf shows its own arm's effect; the reference's shows every other arm's."""
        say, first = self.say, rows[0]
        lines = [] if pd.isna(first["rows"]) else [f"{first['rows']:,.0f} patients"]
        shown = [row for row in rows if row["arm"] == row["recommended"]] or rows
        for row in shown:
            if pd.notna(row["estimate"]):
                sign, interval = "+" * (row["estimate"] > 0), say.interval(row["low"], row["high"])
                effect = f"{sign}{say.amount(row['estimate'])} ({interval})"
                subject = "Held out" if row["arm"] == row["recommended"] else f"With {row['arm_name']}"
                lines.append(f"{subject}: {with_minus_signs(effect)}")
        if not all(row["supported"] for row in shown):
            lines.append("Too few here had one of the arms")
        elif say.values and pd.isna(shown[0]["estimate"]):
            lines.append("Too unstable or small for a held-out effect")
        return _Leaf(first["choice"], [text(arm) for arm in self._rule.arms].index(first["recommended"]), lines)


def _span(shares: Iterable[float]) -> str:
    ordered = sorted(shares)
    return " to ".join(dict.fromkeys(f"{share:.0%}" for share in (ordered[0], ordered[-1])))


def _range(low: float, high: float) -> str:
    if pd.isna(low):
        return ""
    return " to ".join(dict.fromkeys(with_minus_signs(f"{limit:.12g}") for limit in (low, high)))


@as_image
def _tree(tree: DecisionTree, edges: dict[int, str], leaves: list[_Leaf]) -> Figure:
    """`edges` holds the words on the way into each node but the root."""
    depth = {node: len(tree.way_to(node)) for node in range(len(tree.children))}
    n_levels = max(depth.values())
    level_width = min((WIDTH - _LEAF_WIDTH - 0.2) / n_levels, _WIDEST_LEVEL)
    left_of_leaves = 0.1 + n_levels * level_width

    def wrapped(words: str, inches: float) -> list[str]:
        return textwrap.wrap(words, int(inches / _CHARACTER_WIDTH))

    labels = {node: wrapped(words, level_width - 0.15) for node, words in edges.items()}
    titles = [wrapped(f"Choose {leaf.choice}", 0.85 * _LEAF_WIDTH) for leaf in leaves]
    notes = [[part for line in leaf.lines for part in wrapped(line, _LEAF_WIDTH - 0.1)] for leaf in leaves]
    box_lines = max(len(title) + len(note) for title, note in zip(titles, notes, strict=True))
    row_height = 0.22 + _LINE_HEIGHT * max(box_lines, 2 * max(map(len, labels.values())) - 1)
    y = {int(node): (position + 0.5) * row_height for position, node in enumerate(tree.leaves)}
    for node in tree.splits[::-1]:
        y[int(node)] = sum(y[child] for child in tree.children[node]) / 2

    figure = Figure(figsize=(WIDTH, row_height * len(leaves)))
    panel = figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(row_height * len(leaves), 0))
    panel.set_axis_off()
    for node in tree.splits:
        x = 0.1 + depth[node] * level_width
        panel.plot([x], [y[node]], "o", color=MUTED, markersize=5)
        for child in tree.children[node]:
            end = left_of_leaves if child in tree.leaves else x + level_width
            panel.plot([x, x, end], [y[node], y[child], y[child]], color=MUTED, linewidth=1)
            panel.text(x + 0.08, y[child] - 0.04, "\n".join(labels[child]), va="bottom")
    for node, leaf, title, note in zip(tree.leaves, leaves, titles, notes, strict=True):
        colour = COLOURS[(leaf.arm - 1) % len(COLOURS)] if leaf.arm else MUTED
        top, bottom = y[node] - row_height / 2 + 0.05, y[node] + row_height / 2 - 0.05
        panel.fill_between(
            [left_of_leaves, left_of_leaves + _LEAF_WIDTH],
            top,
            bottom,
            color=colour if leaf.arm else FAINT,
            alpha=0.12 if leaf.arm else 0.3,
            linewidth=0,
        )
        panel.plot([left_of_leaves] * 2, [top, bottom], color=colour, linewidth=3, solid_capstyle="butt")
        first = y[node] - _LINE_HEIGHT * (len(title) + len(note) - 1) / 2
        for number, line in enumerate([*title, *note]):
            weight = "bold" if number < len(title) else "normal"
            panel.text(left_of_leaves + 0.1, first + number * _LINE_HEIGHT, line, va="center", fontweight=weight)
    return figure
