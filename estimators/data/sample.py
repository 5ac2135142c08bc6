"""A cohort that is ready to be fitted."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..core.arrays import Flags, Floats
from .basis import Basis, build_basis
from .cohort import Cohort, StageData

_MANY_CELLS = 10**7


class Standardised:
    """A cohort with each stage's standardised columns, which are made once because every step asks for them."""

    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort
        self._bases: dict[int, tuple[Basis, Basis]] = {}

    def with_fitted(self, cohort: Cohort) -> Self:
        """The same patients, once their cohort carries what is fitted once and held fixed in folds and resamples."""
        other = type(self)(cohort)
        if not any(stage.has_flexible_baseline for stage in cohort.stages):
            other._bases = self._bases
        else:
            self.free_memory()
        return other

    def free_memory(self) -> None:
        """Let go of a large cohort's bases, while no step needs them. They are made again at the next need."""
        if self.cohort.cells > _MANY_CELLS:
            self._bases.clear()

    def bases(self, index: int, reached: StageData, known: Flags) -> tuple[Basis, Basis]:
        """The bases of a stage's outcome model and of its propensity model, given the rows that reached it.

        A column must vary among those whose outcome is `known`, or its coefficient would rest on nobody.
        """
        bases = self._bases.get(index)
        if bases is None:
            basis = build_basis(reached.covariates, len(reached.forced), np.where(known, reached.arm, -1))
            bases = self._bases[index] = basis, _propensity_basis(reached, basis)
        return bases


def _propensity_basis(stage: StageData, of_outcome: Basis) -> Basis:
    """Where the outcome model only adds columns to the propensity's, the two share their memory."""
    own_terms = stage.propensity_covariates
    if own_terms is None:
        return of_outcome
    are_leading = own_terms.matrix is stage.covariates.matrix and own_terms.all_names == stage.covariates.names
    shared = of_outcome.of_leading(len(own_terms.names)) if are_leading else None
    return shared or build_basis(own_terms)


@dataclass(frozen=True)
class Sample:
    """The whole cohort, a training set or a resample, with its weights for missing outcomes.

    `nuisance.censoring.weighted_sample` makes one.
    """

    standardised: Standardised
    ipcw: Floats | None  # inverse probability of censoring or missingness weights; None if every outcome is known
    continuing: Floats | None = None  # (stages, rows): the weights for dropout on the way to each stage

    @property
    def cohort(self) -> Cohort:
        return self.standardised.cohort

    def ipcw_at(self, index: int) -> Floats | None:
        """The IPCW, times the weights for dropout after a stage."""
        if self.ipcw is None or self.continuing is None:
            return self.ipcw
        return self.ipcw * self.continuing[index + 1 :].prod(axis=0)

    def outcome_weights(self, index: int) -> Floats:
        """What each outcome counts for, seen from a stage: 0 if it is unknown, and 1 on average in like patients."""
        weights = np.ones(len(self.cohort))
        for factor in (self.ipcw_at(index), self.cohort.outcome.follow_up_weights):
            if factor is not None:
                weights *= factor
        return weights

    @property
    def observation_weights(self) -> Floats:
        """Those weights at the first stage; all 1 if every outcome is known and none is a rate."""
        return self.outcome_weights(0)
