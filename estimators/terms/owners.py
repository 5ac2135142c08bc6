"""Whose each row is. With imputed copies or visits, a value in many rows may still be one patient's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.arrays import Ints


@dataclass(frozen=True)
class Owners:
    """How a table's rows belong to patients."""

    copies: int = 1  # the number of imputed copies that are stacked in it
    patient: Ints | None = None  # of each visit, numbered afresh in each copy; None: every row counts as a patient

    def once_each(self, values: np.ndarray) -> np.ndarray:
        """The rows' values, less those that repeat the same patient's at another visit."""
        if self.patient is None:
            return values
        return values[~pd.DataFrame({"patient": self.patient, "value": values}).duplicated().to_numpy()]
