"""The splits that a tree may make.

The search knows only of ordered bands. A number's bands lie between its thresholds. A category is offered in several
orders of its levels, so that a set of levels is the first few of some order.
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, Ints, totals_by
from ...history.decision import Decision
from ...numerics.cuts import round_points
from ...numerics.round_numbers import MANY, round_above, roundness

_MOST_BANDS = 64
_MOST_LEVELS_TRIED_IN_FULL = 6  # of a category, in every set


class Split(NamedTuple):
    """The sum of some modifiers, against a threshold."""

    members: tuple[int, ...]
    threshold: float


class Number(NamedTuple):
    """A numeric modifier, with its thresholds."""

    column: int
    points: Floats

    @property
    def n_bands(self) -> int:
        return len(self.points) + 1

    def split(self, band: int) -> Split:
        """The split just above a band."""
        return Split((self.column,), float(self.points[band]))


class Order(NamedTuple):
    """A category, with its levels in one order. The reference is level 0, and has no indicator."""

    columns: tuple[int, ...]
    rank: Ints  # of each level

    @property
    def n_bands(self) -> int:
        return len(self.rank)

    def split(self, band: int) -> Split:
        """The split just above a band. The reference level is always on the low side of the sum."""
        is_high = self.rank > band
        is_member = is_high[1:] != is_high[0]
        return Split(tuple(np.compress(is_member, self.columns).tolist()), 0.5)


class Candidates:
    """One stage's modifiers in bands."""

    def __init__(self, decision: Decision) -> None:
        self._modifiers = modifiers = decision.period.modifiers
        encoding = decision.period.encoding
        # Not those that the design leaves out, such as a flag whose patients all had one arm.
        usable = [tuple(decision.basis.source[np.array(group) - 1].tolist()) for group in decision.groups]
        self._categories = [group for group in usable if encoding.columns[group[0]].category]
        self._levels = [
            (modifiers[:, group] @ np.arange(1, len(group) + 1)).astype(np.uint8) for group in self._categories
        ]
        searched = decision.period.covariates.searched_rows
        self._numbers = []
        for column in (k for group in usable for k in group if not encoding.columns[k].category):
            ordered = np.sort(modifiers[searched, column])
            points = round_thresholds(ordered, decision.sampling.n_imputations)
            if len(points):
                self._numbers.append(Number(column, points))
        self._bands = np.empty((len(self._numbers), len(modifiers)), np.uint8)
        for bands, number in zip(self._bands, self._numbers, strict=True):
            bands[:] = number.points.searchsorted(modifiers[:, number.column])

    def at(self, rows: Ints, gains: Floats) -> tuple[list[Number | Order], np.ndarray]:
        """What some rows can be split by, and their bands in each. `gains` is theirs: shape (rows, arms - 1)."""
        offered: list[Number | Order] = [*self._numbers]
        bands = [self._bands.take(rows, axis=1)]
        for columns, levels in zip(self._categories, self._levels, strict=True):
            for rank in _ranks(levels[rows], len(columns) + 1, gains):
                offered.append(Order(columns, rank))
                bands.append(rank.astype(np.uint8)[levels[rows]][None])
        return offered, np.vstack(bands) if self._categories else bands[0]

    def divide(self, rows: Ints, split: Split) -> tuple[Ints, Ints]:
        """The given rows in two parts: at most a split's threshold, and above it."""
        above = self._modifiers[np.ix_(rows, np.array(split.members))].sum(axis=1) > split.threshold
        return rows[~above], rows[above]

    def whole_categories(self, columns: set[int]) -> Ints:
        """The given modifiers, with every other level of their categories."""
        others = (column for group in self._categories if columns & set(group) for column in group)
        return np.array(sorted({*columns, *others}), np.int64)


def round_thresholds(ordered: Floats, copies: int) -> Floats:
    """A round number in every run of ten patients or more; and one above each common value, if values are few."""
    n_bands = int(np.clip(len(ordered) // (MANY * copies), 2, _MOST_BANDS))
    points = round_points(ordered, n_bands).tolist() if len(ordered) >= MANY * copies else []
    values, counts = np.unique(ordered, return_counts=True)
    if len(values) <= _MOST_BANDS:
        points += [round_above(value, ordered) for value in values[counts >= MANY * copies].tolist()]
    # Of those that divide the patients alike, the roundest comes last and stays.
    by_division = {int(ordered.searchsorted(point, "right")): point for point in sorted(points, key=roundness)}
    return np.array(sorted(point for below, point in by_division.items() if 0 < below < len(ordered)))


def _ranks(levels: Ints, n_levels: int, gains: Floats) -> Iterator[Ints]:
    """Orders of a category's levels: enough to make every set, or else by the mean gain between each two arms."""
    if n_levels <= _MOST_LEVELS_TRIED_IN_FULL:
        yield from (np.argsort(order) for order in orders_with_every_set(n_levels))
        return
    means = np.zeros((n_levels, 1 + gains.shape[1]))
    totals = totals_by(levels.astype(np.int64), gains)
    means[: len(totals), 1:] = totals / np.maximum(np.bincount(levels), 1)[:, None]
    for one, other in combinations(means.T, 2):
        yield np.argsort(np.argsort(other - one, kind="stable"))


@cache
def orders_with_every_set(n_levels: int) -> list[list[int]]:
    """Orders of the levels such that every set without level 0 begins one of them.

    They extend the chains of nested sets of de Bruijn, Tengbergen and Kruyswijk (1951), and no fewer would do.
    """
    chains: list[list[tuple[int, ...]]] = [[()]]
    for level in range(1, n_levels):
        longer = [[*chain, (*chain[-1], level)] for chain in chains]
        shorter = [[(*members, level) for members in chain[:-1]] for chain in chains if len(chain) > 1]
        chains = longer + shorter
    in_turn = ([level for members in chain for level in members] for chain in chains)
    return [list(dict.fromkeys([*levels, *range(1, n_levels), 0])) for levels in in_turn]
