"""A design matrix that is never formed whole."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from ...core.arrays import Flags, Floats, Ints, row_chunks
from ...core.cores import by_segment
from . import loops


@dataclass(frozen=True)
class Design:
    """A design matrix D, whose entry (i, j) is `z[i, source[j]] * multiplier[group[i], j]`.

    With arms as groups this is [X, A*X] in any coding of A, at the memory and work of X alone.
    """

    z: Floats  # the distinct columns
    group: Ints  # each row's group
    source: Ints  # for each column of D, its column of z
    multiplier: Floats  # (groups, columns of D)

    @classmethod
    def plain(cls, z: Floats) -> Self:
        """The design that is z itself."""
        n_rows, width = z.shape
        return cls(
            z=np.ascontiguousarray(z, dtype=float),
            group=np.zeros(n_rows, np.int64),
            source=np.arange(width),
            multiplier=np.ones((1, width)),
        )

    @classmethod
    def interacted(cls, z: Floats, arm: Ints, blip_width: int, coding: Floats) -> Self:
        """All of z, then its first `blip_width` columns times each column of `coding` (arms by contrasts)."""
        z_width = z.shape[1]
        n_arms, n_contrasts = coding.shape
        blip_source = np.tile(np.arange(blip_width), n_contrasts)
        source = np.concatenate([np.arange(z_width), blip_source])
        multiplier = np.ones((n_arms, len(source)))
        multiplier[:, z_width:] = coding.repeat(blip_width, axis=1)
        return cls(z, arm, source, multiplier)

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.source)

    @property
    def arrays(self) -> loops.DesignArrays:
        """The design as the compiled loops take it."""
        return self.z, self.group, self.source, self.multiplier

    def arrays_of(self, rows: slice) -> loops.DesignArrays:
        """A slice of the rows as the compiled loops take it, with no copy."""
        return self.z[rows], self.group[rows], self.source, self.multiplier

    @property
    def from_z(self) -> Floats:
        """Each group's matrix from a row of z to a row of the design: shape (groups, columns of z, width)."""
        return np.eye(self.z.shape[1])[:, self.source] * self.multiplier[:, None]

    def columns(self, keep: Flags) -> Self:
        """The design with only some of its columns."""
        z = self.z
        source = self.source[keep]
        used = np.bincount(source, minlength=z.shape[1]) > 0
        if 2 * used.sum() <= len(used):  # narrow enough that a copy pays for itself
            z = z.compress(used, axis=1)
            new_position = np.cumsum(used) - 1
            source = new_position[source]
        return replace(self, z=z, source=source, multiplier=self.multiplier.compress(keep, axis=1))

    def estimable(self, support: Flags, weights: Floats) -> Flags:
        """The supported columns that the earlier ones do not determine, in the rows that have weight.

        A column of z that is constant in one of three or more groups still has contrasts among the others. With two
        groups it has none, and should not have been interacted.
        """
        if len(self.multiplier) <= 2:
            return support
        gram = self.columns(support).gram(1.0 * (weights > 0))
        kept = support.copy()
        kept[support] = loops.unaliased_columns(gram, np.ones(len(gram), bool), True)
        return kept

    def with_column(self, values: Floats) -> Self:
        """The design with one more column, which is the same in every group."""
        return replace(
            self,
            z=np.column_stack([self.z, values]),
            source=np.append(self.source, self.z.shape[1]),
            multiplier=np.column_stack([self.multiplier, np.ones(len(self.multiplier))]),
        )

    def rows(self, rows: Flags | Ints | slice) -> Self:
        """The design with only some of its rows."""
        return replace(self, z=self.z[rows], group=self.group[rows])

    def predict_each(self, coef: Floats) -> Floats:
        """The linear predictor of every row as if it were in each group: shape (groups, rows)."""
        coef = np.array(coef, float)
        return np.hstack(by_segment(lambda rows: loops.predict_each(self.arrays_of(rows), coef), len(self.z)))

    def predict(self, coef: Floats) -> Floats:
        """The linear predictor, D coef."""
        return loops.predict(self.arrays, np.array(coef, float))

    def gram(self, weights: Floats) -> Floats:
        """The Gram matrix D' diag(weights) D, for weights that are not negative."""
        return self._summed(loops.gram, weights)

    def totals(self, values: Floats) -> Floats:
        """The product of each column with one value per row, D' values."""
        return self._summed(loops.totals, values)

    def _summed(self, loop: Callable[[loops.DesignArrays, Floats], Floats], by_row: Floats) -> Floats:
        return reduce(np.add, by_segment(lambda rows: loop(self.arrays_of(rows), by_row[rows]), len(self.z)))

    def leverage(self, weights: Floats, ridge: Floats) -> Floats:
        """The hat values of weighted least squares, from one matrix as wide as z for each group."""
        inverse = np.linalg.inv(self.gram(weights) + np.diag(ridge))
        quadratic_forms = [from_z @ inverse @ from_z.T for from_z in self.from_z]
        hat = np.empty(len(weights))

        def fill_in(segment: slice) -> None:
            for group, quadratic_form in enumerate(quadratic_forms):
                members = segment.start + np.flatnonzero(self.group[segment] == group)
                for chunk in row_chunks(len(members)):
                    rows = members[chunk]
                    z = self.z.take(rows, axis=0)
                    hat[rows] = np.einsum("ij,ij->i", z @ quadratic_form, z)

        by_segment(fill_in, len(hat))
        return hat * weights

    def sd(self, weights: Floats) -> Floats:
        """Each column's weighted standard deviation."""
        share = weights / weights.sum()
        mean_square = np.zeros(self.width)
        for rows in row_chunks(len(share)):
            squared = Design(self.z[rows] ** 2, self.group[rows], self.source, self.multiplier**2)
            mean_square += squared.totals(share[rows])
        mean = self.totals(share)
        return np.sqrt(np.maximum(mean_square - mean**2, 0))
