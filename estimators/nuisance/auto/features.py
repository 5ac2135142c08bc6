"""What a simple model may lack: steps, bends and products of columns, in all arms or in one."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats, Ints, row_chunks, weighted_product
from ...numerics.cuts import SHAPES, Cuts, Shape, shaped
from ...numerics.kernel import Design

_MANY_VECTORS = 6


@dataclass(frozen=True)
class Feature:
    """A function of standardised covariates. Column 0 is the intercept, so a plain column is its product with that."""

    column: int
    times: int = 0
    shape: Shape | None = None
    cut: float = 0.0
    arm: int | None = None  # it is zero in the other arms; None: it serves them all

    def __call__(self, design: Design) -> Floats:
        x = design.z[:, self.column]
        values = x * design.z[:, self.times] if self.shape is None else shaped(self.shape, x, self.cut)
        return values if self.arm is None else values * (design.group == self.arm)


class Features:
    """Every candidate feature of a design's rows.

    Arrays have a line for all arms and, if there are several, one for each. Along a line come the plain columns,
    then the steps and bends, then the products.
    """

    def __init__(self, design: Design, cuts: Cuts, paired: Ints) -> None:
        """`paired` holds the columns whose products and squares are candidates."""
        self.design = design
        self.cuts = cuts
        self.n_lines = design.z.shape[1]
        self._paired = paired
        self._pairs = np.triu_indices(len(paired))
        paired_z = design.z.take(paired, axis=1)
        self._arm_rows = [np.flatnonzero(design.group == arm) for arm in range(len(design.multiplier))]
        self._paired_by_arm = [paired_z[rows] for rows in self._arm_rows]
        self._arm_cuts = [cuts.at_rows(cuts.rows[rows]) for rows in self._arm_rows]
        n_arms = len(self._arm_rows)
        every_column, in_own_arm = np.tile(np.arange(self.n_lines), n_arms), np.eye(n_arms).repeat(self.n_lines, axis=1)
        self._by_arm = Design(design.z, design.group, every_column, in_own_arm)
        self._n_thresholds = len(SHAPES) * cuts.points.size

    def products(self, values: Floats) -> Floats:
        """Each candidate's inner product with one value per row."""
        by_arm = []
        lines = self._by_arm.totals(values).reshape(-1, self.n_lines)
        for of_lines, rows, cuts, paired in zip(
            lines, self._arm_rows, self._arm_cuts, self._paired_by_arm, strict=True
        ):
            in_arm = values[rows]
            pairs = weighted_product(paired, in_arm, paired)[self._pairs]
            by_arm.append(np.concatenate([of_lines, cuts.sums(in_arm, squares=False).products.ravel(), pairs]))
        return _with_all_arms(by_arm)

    def products_of_each(self, vectors: Floats) -> Floats:
        """The same for each line of `vectors`, on a last axis. For many, this is far quicker than one by one."""
        if len(vectors) < _MANY_VECTORS:
            return np.stack([self.products(vector) for vector in vectors], axis=-1)
        first, second = self._pairs
        by_arm = []
        for rows, cuts, paired in zip(self._arm_rows, self._arm_cuts, self._paired_by_arm, strict=True):
            in_arm = np.ascontiguousarray(vectors.T[rows])
            lines, pairs = np.zeros((self.n_lines, len(vectors))), np.zeros((len(first), len(vectors)))
            for chunk in row_chunks(len(rows)):
                lines += self.design.z[rows[chunk]].T @ in_arm[chunk]
                columns = np.ascontiguousarray(paired[chunk].T)
                pairs += (columns[first] * columns[second]) @ in_arm[chunk]
            by_arm.append(np.vstack([lines, cuts.products_of_each(in_arm).reshape(-1, len(vectors)), pairs]))
        return _with_all_arms(by_arm)

    def squares(self, weights: Floats, beyond_line: bool = False) -> Floats:
        """Each candidate's weighted sum of squares. `beyond_line` takes a step's or bend's own column out first."""
        by_arm = []
        for arm, (rows, paired) in enumerate(zip(self._arm_rows, self._paired_by_arm, strict=True)):
            in_arm = weights * (self.design.group == arm)
            lines = np.einsum("i,ij,ij->j", in_arm, self.design.z, self.design.z)
            sums = self.cuts.sums(in_arm)
            thresholds = (sums.squares_beyond_line if beyond_line else sums.squares) * self.cuts.valid
            pairs = weighted_product(paired**2, weights[rows], paired**2)[self._pairs]
            by_arm.append(np.concatenate([lines, thresholds.ravel(), pairs]))
        return _with_all_arms(by_arm)

    def feature(self, flat_position: int) -> Feature:
        """The candidate at a position of the flattened arrays."""
        line, position = divmod(flat_position, self.n_lines + self._n_thresholds + len(self._pairs[0]))
        arm = line - 1 if line else None
        if position < self.n_lines:
            return Feature(position, arm=arm)
        position -= self.n_lines
        if position < self._n_thresholds:
            shape, column, point = np.unravel_index(position, (len(SHAPES), *self.cuts.points.shape))
            cut = float(self.cuts.points[column, point])
            return Feature(int(self.cuts.columns[column]), shape=SHAPES[shape], cut=cut, arm=arm)
        first, second = (int(self._paired[side[position - self._n_thresholds]]) for side in self._pairs)
        return Feature(first, times=second, arm=arm)

    def best_by_column(self, scores: Floats) -> Floats:
        """For each column, the highest score of any candidate that involves it."""
        best = scores.max(axis=0)
        lines, thresholds, pairs = np.split(best, [self.n_lines, self.n_lines + self._n_thresholds])
        by_cut_column = thresholds.reshape(len(SHAPES), *self.cuts.points.shape).max(axis=(0, 2))
        np.maximum.at(lines, self.cuts.columns, by_cut_column)
        for side in self._pairs:
            np.maximum.at(lines, self._paired[side], pairs)
        return lines


def _with_all_arms(by_arm: list[Floats]) -> Floats:
    """Each arm's sums, under their total. A model with no arms has just the one line."""
    return np.array(by_arm if len(by_arm) == 1 else [sum(by_arm), *by_arm])
