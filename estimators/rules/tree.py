"""A rule that is one decision tree, and its branches in words."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from ..terms import Encoding
from ..terms.regions import Condition
from .curves import Curve

Turn = tuple[int, bool]  # a node, and whether the way goes on above its threshold
Namer = Callable[[str], str]  # gives a column or a term as the reader should see it


@dataclass(frozen=True)
class DecisionTree(Curve):
    """Each leaf has an effect for each arm. A node comes before its children, and a leaf is its own child.

    A node sets the sum of its `members` against its threshold. That is one number, or the indicators of a set of
    a category's levels.
    """

    kind = "decision_tree"

    members: Ints  # (nodes, columns): 1 or 0
    threshold: Floats
    children: Ints  # (nodes, 2): at most the threshold, and above it
    effects: Floats  # (nodes, arms - 1); zero but in the leaves
    risks: Floats  # by node, as `Curve.risk` gives them; empty for a measurement

    def heights(self, z: Floats) -> Floats:
        return self.effects[self._leaf_of(z)].T

    def risk(self, z: Floats) -> Floats | None:
        return self.risks[self._leaf_of(z)] if len(self.risks) else None

    def leaf_of(self, modifiers: Floats) -> Ints:
        """Each row's leaf, as a position in `leaves`."""
        return self.leaves.searchsorted(self._leaf_of(modifiers[:, self.columns]))

    def is_above(self, node: int, modifiers: Floats) -> Flags:
        """Which rows are above a node's threshold, whether or not they come to that node."""
        return modifiers[:, self.read_by(node)].sum(axis=1) > self.threshold[node]

    def read_by(self, node: int) -> Ints:
        """The modifiers that a node adds up."""
        return self.columns[self.members[node] > 0]

    @property
    def leaves(self) -> Ints:
        """The nodes that are leaves, from left to right."""
        return np.flatnonzero(self.children[:, 0] == np.arange(len(self.children)))

    @property
    def splits(self) -> Ints:
        """The other nodes."""
        return np.setdiff1d(np.arange(len(self.children)), self.leaves)

    def way_to(self, node: int) -> list[Turn]:
        """The turns from the root to a node."""
        if node == 0:
            return []
        ((parent, side),) = np.argwhere(self.children[:node] == node).tolist()
        return [*self.way_to(parent), (parent, bool(side))]

    def _leaf_of(self, z: Floats) -> Ints:
        at = np.zeros(len(z), np.int64)
        for node in self.splits:
            rows = np.flatnonzero(at == node)
            above = z[np.ix_(rows, np.flatnonzero(self.members[node]))].sum(axis=1) > self.threshold[node]
            at[rows] = self.children[node, above.astype(int)]
        return at


@dataclass(frozen=True)
class Branch:
    """The values that one characteristic may have: some of its levels, or a range that holds its upper end."""

    term: str
    levels: tuple[str, ...] | None = None  # None for a number
    above: float = -np.inf
    up_to: float = np.inf

    @classmethod
    def of(cls, tree: DecisionTree, encoding: Encoding, turn: Turn) -> Self:
        """One side of a node. `encoding` is that of the modifiers which the tree was given."""
        node, is_above = turn
        columns = [encoding.columns[k] for k in tree.read_by(node)]
        if category := columns[0].category:
            members = {column.parts[0].level for column in columns}
            return cls(category, tuple(level for level in encoding.levels[category] if (level in members) == is_above))
        if columns[0].indicator:
            return cls(columns[0].name, (str(int(is_above)),))
        threshold = float(tree.threshold[node])
        return cls(columns[0].name, above=threshold) if is_above else cls(columns[0].name, up_to=threshold)

    def within(self, other: "Branch") -> "Branch":
        """The values that both allow."""
        if self.levels is not None and other.levels is not None:
            return Branch(self.term, tuple(level for level in self.levels if level in other.levels))
        return Branch(self.term, None, max(self.above, other.above), min(self.up_to, other.up_to))

    def describe(self, name: Namer = str, level_name: Callable[[str, str], str] = lambda _, level: level) -> str:
        """The branch in words, such as 'age is above 65'."""
        if self.levels is not None:
            return f"{name(self.term)} is {' or '.join(level_name(self.term, level) for level in self.levels)}"
        above, up_to = (bound if np.isfinite(bound) else None for bound in (self.above, self.up_to))
        return Condition(self.term, above=above, up_to=up_to).describe(name)


def branches_along(tree: DecisionTree, encoding: Encoding, way: Sequence[Turn]) -> list[Branch]:
    """What a patient who takes some turns is known to have, with each characteristic once."""
    by_term: dict[str, Branch] = {}
    for branch in (Branch.of(tree, encoding, turn) for turn in way):
        by_term[branch.term] = by_term.get(branch.term, branch).within(branch)
    return list(by_term.values())
