"""A history beside its nuisances: the whole cohort, a training set or a resample."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..core.arrays import Floats, Ints
from .basis import Basis, build_basis
from .cohort import Cohort
from .covariates import Covariates
from .learned import Nuisances, PeriodNuisances
from .sampling import Sampling

_MANY_CELLS = 10**7


@dataclass(frozen=True)
class Sample:
    """What every model is fitted to, and every policy valued on."""

    cohort: Cohort
    nuisances: Nuisances
    # Each period's standardised columns, which are made once because every step asks for them.
    _bases: dict[int, tuple[Basis, Basis]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, cohort: Cohort) -> "Sample":
        """A history of which nothing has been fitted yet."""
        return cls(cohort, Nuisances(periods=(PeriodNuisances(),) * len(cohort.stages)))

    def with_nuisances(self, nuisances: Nuisances) -> "Sample":
        """The same patients beside other nuisances."""
        other = Sample(self.cohort, nuisances)
        if self.has_flexible_baseline or other.has_flexible_baseline:
            self.free_memory()
        else:
            object.__setattr__(other, "_bases", self._bases)
        return other

    def take(self, patients: Ints, cluster: Ints | None = None) -> "Sample":
        """Some patients, with their nuisances as they are. `cluster` numbers the units of a resample afresh."""
        rows = [self.cohort.rows_of(index, patients)[0] for index in range(len(self.cohort.stages))]
        return Sample(self.cohort.take(patients, cluster), self.nuisances.take(patients, rows))

    @property
    def y(self) -> Floats:
        """What a policy's value is the mean of: the outcome or, for a censored time, its pseudo-outcome."""
        return self.cohort.outcome.y if self.nuisances.pseudo_outcome is None else self.nuisances.pseudo_outcome

    @property
    def sampling(self) -> Sampling:
        """The history's sampling, whose weights also stand for those who had an event before they could enter."""
        sampling, entry_weights = self.cohort.sampling, self.nuisances.entry_weights
        return sampling if entry_weights is None else sampling.weighted_by(entry_weights)

    def outcome_weights(self, index: int = 0) -> Floats:
        """What each outcome counts for, seen from a period: 0 if it is unknown, and 1 on average in like patients."""
        weights = np.ones(len(self.cohort))
        for factor in (self.nuisances.observation.seen_from(index), self.nuisances.follow_up_weights):
            if factor is not None:
                weights *= factor
        return weights

    @property
    def is_averaged(self) -> bool:
        """Whether some period's effects are to be averaged over confounders that change them."""
        return any(period.cohort_weights is not None for period in self.nuisances.periods)

    @property
    def has_flexible_baseline(self) -> bool:
        """Whether a stack's prediction is a column of some period's treatment-free model."""
        return any(self.has_prediction(index) for index in range(len(self.cohort.stages)))

    def has_prediction(self, index: int) -> bool:
        """Whether a stack's prediction is a column of one period's treatment-free model."""
        is_wanted = self.nuisances.in_baseline and bool(self.cohort.stages[index].covariates.names)
        return is_wanted and self.nuisances.periods[index].links is not None

    def with_prediction(self, index: int, covariates: Covariates) -> Covariates:
        """Covariates of a period's rows, as the treatment-free model takes them."""
        links = self.nuisances.periods[index].links
        if links is None or not self.has_prediction(index):
            return covariates
        # The mean over the arms is the same whichever is the reference, and no effect of treatment is left in it.
        return replace(covariates, predictions=links.mean(axis=0)[:, None])

    def bases(self, index: int) -> tuple[Basis, Basis]:
        """The standardised columns of a period's outcome model, and those of its propensity model."""
        bases = self._bases.get(index)
        if bases is None:
            stage = self.cohort.stages[index]
            covariates = self.with_prediction(index, stage.covariates)
            # A column must vary among those whose outcome is known, or its coefficient would rest on nobody.
            arm = np.where(self.cohort.outcome.known[stage.patient], stage.arm, -1)
            basis = build_basis(covariates, len(stage.forced), arm)
            own_terms = stage.propensity_covariates or stage.covariates
            bases = self._bases[index] = basis, _propensity_basis(own_terms, covariates, basis)
        return bases

    def free_memory(self) -> None:
        """Let go of a large cohort's bases, while no step needs them. They are made again at the next need."""
        if self.cohort.cells > _MANY_CELLS:
            self._bases.clear()


def _propensity_basis(terms: Covariates, outcome_terms: Covariates, of_outcome: Basis) -> Basis:
    """Where the outcome model only adds columns to the propensity's, the two share their memory."""
    if terms is outcome_terms:
        return of_outcome
    are_leading = terms.matrix is outcome_terms.matrix and terms.all_names == outcome_terms.names
    shared = of_outcome.of_leading(len(terms.names)) if are_leading else None
    return shared or build_basis(terms)
