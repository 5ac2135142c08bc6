"""A rule in thresholds, where it is simple enough: one number at most, and a few categories.

The thresholds are read off the rule's own recommendations, so the sentence cannot differ from the rule.
"""

from collections.abc import Callable
from itertools import product
from math import prod

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..core.errors import DataError
from .rule import StageRule

_MOST_CLAUSES = 4
_MOST_CELLS = 40
_POINTS = 20_000


def number(value: float, digits: int = 3) -> str:
    """Significant digits, without an exponent at everyday sizes."""
    if value == 0 or not 1e-5 <= abs(value) < 1e9:
        return f"{value + 0:.{digits}g}"
    return f"{value:,.{max(digits - 1 - int(np.floor(np.log10(abs(value)))), 0)}f}"


def conditions(rule: StageRule, direction: int, name: Callable[[str], str]) -> dict[int, str] | None:
    """When each arm other than the reference is chosen; None if that cannot be said briefly."""
    encoding = rule.encoding
    choices = encoding.levels | dict.fromkeys(encoding.flags, (0, 1))
    numbers = [source for source in encoding.sources if source not in choices]
    if len(numbers) > 1 or prod(map(len, choices.values())) > _MOST_CELLS:
        return None
    low, high = encoding.ranges[numbers[0]] if numbers else (0, 1)
    grid = low + (high - low) * (np.arange(_POINTS if numbers else 1) + 0.5) / _POINTS
    cells: dict[tuple[int, str], list[tuple]] = {}
    for cell in product(*choices.values()):
        frame = pd.DataFrame(dict(zip(choices, cell, strict=True)) | dict.fromkeys(numbers, grid), range(len(grid)))
        try:
            best = rule.choose(frame, direction)
        except DataError:  # the rounded range leaves a term's domain
            return None
        for arm in set(best.tolist()) - {0}:
            span = "" if (best == arm).all() else f"{name(numbers[0])} is {_spans(grid, best, arm)}"
            cells.setdefault((arm, span), []).append(cell)

    clauses: dict[int, list[str]] = {}
    for (arm, span), members in sorted(cells.items(), key=lambda item: item[0][0]):
        for parts in _describe(members, choices, name):
            clauses.setdefault(arm, []).append(" and ".join(filter(None, [*parts, span])))
    if not 0 < sum(map(len, clauses.values())) <= _MOST_CLAUSES:
        return None
    return {arm: ", or ".join(texts) for arm, texts in clauses.items()}


def _describe(members: list[tuple], choices: dict, name: Callable[[str], str]) -> list[list[str]]:
    """Combinations of levels, as one clause if they are all the pairings of some levels, else as one each."""
    used = [list(dict.fromkeys(levels)) for levels in zip(*members, strict=True)]
    if prod(map(len, used)) > len(members):
        return [parts for member in members for parts in _describe([member], choices, name)]
    parts = []
    for (source, every), levels in zip(choices.items(), used, strict=True):
        if others := [str(level) for level in every if level not in levels]:
            said = f"not {' or '.join(others)}" if len(others) < len(levels) else " or ".join(map(str, levels))
            parts.append(f"{name(source)} is {said}")
    return [parts]


def _spans(grid: Floats, best: Ints, arm: int) -> str:
    inside = np.concatenate([[False], best == arm, [False]])
    edges, spans = np.flatnonzero(inside[1:] != inside[:-1]), []
    decimals = max(2 - int(np.floor(np.log10(np.ptp(grid) / 2))), 0)  # to a thousandth of the range or so
    for start, stop in edges.reshape(-1, 2):
        low, high = (_cut(grid[k - 1 : k + 1], decimals) if 0 < k < len(grid) else "" for k in (start, stop))
        spans.append(
            f"below {high}" if start == 0 else f"above {low}" if stop == len(grid) else f"between {low} and {high}"
        )
    return " or ".join(spans)


def _cut(neighbours: Floats, decimals: int) -> str:
    """A cut just beside a whole number must not round to it: whole-numbered patients would change sides."""
    cut = float(neighbours.mean())
    while round(cut, decimals) == round(cut) != cut and 10.0**-decimals > np.ptp(neighbours):
        decimals += 1
    return f"{cut:.{decimals}f}"
