"""Continuous outcomes. Effects are differences in means."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..numerics.families import GAUSSIAN
from .base import OutcomeData


@dataclass(frozen=True, kw_only=True)
class ContinuousOutcome(OutcomeData):
    """A measurement."""

    family = GAUSSIAN

    @classmethod
    def _filler(cls, known: Floats) -> float:
        """A typical value, as zero could be far outside the range and cost sums their precision."""
        return float(np.median(known)) if len(known) else 0.0
