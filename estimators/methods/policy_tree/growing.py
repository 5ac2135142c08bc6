"""Growing a tree from the root down. To depth 2 it is the best there is among the candidate splits.

Under a capacity, leaves get their places whole, in order of mean benefit, for as long as they fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, Ints
from ...rules.tree import DecisionTree
from ..limits import prices_around_capacity
from .candidates import Candidates, Split
from .search import side_values, split_again

_ROOTS_TRIED = 2  # of a deeper tree, besides the best single split: the best to depth 2, on different modifiers
_TIE = 1e-10  # as a share of the gains' total size; rounding error must not choose between trees


class Node(NamedTuple):
    """A leaf, or a split with the nodes below and above it."""

    value: float  # the total gain over the reference arm, in the rows that it was grown on
    split: Split | None = None
    children: tuple["Node", ...] = ()

    @property
    def size(self) -> int:
        """The number of nodes from here down."""
        return 1 + sum(child.size for child in self.children)


@dataclass(frozen=True)
class Grower:
    """Grows trees on any of a stage's rows."""

    candidates: Candidates
    gains: Floats  # (rows, arms - 1): each row's weighted gain over the reference arm, net of any cost
    least: int  # rows in a leaf

    def grow(self, rows: Ints, depth: int) -> Node:
        """The best tree found of at most this depth. It has no split that gains nothing."""
        gains = self.gains[rows]
        best = Node(float(gains.sum(axis=0).max(initial=0)))
        if depth == 0 or len(rows) < 2 * self.least:
            return best
        tie = _TIE * np.abs(gains).sum()
        for split in list(self._promising_splits(rows, gains, depth, tie)):  # which frees these rows' bands
            children = tuple(self.grow(side, depth - 1) for side in self.candidates.divide(rows, split))
            value = children[0].value + children[1].value
            if value > best.value + tie:
                best = Node(value, split, children)
        return best

    def _promising_splits(self, rows: Ints, gains: Floats, depth: int, tie: float) -> Iterator[Split]:
        offered, bands = self.candidates.at(rows, gains)
        if not offered:
            return
        n_bands = np.array([each.n_bands for each in offered])
        sides = side_values(bands, n_bands, gains, self.least)
        alone = sides.sum(axis=0)
        if not np.isfinite(alone).any():
            return
        ahead = alone if depth == 1 else split_again(bands, n_bands, gains, self.least, sides).sum(axis=0)
        positions = []
        for _ in range(_ROOTS_TRIED if depth > 2 else 1):
            if np.isfinite(ahead).any():
                # Of roots that do as well in the end, the one that does best alone leaves the least to be split.
                positions.append(_first_best(np.where(ahead >= ahead.max() - tie, alone, -np.inf), tie))
                ahead = np.where(np.arange(len(ahead))[:, None] == positions[-1][0], -np.inf, ahead)
        if depth > 2:
            positions.append(_first_best(alone, tie))
        yield from dict.fromkeys(offered[modifier].split(band) for modifier, band in positions)


def _first_best(values: Floats, tie: float) -> tuple[int, int]:
    """The modifier and the band of the first value that ties with the largest."""
    return divmod(int(np.argmax(values >= values.max() - tie)), values.shape[1])


def walk(node: Node, candidates: Candidates, rows: Ints) -> Iterator[tuple[Node, Ints]]:
    """Each node with those of the rows that come to it: first this one, then all below its split, then all above."""
    yield node, rows
    if node.split:
        for child, side in zip(node.children, candidates.divide(rows, node.split), strict=True):
            yield from walk(child, candidates, side)


def as_curve(root: Node, candidates: Candidates, rows: Ints, contrasts: Floats, weights: Floats) -> DecisionTree:
    """A tree that was grown on some rows. A leaf's effects are the weighted mean contrasts of those in it."""
    splits, children, effects = [], [], []
    for position, (node, members) in enumerate(walk(root, candidates, rows)):
        splits.append(node.split or Split((), 0.0))
        if node.split:
            children.append([position + 1, position + 1 + node.children[0].size])
            effects.append(np.zeros(len(contrasts)))
        else:
            children.append([position, position])
            effects.append(np.average(contrasts[:, members], axis=1, weights=weights[members]))
    columns = candidates.whole_categories({column for split in splits for column in split.members})
    return DecisionTree(
        columns=columns,
        mean=np.zeros(len(columns)),
        sd=np.ones(len(columns)),
        members=np.array([np.isin(columns, split.members) for split in splits], np.int64),
        threshold=np.array([split.threshold for split in splits]),
        children=np.array(children),
        effects=np.array(effects),
        risks=np.empty(0),
    )


class Allocation(NamedTuple):
    """Who gets a place under one tree."""

    value: float
    share: float  # of the patients who would gain from a place
    cutoff: float  # the mean gain that a leaf must exceed
    left_out: Ints | None  # the rows of the first leaf that would gain, and does not fit
    room: float  # the weight of the places that are left


@dataclass(frozen=True)
class Rationing:
    """Grows trees on any of a stage's rows, of whom only a share can leave the reference arm."""

    grower: Grower
    weights: Floats
    capacity: float
    prices: dict[int, tuple[float, float]]  # by depth. Those found for one set of rows serve the next

    def grow(self, rows: Ints, depth: int) -> Node:
        """The best of three trees.

        Two are the best at the prices of a place between which the capacity is reached. The third is one level
        shallower, with a further split that fills the places.
        """
        if depth == 0:
            return self.grower.grow(rows, 0)
        trees = [self._at(price).grow(rows, depth) for price in dict.fromkeys(self._prices_at(rows, depth)[::-1])]
        trees.append(self._filled(self._at(self._prices_at(rows, depth - 1)[0]).grow(rows, depth - 1), rows))
        return max(trees, key=lambda tree: self.ration(tree, rows).value)

    def ration(self, root: Node, rows: Ints) -> Allocation:
        """Give out the places among some rows."""
        leaves = [members for node, members in walk(root, self.grower.candidates, rows) if not node.split]
        sizes = np.array([self.weights[members].sum() for members in leaves])
        totals = np.array([self.grower.gains[members].sum(axis=0).max() for members in leaves])
        value, room = 0.0, self.capacity * sizes.sum()
        share = float(sizes @ (totals > 0) / sizes.sum())
        for leaf in np.argsort(-totals / sizes, kind="stable")[: np.count_nonzero(totals > 0)]:
            size, total = float(sizes[leaf]), float(totals[leaf])
            if size > room:
                return Allocation(value, share, total / size * (1 + 1e-9), leaves[leaf], room)
            value, room = value + total, room - size
        return Allocation(value, share, 0.0, None, room)

    def _at(self, price: float) -> Grower:
        return replace(self.grower, gains=self.grower.gains - price * self.weights[:, None])

    def _prices_at(self, rows: Ints, depth: int) -> tuple[float, float]:
        def is_too_low(price: float) -> bool:
            at_price = replace(self, grower=self._at(price))
            return at_price.ration(at_price.grower.grow(rows, depth), rows).share > self.capacity

        if depth not in self.prices:
            size = float(np.abs(self.grower.gains).sum() / self.weights.sum())
            self.prices[depth] = prices_around_capacity(is_too_low, size) if depth else (0.0, 0.0)
        return self.prices[depth]

    def _filled(self, root: Node, rows: Ints) -> Node:
        """The tree, with the first leaf that does not fit split so that its better side gains the most that does."""
        allocation = self.ration(root, rows)
        if (members := allocation.left_out) is None:
            return root
        grower = self.grower
        offered, bands = grower.candidates.at(members, grower.gains[members])
        if not offered:
            return root
        n_bands = np.array([each.n_bands for each in offered])
        totals = side_values(bands, n_bands, grower.gains[members], grower.least)
        sizes = side_values(bands, n_bands, self.weights[members, None], grower.least)
        means = np.divide(totals, sizes, out=np.zeros(sizes.shape), where=sizes > 0)
        fitting = np.where((sizes <= allocation.room) & (means > means[::-1]), totals, 0).max(axis=0)
        if not fitting.any():
            return root
        modifier, band = divmod(int(fitting.argmax()), fitting.shape[1])
        divided = Node(0.0, offered[modifier].split(band), (Node(0.0), Node(0.0)))
        return self._with_leaf_replaced(root, rows, int(members[0]), divided)

    def _with_leaf_replaced(self, node: Node, rows: Ints, first_row: int, replacement: Node) -> Node:
        if node.split is None:
            return replacement if rows[0] == first_row else node
        sides = zip(node.children, self.grower.candidates.divide(rows, node.split), strict=True)
        return node._replace(children=tuple(self._with_leaf_replaced(*side, first_row, replacement) for side in sides))
