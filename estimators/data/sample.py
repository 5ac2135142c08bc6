"""A cohort that is ready to be fitted."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from .basis import Basis, build_basis
from .cohort import Cohort, StageData


class Standardised:
    """A cohort with each stage's standardised columns, which are made once because every step asks for them."""

    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort
        self._bases: dict[int, tuple[Basis, Basis]] = {}

    def bases(self, index: int, reached: StageData) -> tuple[Basis, Basis]:
        """The bases of a stage's outcome model and of its propensity model, given the rows that reached it."""
        if index not in self._bases:
            basis = build_basis(reached.covariates, len(reached.forced), reached.arm)
            own_terms = reached.propensity_covariates
            self._bases[index] = basis, basis if own_terms is None else build_basis(own_terms)
        return self._bases[index]


@dataclass(frozen=True)
class Sample:
    """The whole cohort, a training set or a resample, with weights for censoring that were fitted to those very rows.

    `nuisance.censoring.weighted_sample` makes one.
    """

    standardised: Standardised
    ipcw: Floats | None  # inverse probability of censoring or missingness weights; None if every outcome is known

    @property
    def cohort(self) -> Cohort:
        return self.standardised.cohort

    @property
    def observation_weights(self) -> Floats:
        """The IPCW, which is 0 where the outcome is unknown; all 1 if every outcome is known."""
        return np.ones(len(self.cohort)) if self.ipcw is None else self.ipcw
