"""A design in columns that are orthonormal as observed, for every row as if in each arm."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ...core.arrays import Floats, weighted_product
from ...numerics.kernel import Design

_ALIASED = 1e-11  # an eigenvalue of the Gram matrix, as a share of the largest


@dataclass(frozen=True)
class Orthonormal:
    """Columns whose weighted Gram matrix is the identity, so that least squares needs no solver."""

    z: Floats
    from_z: Floats  # (arms, columns of z, width)

    @classmethod
    def of(cls, design: Design, weights: Floats) -> Self:
        """Orthonormal columns that span a design. Aliased directions are dropped."""
        eigenvalues, eigenvectors = np.linalg.eigh(design.gram(weights))
        keep = eigenvalues > _ALIASED * eigenvalues.max(initial=0)
        whitening = eigenvectors[:, keep] / np.sqrt(eigenvalues[keep])
        return cls(design.z, design.from_z @ whitening)

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.from_z.shape[2]

    @cached_property
    def values(self) -> Floats:
        """The whole matrix, which only the improved estimators need: shape (arms, rows, width)."""
        return self.z @ self.from_z

    def predict(self, coef: Floats) -> Floats:
        """The linear predictor of each row under each arm: shape (arms, rows)."""
        return (self.from_z @ coef) @ self.z.T

    def totals(self, weights: Floats) -> Floats:
        """Each column's sum, given a weight for each arm and row."""
        return np.einsum("aj,ajk->k", weights @ self.z, self.from_z)

    def gram(self, weights: Floats) -> Floats:
        """The Gram matrix with other weights, and with every row in the first arm."""
        return self.from_z[0].T @ weighted_product(self.z, weights, self.z) @ self.from_z[0]
