"""The propensity and outcome models behind a rule's value, fitted without one fold and applied to it."""

from typing import Any

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from ..data.cohort import Cohort, StageData
from ..data.resampling import fold_maker
from ..data.stage_design import StageDesign
from ..numerics.families import GAUSSIAN, POISSON
from ..numerics.glm import regress, sparse_regress, weak_ridge
from ..numerics.kernel import Design, Glm
from .learners import learn
from .overlap import LEAST_PROPENSITY
from .propensity import TreatmentModel, softmax


class FoldModels:
    def __init__(self, cohort: Cohort, held: Flags, seed: int, learner: Any) -> None:
        self.cohort, self.seed, self.learner = cohort, seed, learner
        self.train, self.test = np.flatnonzero(~held), np.flatnonzero(held)
        self.training = cohort.take(self.train)
        self._outcomes: dict[tuple[int, bytes], Floats] = {}

    def propensities(self) -> tuple[Floats, int]:
        """Per stage, each held-out row's chance of the arm that it received; and how many had it raised."""
        propensities, clipped = [], 0
        for index, stage in enumerate(stage.take(self.test) for stage in self.cohort.stages):
            propensity = self._propensity(StageDesign(self.training, index), stage)[
                stage.arm, np.arange(len(self.test))
            ]
            if stage.known_propensity is None:
                clipped += int(np.sum((propensity < LEAST_PROPENSITY) & (stage.reached is None or stage.reached)))
                propensity = np.maximum(propensity, LEAST_PROPENSITY)
            propensities.append(propensity)
        return np.array(propensities), clipped

    def q_functions(self, policy: Ints) -> tuple[Floats, ...]:
        """Per stage, each arm's expected outcome in the fold, if later stages follow a policy: (stages, all rows)."""
        cohort, y, rows, expected = self.cohort, self.cohort.y, np.arange(len(self.cohort)), []
        for index, stage in reversed(list(enumerate(cohort.stages))):
            key = index, policy[index + 1 :].astype(np.uint16).tobytes()  # policies that end alike share models
            if key not in self._outcomes:  # a later stage also predicts for the rows that earlier ones train on
                new = stage if index else stage.take(self.test)
                self._outcomes[key] = self._outcome(StageDesign(self.training, index, y[self.train]), new)
            means = self._outcomes[key]
            expected.insert(0, means[:, self.test] if index else means)
            if index:
                link = cohort.family.link(means)
                moved = cohort.family.shift(y, link[policy[index], rows] - link[stage.arm, rows])
                y = moved if stage.reached is None else np.where(stage.reached, moved, y)
        return tuple(expected)

    def _propensity(self, training: StageDesign, new: StageData) -> Floats:
        if new.known_propensity is not None:
            return new.known_propensity
        model = TreatmentModel.of(training, fold_maker(training.cohort, self.seed))
        return softmax(model.predict(model.basis.apply(new.propensity_covariates or new.covariates)))

    def _outcome(self, training: StageDesign, new: StageData) -> Floats:
        """The expected outcome under each arm: shape (arms, rows)."""
        glm = Glm(training.family, training.design, training.y, training.outcome_weight)
        z = training.basis.apply(new.covariates)
        if self.learner != "linear" and training.q > 1:
            folds = fold_maker(training.cohort, self.seed)("outcome")
            weights = (glm.weights * arm for arm in training.received)
            links = np.array([learn(self.learner, glm.family, glm.design.z, glm.y, own, folds)(z) for own in weights])
        else:
            if training.wide:
                coef = sparse_regress(glm, training.source == 0, 2.0, training.n // 8)
            else:
                ridge = None if glm.family is GAUSSIAN else weak_ridge(glm, training.contrast)
                coef = regress(glm, training.contrast, ridge=ridge).coef
            links = Design(z, new.arm, glm.design.source, glm.design.multiplier).predict_each(coef)
        means = glm.family.mean(links)
        # An outlying covariate must not make a count explode beyond any that was seen.
        return np.clip(means, 1e-12 * training.y.max(), training.y.max()) if glm.family is POISSON else means
