"""The data's own columns behind a stage's terms, in which regions are described to a reader."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..terms import Columns, Encoding
from .covariates import Covariates


@dataclass(frozen=True)
class Sources:
    """Each source's values, for the rows of the covariates' matrix. A column that is itself a term is not copied."""

    encoding: Encoding  # of the modifiers and the confounders
    held: dict[str, int | np.ndarray]  # its position in that matrix; or its numbers, or its levels' positions

    @classmethod
    def of(cls, encoding: Encoding, table: Columns) -> Self:
        """The sources of an encoding's columns."""
        position = {name: k for k, name in enumerate(encoding.names)}
        held: dict[str, int | np.ndarray] = {}
        for name in encoding.sources:
            if name in encoding.levels:
                held[name] = encoding.positions(table[name], name).astype(np.int16)
            else:
                held[name] = position[name] if name in position else table.numbers(name)
        return cls(encoding, held)

    def values(self, name: str, covariates: Covariates) -> np.ndarray:
        """A source's values in the rows of `covariates`."""
        held = self.held[name]
        return (covariates.matrix[:, held] if isinstance(held, int) else held)[covariates.rows]
