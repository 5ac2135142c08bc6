"""A design in columns that are orthonormal as observed, for every row as if in each arm."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ...core.arrays import Floats, weighted_product
from ...numerics.kernel import Design


@dataclass(frozen=True)
class Orthonormal:
    z: Floats
    from_z: Floats  # (arms, columns of z, width)

    @classmethod
    def of(cls, design: Design, weights: Floats) -> Self:
        """Aliased columns are dropped."""
        values, vectors = np.linalg.eigh(design.gram(weights))
        keep = values > 1e-11 * values.max(initial=0)
        return cls(design.z, design.from_z @ (vectors[:, keep] / np.sqrt(values[keep])))

    @property
    def width(self) -> int:
        return self.from_z.shape[2]

    @cached_property
    def values(self) -> Floats:
        """Shape (arms, rows, width). Only the improved estimators need it whole."""
        return self.z @ self.from_z

    def predict(self, coef: Floats) -> Floats:
        """Shape (arms, rows)."""
        return (self.from_z @ coef) @ self.z.T

    def totals(self, weights: Floats) -> Floats:
        """Each column's sum, given a weight for each arm and row."""
        return np.einsum("aj,ajk->k", weights @ self.z, self.from_z)

    def gram(self, weights: Floats) -> Floats:
        """In the first arm."""
        return self.from_z[0].T @ weighted_product(self.z, weights, self.z) @ self.from_z[0]
