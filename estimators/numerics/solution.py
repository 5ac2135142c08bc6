"""What a solver returns."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..core.arrays import Flags, Floats
from ..core.steps import Record


@dataclass(frozen=True)
class Solution(Record):
    """Coefficients of standardised columns, zero outside `support`."""

    coef: Floats
    support: Flags
    ridge: Floats  # positive only where the data alone give no finite estimate
    is_unpenalized: bool = True  # it solves the estimating equations, so that the sandwich applies

    def at(self, coef: Floats) -> Self:
        """The same model at other coefficients."""
        return replace(self, coef=coef)

    @classmethod
    def penalized(cls, coef: Floats) -> "Solution":
        """The solution of a penalized fit, whose support is its nonzero coefficients."""
        return cls(coef, coef != 0, np.zeros(len(coef)), is_unpenalized=False)
