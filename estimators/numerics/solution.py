"""What a solver returns."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Flags, Floats
from ..core.records import Record


@dataclass(frozen=True)
class Solution(Record):
    """Coefficients of standardised columns, zero outside `support`."""

    coef: Floats
    support: Flags
    ridge: Floats  # positive only where the data alone give no finite estimate
    exact: bool = True  # solves the unpenalized equations, so that the sandwich applies

    @classmethod
    def penalized(cls, coef: Floats) -> "Solution":
        """The solution of a penalized fit, whose support is its nonzero coefficients."""
        return cls(coef, coef != 0, np.zeros(len(coef)), exact=False)
