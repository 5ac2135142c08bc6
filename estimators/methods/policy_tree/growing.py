"""Growing a tree from the root down. To depth 2 it is the best there is among the candidate splits."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, Ints
from ...rules.tree import DecisionTree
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
