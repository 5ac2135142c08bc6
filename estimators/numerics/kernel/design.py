"""A design matrix that is never formed whole."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...core.arrays import Flags, Floats, Ints, row_chunks
from . import loops


@dataclass(frozen=True)
class Design:
    """Column j of row i is `z[i, source[j]] * multiplier[group[i], j]`.

    With arms as groups this is [X, A*X] in any coding of A, at the memory and work of X alone.
    """

    z: Floats
    group: Ints
    source: Ints
    multiplier: Floats

    @classmethod
    def plain(cls, z: Floats) -> Self:
        n, q = z.shape
        z = np.ascontiguousarray(z, dtype=float)
        return cls(z, np.zeros(n, np.int64), np.arange(q), np.ones((1, q)))

    @classmethod
    def interacted(cls, z: Floats, arm: Ints, blip_width: int, coding: Floats) -> Self:
        """All of z, then its first `blip_width` columns times each column of `coding` (arms by contrasts)."""
        q = z.shape[1]
        source = np.concatenate([np.arange(q), *[np.arange(blip_width)] * coding.shape[1]])
        multiplier = np.ones((len(coding), len(source)))
        multiplier[:, q:] = coding.repeat(blip_width, axis=1)
        return cls(z, arm, source, multiplier)

    @property
    def width(self) -> int:
        return len(self.source)

    @property
    def arrays(self) -> loops.DesignArrays:
        return self.z, self.group, self.source, self.multiplier

    @property
    def from_z(self) -> Floats:
        """Per group, the matrix that takes a row of z to a row of the design."""
        return np.eye(self.z.shape[1])[:, self.source] * self.multiplier[:, None]

    def columns(self, keep: Flags) -> Self:
        z, source = self.z, self.source[keep]
        used = np.bincount(source, minlength=z.shape[1]) > 0
        if 2 * used.sum() <= len(used):  # narrow enough that a copy pays for itself
            z, source = z.compress(used, axis=1), (np.cumsum(used) - 1)[source]
        return replace(self, z=z, source=source, multiplier=self.multiplier.compress(keep, axis=1))

    def rows(self, rows: Flags | Ints) -> Self:
        return replace(self, z=self.z[rows], group=self.group[rows])

    def predict_each(self, coef: Floats) -> Floats:
        """The linear predictor of every row as if it were in each group: shape (groups, rows)."""
        q = self.z.shape[1]
        return np.array([np.bincount(self.source, row * coef, q) for row in self.multiplier]) @ self.z.T

    def predict(self, coef: Floats) -> Floats:
        return loops.predict(self.arrays, np.array(coef, float))

    def gram(self, weights: Floats) -> Floats:
        """D' diag(weights) D, for weights that are not negative."""
        return loops.gram(self.arrays, weights)

    def leverage(self, weights: Floats, ridge: Floats) -> Floats:
        """The hat values of weighted least squares, from one matrix as wide as z for each group."""
        inverse, hat = np.linalg.inv(self.gram(weights) + np.diag(ridge)), np.empty(len(weights))
        for group, from_z in enumerate(self.from_z):
            form, members = from_z @ inverse @ from_z.T, np.flatnonzero(self.group == group)
            for rows in (members[chunk] for chunk in row_chunks(len(members))):
                z = self.z.take(rows, axis=0)
                hat[rows] = np.einsum("ij,ij->i", z @ form, z)
        return hat * weights

    def sd(self, weights: Floats) -> Floats:
        """Each column's weighted standard deviation."""
        share, squares = weights / weights.sum(), np.zeros(self.width)
        for rows in row_chunks(len(share)):
            squares += Design(self.z[rows] ** 2, self.group[rows], self.source, self.multiplier**2).totals(share[rows])
        return np.sqrt(np.maximum(squares - self.totals(share) ** 2, 0))

    def totals(self, values: Floats) -> Floats:
        """D' values."""
        return loops.totals(self.arrays, values)
