"""A rule in thresholds, where it is simple enough: one numeric column at most, and a few categories.

The thresholds are read off the rule's own recommendations, so the sentence cannot differ from the rule.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from math import prod

import numpy as np
import pandas as pd

from ..core.arrays import Flags, Floats
from ..core.errors import DataError
from .stage_rule import StageRule
from .tree import Namer

_MOST_CLAUSES = 4
_MOST_CELLS = 40
_GRID_POINTS = 20_000

_Levels = Mapping[str, Sequence[str | int]]  # of each category, and of each 0/1 column
_Cell = tuple[str | int, ...]  # one level of each of those


def conditions(rule: StageRule, direction: int, name: Namer) -> dict[int, str] | None:
    """When each arm other than the reference is chosen, by its position; None if that cannot be said briefly."""
    encoding = rule.encoding
    levels = encoding.levels | dict.fromkeys(encoding.flags, (0, 1))
    numeric = [source for source in encoding.sources if source not in levels]
    if len(numeric) > 1 or prod(map(len, levels.values())) > _MOST_CELLS:
        return None
    try:
        cells = _cells_by_choice(rule, direction, levels, numeric[0] if numeric else None, name)
    except DataError:  # the rounded range leaves a term's domain
        return None

    clauses: dict[int, list[str]] = {}
    for arm, in_range in sorted(cells, key=lambda key: key[0]):
        for phrases in _describe_cells(cells[arm, in_range], levels, name):
            if in_range:
                phrases.append(in_range)
            clauses.setdefault(arm, []).append(" and ".join(phrases))
    n_clauses = sum(map(len, clauses.values()))
    if not 0 < n_clauses <= _MOST_CLAUSES or any("" in texts for texts in clauses.values()):
        return None
    return {arm: ", or ".join(texts) for arm, texts in clauses.items()}


def _cells_by_choice(
    rule: StageRule, direction: int, levels: _Levels, numeric: str | None, name: Namer
) -> dict[tuple[int, str], list[_Cell]]:
    """The cells, grouped by an arm and the range of the numeric column in which they get it.

    The range is a phrase, which is empty if they get the arm throughout.
    """
    grid = np.zeros(1)
    if numeric is not None:
        grid = np.union1d(_grid(*rule.encoding.ranges[numeric]), _steps(rule, numeric))
    cells: dict[tuple[int, str], list[_Cell]] = {}
    for cell in product(*levels.values()):
        patients = pd.DataFrame(dict(zip(levels, cell, strict=True)), index=range(len(grid)))
        if numeric is not None:
            patients[numeric] = grid
        best = rule.choose(patients, direction)
        for arm in set(best.tolist()) - {0}:
            chosen = best == arm
            in_range = ""
            if numeric is not None and not chosen.all():
                in_range = f"{name(numeric)} is {_describe_ranges(grid, chosen, _steps(rule, numeric))}"
            cells.setdefault((arm, in_range), []).append(cell)
    return cells


def _grid(low: float, high: float) -> Floats:
    """Evenly spaced points; and geometric ones about zero, where most patients are if a few have huge values."""
    span = high - low
    even = low + span * (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
    sizes = span * np.geomspace(1e-10, 0.1, _GRID_POINTS)
    near_zero = np.concatenate([-sizes, sizes])
    return np.union1d(even, near_zero[(near_zero > low) & (near_zero < high)])


def _describe_cells(cells: list[_Cell], levels: _Levels, name: Namer) -> list[list[str]]:
    """Clauses, as lists of phrases: one if the cells are all the pairings of some levels, else one per cell."""
    used_levels = [list(dict.fromkeys(of_column)) for of_column in zip(*cells, strict=True)]
    if prod(map(len, used_levels)) > len(cells):
        return [phrases for cell in cells for phrases in _describe_cells([cell], levels, name)]
    phrases = []
    for column, used in zip(levels, used_levels, strict=True):
        unused = [str(level) for level in levels[column] if level not in used]
        if not unused:
            continue
        if len(unused) < len(used):
            phrases.append(f"{name(column)} is not {' or '.join(unused)}")
        else:
            phrases.append(f"{name(column)} is {' or '.join(map(str, used))}")
    return [phrases]


def _steps(rule: StageRule, numeric: str) -> list[float]:
    """The cut points at which the rule steps in a column."""
    expressions = [part.expression for column in rule.encoding.columns for part in column.parts]
    return [each[2] for each in expressions if each[0] == "above" and list(each[1]) == ["column", numeric]]


def _describe_ranges(grid: Floats, chosen: Flags, steps: Sequence[float]) -> str:
    """The runs of chosen grid points, as in 'below 3 or between 5 and 7'. Some point must be unchosen."""
    decimals = max(2 - int(np.floor(np.log10(np.ptp(grid) / 2))), 0)  # to a thousandth of the range or so

    def cut_before(point: int) -> tuple[str, bool]:
        """The cut as text, and whether it is a step's own, so that a patient may well be exactly at it."""
        for step in steps:
            if grid[point - 1] <= step < grid[point]:
                return f"{step:.12g}", True
        neighbours = grid[point - 1 : point + 1]
        # A quantity that is never negative may be skewed, and is read relative to its own size.
        relative = 2 - int(np.floor(np.log10(neighbours[1]))) if grid[0] >= 0 else 0
        return _rounded_cut(neighbours, max(decimals, relative)), False

    padded = np.concatenate([[False], chosen, [False]])
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    ranges = []
    for start, stop in edges.reshape(-1, 2):
        low, low_is_step = cut_before(start) if start else ("", False)
        high, high_is_step = cut_before(stop) if stop < len(grid) else ("", False)
        if low and high and not (low_is_step or high_is_step):
            ranges.append(f"between {low} and {high}")
        else:
            bounds = {"above": low, "at most" if high_is_step else "below": high}
            ranges.append(" and ".join(f"{word} {cut}" for word, cut in bounds.items() if cut))
    return " or ".join(ranges)


def _rounded_cut(neighbours: Floats, decimals: int) -> str:
    """The midpoint of two grid points, to at least so many decimals.

    A cut just beside a whole number must not round to it: whole-numbered patients would change sides.
    """
    cut = float(neighbours.mean())
    spacing = np.ptp(neighbours)
    whole = round(cut)
    while cut != whole and round(cut, decimals) == whole and 10.0**-decimals > spacing:
        decimals += 1
    return f"{cut:.{decimals}f}"
