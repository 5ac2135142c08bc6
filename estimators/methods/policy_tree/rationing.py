"""Trees under a capacity. Leaves get their places whole, in order of mean benefit, for as long as they fit."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, Ints
from ..cutoff import prices_around_capacity
from .growing import Grower, Node, walk
from .search import side_values


class Rationed(NamedTuple):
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

    def ration(self, root: Node, rows: Ints) -> Rationed:
        """Give out the places among some rows."""
        leaves = [members for node, members in walk(root, self.grower.candidates, rows) if not node.split]
        sizes = np.array([self.weights[members].sum() for members in leaves])
        totals = np.array([self.grower.gains[members].sum(axis=0).max() for members in leaves])
        value, room = 0.0, self.capacity * sizes.sum()
        share = float(sizes @ (totals > 0) / sizes.sum())
        for leaf in np.argsort(-totals / sizes, kind="stable")[: np.count_nonzero(totals > 0)]:
            size, total = float(sizes[leaf]), float(totals[leaf])
            if size > room:
                return Rationed(value, share, total / size * (1 + 1e-9), leaves[leaf], room)
            value, room = value + total, room - size
        return Rationed(value, share, 0.0, None, room)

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
        rationed = self.ration(root, rows)
        if (members := rationed.left_out) is None:
            return root
        grower = self.grower
        offered, bands = grower.candidates.at(members, grower.gains[members])
        if not offered:
            return root
        n_bands = np.array([each.n_bands for each in offered])
        totals = side_values(bands, n_bands, grower.gains[members], grower.least)
        sizes = side_values(bands, n_bands, self.weights[members, None], grower.least)
        means = np.divide(totals, sizes, out=np.zeros(sizes.shape), where=sizes > 0)
        fitting = np.where((sizes <= rationed.room) & (means > means[::-1]), totals, 0).max(axis=0)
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
