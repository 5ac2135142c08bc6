"""The one value estimator: doubly robust scores of a policy, from models that never saw the patient.

Outside each fold the whole rule, the propensity and an outcome model Q are refitted. Inside it, a patient's
score for arm a is Q_a + 1{A = a} (Y - Q_a) / P(a | x), and a policy's value is the mean score of its arms.
With several stages the score of the later stages takes the place of Y, from the last stage back.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import Flags, Floats, Ints, indicators
from .cohort import Cohort, StageData
from .decision import Decision
from .errors import DataError, counted
from .families import GAUSSIAN, POISSON
from .kernel import Design, Glm
from .learners import learn
from .method import Method
from .nuisance import TreatmentModel, softmax
from .overlap import LEAST_PROPENSITY
from .records import Note, Result
from .regression import regress, sparse_regress, weak_ridge
from .resampling import Resampler, fold_maker, step_rng

_MOST_FIXED_POLICIES = 64


@dataclass(frozen=True)
class HeldOut(Result):
    """Every array has one column per patient."""

    rule: Floats  # the score of the rule fitted without the patient's fold
    disagreement: Floats  # the gap between the scores of the folds' rules, where they differ
    fixed: Floats  # the score of each policy that gives everybody the same arms
    fixed_arms: Ints  # those policies: (policies, stages)
    arm_scores: tuple[Floats, ...]  # per stage, for those who reached it: the score of each arm
    choices: tuple[Ints, ...]  # per stage: the held-out rule's arm
    observed: Floats  # the score of observed practice
    benefit: Floats  # at the first stage: the held-out benefit of the best arm other than the reference
    rival: Ints  # that arm
    capacity: float | None  # the share who can leave the reference arm


@dataclass(frozen=True)
class CrossFit(Result):
    held_out: HeldOut | None


def cross_fit(method: Method, cohort: Cohort, count: int, seed: int, learner: Any = "linear") -> CrossFit:
    folds = Resampler(cohort).folds(count, step_rng(seed, "value"))
    try:
        if len(np.unique(folds)) < count:
            raise DataError(f"There are fewer patients or clusters than the {count} folds. Lower `folds`.")
        held_out = _held_out(method, cohort, folds, seed, learner)
    except DataError as error:
        message = f"The rule's gain could not be estimated, because a fold could not be fitted. {error}"
        return CrossFit(None, notes=(Note("value_unavailable", message),))
    return CrossFit(held_out, notes=held_out.notes)


def _held_out(method: Method, cohort: Cohort, folds: Ints, seed: int, learner: Any) -> HeldOut:
    rows, count = np.arange(len(cohort)), folds.max() + 1
    rules, benefit, rival, observed = [], np.empty(len(rows)), np.empty(len(rows), int), cohort.y.copy()
    for fold in range(count):
        fits = method.fit_cohort(cohort.take(rows[folds != fold]), seed)
        pairs = zip(fits, cohort.stages, strict=True)
        rules.append([fit.refit.score.choose(stage.modifiers, cohort.direction) for fit, stage in pairs])
        benefit[folds == fold] = fits[0].refit.score.benefit(
            cohort.stages[0].modifiers[folds == fold], cohort.direction
        )
        rival[folds == fold] = replace(fits[0].refit.score, cutoff=-np.inf).choose(
            cohort.stages[0].modifiers[folds == fold], cohort.direction
        )
    rules = np.array(rules)  # (folds, stages, rows)
    fixed_arms = _fixed_policies(cohort)

    own, disagreement, fixed = np.empty(len(rows)), np.empty(len(rows)), np.empty((len(fixed_arms), len(rows)))
    arm_scores, clipped = [np.zeros((len(stage.arms), len(rows))) for stage in cohort.stages], 0
    for fold in range(count):
        test = rows[folds == fold]
        scorer = _Scorer(cohort, folds == fold, seed, learner)
        backwards = scorer.look_back(rules[fold])
        own[test], by_arm = scorer.score(rules[fold], backwards)
        for whole, part in zip(arm_scores, by_arm, strict=True):
            whole[:, test] = part[:, test]
        expected = backwards[0][cohort.stages[0].arm[test], test]  # any prediction will do, as its errors are weighted
        observed[test] += (cohort.followed[test] - 1) * (cohort.y[test] - expected)
        each_rule = np.array([scorer.score(rule, backwards)[0] for rule in rules])
        order = np.ravel_multi_index(tuple(rules[:, :, test].swapaxes(0, 1)), [len(s.arms) for s in cohort.stages])
        columns = np.arange(len(test))
        disagreement[test] = each_rule[order.argmax(axis=0), columns] - each_rule[order.argmin(axis=0), columns]
        for scores, arms in zip(fixed, fixed_arms, strict=True):
            policy = np.broadcast_to(arms[:, None], rules.shape[1:])
            scores[test] = scorer.score(policy, scorer.look_back(policy))[0]
        clipped += scorer.clipped
    message = (
        f"In the value, {counted(-(-clipped // cohort.copies), 'row')} with a propensity under "
        f"{LEAST_PROPENSITY:.0%} for the arm received had it raised to {LEAST_PROPENSITY:.0%}."
    )
    facing = [cohort.facing(index) for index in range(len(cohort.stages))]
    return HeldOut(
        rule=own,
        disagreement=disagreement,
        fixed=fixed,
        fixed_arms=fixed_arms,
        arm_scores=tuple(scores[:, reached] for scores, reached in zip(arm_scores, facing, strict=True)),
        choices=tuple(rules[folds[reached], index, reached] for index, reached in enumerate(facing)),
        observed=observed,
        benefit=benefit,
        rival=rival,
        capacity=method.capacity,
        notes=(Note("propensity_clipped", message),) if clipped else (),
    )


def _fixed_policies(cohort: Cohort) -> Ints:
    """Every sequence of arms; if those are too many, the ones that stay with one arm throughout."""
    sizes = [len(stage.arms) for stage in cohort.stages]
    if math.prod(sizes) <= _MOST_FIXED_POLICIES:
        return np.array(list(np.ndindex(*sizes)))
    return np.minimum(np.arange(max(sizes))[:, None], np.array(sizes) - 1)


class _Scorer:
    """Scores one fold's patients with models fitted to the other folds. A policy is an arm per stage and row."""

    def __init__(self, cohort: Cohort, held: Flags, seed: int, learner: Any) -> None:
        self.seed, self.learner = seed, learner
        self.cohort, self.train, self.test = cohort, np.flatnonzero(~held), np.flatnonzero(held)
        self.training, self.rows = cohort.take(self.train), np.arange(len(cohort))
        self.outcomes: dict[tuple[int, bytes], Floats] = {}
        self.chances, self.clipped = [], 0
        for index, stage in enumerate(cohort.stages):
            chance = predict_propensity(Decision(self.training, index), stage, seed)[stage.arm, self.rows]
            if stage.known_propensity is None:
                self.clipped += int((held & (chance < LEAST_PROPENSITY))[cohort.facing(index)].sum())
                chance = np.maximum(chance, LEAST_PROPENSITY)
            self.chances.append(chance)

    def look_back(self, policy: Ints) -> list[Floats]:
        """Per stage, the expected outcome of each arm if the later stages follow the policy."""
        cohort, y, expected = self.cohort, self.cohort.y, []
        for index, stage in reversed(list(enumerate(cohort.stages))):
            key = index, policy[index + 1 :].astype(np.uint16).tobytes()  # policies that end alike share models
            if key not in self.outcomes:
                self.outcomes[key] = predict_outcomes(
                    Decision(self.training, index, y[self.train]), stage, self.learner, self.seed
                )
            expected.insert(0, means := self.outcomes[key])
            if index:
                link = cohort.family.link(means)
                moved = cohort.family.shift(y, link[policy[index], self.rows] - link[stage.arm, self.rows])
                y = moved if stage.reached is None else np.where(stage.reached, moved, y)
        return expected

    def score(self, policy: Ints, expected: list[Floats]) -> tuple[Floats, list[Floats]]:
        """The held-out rows' scores, and per stage the score of each arm followed by the policy."""
        score, by_arm, followed = self.cohort.y, [], self.cohort.followed
        for index, stage in reversed(list(enumerate(self.cohort.stages))):
            received = indicators(stage.arm, len(stage.arms))
            by_arm.insert(0, expected[index] + received * followed * (score - expected[index]) / self.chances[index])
            chosen = by_arm[0][policy[index], self.rows]
            score = chosen if stage.reached is None else np.where(stage.reached, chosen, score)
            # An unknown outcome has now been filled in, for those who reached this stage.
            followed = 1.0 if stage.reached is None else np.where(stage.reached, 1.0, followed)
        return score[self.test], by_arm


def predict_propensity(training: Decision, new: StageData, seed: int) -> Floats:
    if new.known_propensity is not None:
        return new.known_propensity
    model = TreatmentModel.of(training, fold_maker(training.cohort, seed))
    z = model.basis.apply((new.propensity_covariates or new.covariates).values)
    return softmax(model.predict(z))


def predict_outcomes(training: Decision, new: StageData, learner: Any, seed: int) -> Floats:
    """The expected outcome under each arm: shape (arms, rows)."""
    glm, z = (
        Glm(training.family, training.design, training.y, training.outcome_weight),
        training.basis.apply(new.covariates.values),
    )
    if learner != "linear" and training.q > 1:
        folds = fold_maker(training.cohort, seed)("outcome")
        arms = (learn(learner, glm.family, glm.design.z, glm.y, glm.weights * arm, folds) for arm in training.received)
        links = np.array([predict(z) for predict in arms])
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
