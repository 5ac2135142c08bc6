"""The one value estimator: doubly robust scores of a policy, from models that never saw the patient.

Outside each fold the whole rule, the propensity and an outcome model Q are refitted. Inside it, a patient's
score for arm a is Q_a + 1{A = a} (Y - Q_a) / P(a | x), and a policy's value is the mean score of its arms.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats, Ints
from .cohort import Cohort, StageData
from .decision import Decision
from .errors import DataError, counted
from .families import GAUSSIAN
from .kernel import Design, Glm
from .method import Method
from .nuisance import TreatmentModel, softmax
from .overlap import LEAST_PROPENSITY
from .records import Note, Result
from .regression import regress, sparse_regress, weak_ridge
from .resampling import Resampler, step_rng


@dataclass(frozen=True)
class HeldOut(Result):
    """Every array has one column per patient."""

    rule: Floats  # the score of the rule fitted without the patient's fold
    disagreement: Floats  # the gap between the scores of the folds' rules, where they differ
    fixed: Floats  # the score of each policy that gives everybody the same arms
    fixed_arms: Ints  # those policies: (policies, stages)
    arm_scores: tuple[Floats, ...]  # per stage: the score of each arm
    choices: tuple[Ints, ...]  # per stage: the held-out rule's arm


@dataclass(frozen=True)
class CrossFit(Result):
    held_out: HeldOut | None


def cross_fit(method: Method, cohort: Cohort, count: int, seed: int) -> CrossFit:
    folds = Resampler(cohort).folds(count, step_rng(seed, "value"))
    try:
        if folds.max() + 1 < count:
            raise DataError(f"There are fewer patients or clusters than the {count} folds. Lower `folds`.")
        held_out = _held_out(method, cohort, folds, seed)
    except DataError as error:
        message = f"The rule's gain could not be estimated, because a fold could not be fitted. {error}"
        return CrossFit(None, notes=(Note("value_unavailable", message),))
    return CrossFit(held_out, notes=held_out.notes)


def _held_out(method: Method, cohort: Cohort, folds: Ints, seed: int) -> HeldOut:
    stage, rows = cohort.stages[0], np.arange(len(cohort))
    scores, choices, clipped = np.empty((len(stage.arms), len(cohort))), [], 0
    for fold in range(folds.max() + 1):
        training, test = cohort.take(rows[folds != fold]), rows[folds == fold]
        (fit,) = method.fit_stages(training, seed)
        choices.append(cohort.choose(fit.refit.score.effects(stage.modifiers)))
        decision, held = Decision(training), stage.take(test)
        chance = predict_propensity(decision, held)[held.arm, np.arange(len(test))]
        if stage.known_propensity is None:
            clipped += int((chance < LEAST_PROPENSITY).sum())
            chance = np.maximum(chance, LEAST_PROPENSITY)
        expected = predict_outcomes(decision, held)
        received = held.arm == np.arange(len(stage.arms))[:, None]
        scores[:, test] = expected + received * (cohort.y[test] - expected) / chance
    choices = np.array(choices)
    own = choices[folds, rows]
    message = (
        f"In the value, {counted(clipped, 'row')} with a propensity under {LEAST_PROPENSITY:.0%} for the arm "
        f"received had it raised to {LEAST_PROPENSITY:.0%}."
    )
    return HeldOut(
        rule=scores[own, rows],
        disagreement=scores[choices.max(axis=0), rows] - scores[choices.min(axis=0), rows],
        fixed=scores,
        fixed_arms=np.arange(len(stage.arms))[:, None],
        arm_scores=(scores,),
        choices=(own,),
        notes=(Note("propensity_clipped", message),) if clipped else (),
    )


def predict_propensity(training: Decision, new: StageData) -> Floats:
    if new.known_propensity is not None:
        return new.known_propensity
    model = TreatmentModel.of(training)
    z = model.basis.apply((new.propensity_covariates or new.covariates).values)
    return softmax(model.logits(model.fit(), z))


def predict_outcomes(training: Decision, new: StageData) -> Floats:
    """The expected outcome under each arm: shape (arms, rows)."""
    glm = Glm(training.family, training.design, training.y, np.ones(training.n))
    if training.wide:
        coef = sparse_regress(glm, training.source == 0, 2.0, training.n // 8)
    else:
        ridge = None if glm.family is GAUSSIAN else weak_ridge(glm, training.contrast)
        coef = regress(glm, training.contrast, ridge=ridge).coef
    design = Design(training.basis.apply(new.covariates.values), new.arm, glm.design.source, glm.design.multiplier)
    # An outlying covariate must not make a prediction that no patient's outcome came near.
    return np.clip(glm.family.mean(design.predict_each(coef)), training.y.min(), training.y.max())
