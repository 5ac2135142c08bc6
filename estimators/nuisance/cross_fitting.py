"""The propensity and outcome models of one fold: fitted without its patients, and applied to them."""

from functools import cached_property

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from ..data.cohort import Cohort, StageData
from ..data.stage_design import StageDesign
from ..spec.specification import LearnerChoice
from .censoring import weighted_sample
from .outcome import expected_outcomes
from .propensity import Nuisance, TreatmentModel, as_divisor, least_propensity


class FoldNuisances:
    """Fits on `training`, which is everybody else, and predicts for the rows `held_out`."""

    def __init__(self, cohort: Cohort, held_out: Flags, outcome_learner: LearnerChoice, seed: int) -> None:
        self.cohort = cohort
        self.held_out = np.flatnonzero(held_out)
        self._training_rows = np.flatnonzero(~held_out)
        self.training = weighted_sample(cohort.take(self._training_rows))
        self._outcome_learner = outcome_learner
        self._seed = seed
        self._predictions: dict[tuple[int, bytes], Floats] = {}

    @cached_property
    def parametric(self) -> list[Nuisance | None]:
        """Each stage's propensity model, if it is a regression: the fold's rule can then use the same fit."""
        models = (self._treatment_model(index) for index in range(len(self.cohort.stages)))
        return [model.fit() if model.is_parametric else None for model in models]

    def _treatment_model(self, index: int) -> TreatmentModel:
        return TreatmentModel.of(StageDesign(self.training, index), self._seed)

    def propensities(self) -> tuple[Floats, int]:
        """Each held-out row's propensity for the arm received, (stages, rows); and how many were raised."""
        by_stage = []
        n_raised = 0
        for index, whole_stage in enumerate(self.cohort.stages):
            stage = whole_stage.take(self.held_out)
            received = stage.arm, np.arange(len(self.held_out))
            if stage.known_propensity is not None:
                by_stage.append(stage.known_propensity[received])
                continue
            propensity = self._treatment_model(index).propensity_of_others(stage, self.parametric[index])[received]
            low = propensity < least_propensity(stage)
            n_raised += int(np.sum(low if stage.reached is None else low & stage.reached))
            by_stage.append(as_divisor(propensity, stage))
        return np.array(by_stage), n_raised

    def q_functions(self, policy: Ints) -> tuple[Floats, ...]:
        """Per stage, each held-out row's expected outcome under each arm, if the later stages follow a policy.

        This is iterated regression, from the last stage back. `policy` gives everybody's arm: shape (stages, rows).
        """
        outcome = self.cohort.outcome
        y = outcome.y
        everybody = np.arange(len(self.cohort))
        later = []
        for index in range(len(self.cohort.stages) - 1, 0, -1):
            stage = self.cohort.stages[index]
            expected = self._expected(index, stage, y, policy)  # for everybody, as the stage before trains on it
            later.insert(0, expected[:, self.held_out])
            link = outcome.family.link(expected)
            under_policy = outcome.pseudo_outcome(y, link[policy[index], everybody] - link[stage.arm, everybody])
            y = under_policy if stage.reached is None else np.where(stage.reached, under_policy, y)
        return self._expected(0, self.cohort.stages[0].take(self.held_out), y, policy), *later

    def _expected(self, index: int, new: StageData, y: Floats, policy: Ints) -> Floats:
        key = index, policy[index + 1 :].astype(np.uint16).tobytes()  # policies that end alike share their models
        if key not in self._predictions:
            training = StageDesign(self.training, index, y[self._training_rows])
            self._predictions[key] = expected_outcomes(training, new, self._outcome_learner, self._seed)
        return self._predictions[key]
