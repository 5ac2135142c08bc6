"""How many patients a stage's figures rest on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Floats, Ints
from ...data.stage_design import StageDesign
from ...numerics.lattice import Lattice
from ...outcomes import SurvivalOutcome

FEWEST_EVENTS = 64  # counted, as fewer would round a main result by more than a quarter of its standard error
_PATIENTS_PER_CHUNK = 4096


@dataclass(frozen=True)
class StagePatients:
    """The patients who reached a stage. Each counts once, whatever their visits and imputed copies."""

    design: StageDesign

    @cached_property
    def rows(self) -> Ints:
        """The rows of the first imputed copy, with each patient's together."""
        rows = np.flatnonzero(self.design.sampling.each_imputation()[0])
        visits = self.design.sampling.visits
        return rows if visits is None else rows[visits.patient[rows].argsort(kind="stable")]

    @cached_property
    def patient(self) -> Ints:
        """Whose each of those is, counted from 0."""
        visits = self.design.sampling.visits
        if visits is None:
            return np.arange(len(self.rows))
        return np.unique(visits.patient[self.rows], return_inverse=True)[1]

    def __len__(self) -> int:
        return int(self.patient[-1]) + 1

    def differing(self, values: np.ndarray) -> Ints:
        """In each arm, how many patients' value is not its median. If they are few, its mean is their own values."""
        values, arm = values[self.rows], self.design.arm[self.rows]
        medians = np.array([np.quantile(values[arm == k], 0.5, method="lower") for k in range(self.design.n_arms)])
        differs = values != medians[arm]
        return np.array(
            [np.count_nonzero(np.bincount(self.patient[differs & (arm == k)])) for k in range(len(medians))]
        )

    @cached_property
    def events(self) -> Ints:
        """In each arm, the patients with an event, or without if those are fewer. Of a measurement, nearly all."""
        outcome = self.design.outcome
        if isinstance(outcome, SurvivalOutcome):
            return self.differing(1.0 * (outcome.events & outcome.survival.by_horizon))
        return self.differing(outcome.y)

    @property
    def informative(self) -> int:
        """How many patients an estimate of the outcome rests on."""
        return min(len(self), max(int(self.events.sum()), FEWEST_EVENTS))

    def lattice(self, columns_of: Callable[[Floats, Ints], Floats]) -> Lattice:
        """That of a design, which is given as a function of some rows' covariates and arms."""
        starts = self.patient.searchsorted(np.arange(_PATIENTS_PER_CHUNK, len(self), _PATIENTS_PER_CHUNK))

        def chunks() -> Iterator[tuple[Floats, Ints]]:
            for rows, patient in zip(np.split(self.rows, starts), np.split(self.patient, starts), strict=True):
                covariates = self.design.data.covariates.take(rows).values
                yield columns_of(covariates, self.design.arm[rows]), patient - patient[0]

        return Lattice.of(chunks)
