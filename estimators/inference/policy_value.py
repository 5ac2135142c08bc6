"""The value of a policy, by cross-fitted augmented inverse-probability weighting (AIPW).

Outside each fold the whole rule, the propensity and an outcome model Q are refitted. Inside it, a patient's AIPW score
for arm a is Q_a + 1{A = a} w (Y - Q_a) / P(a | x), and a policy's value is the mean score of the arms that it gives.
With several stages the score of the later stages takes the place of Y, from the last stage back.

The weights w for missing outcomes (IPCW) are the whole cohort's, which are cross-fitted only if a stack gave them.
For survival, Y is the pseudo-outcome and Q the event model's prediction.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Flags, Floats, Ints, indicators
from ..core.errors import DataError
from ..core.notes import Note, Result
from ..core.steps import Record
from ..data.cohort import Cohort, StageData
from ..data.resampling import FoldMaker
from ..data.sample import Sample
from ..data.sampling import Sampling
from ..methods.fitting import fit_sample, prognosis_of
from ..methods.method import Method
from ..methods.prognosis import Prognosis
from ..nuisance.cross_fitting import FoldNuisances
from ..nuisance.propensity import LEAST_PROPENSITY
from ..rules.blip import Blip
from ..rules.choice import best_other_arms, comparable, where_supported
from ..spec.specification import LearnerChoice

_MOST_FIXED_POLICIES = 64
_HANDFUL = 5  # patients


@dataclass(frozen=True)
class Absolute(Record):
    """What the first stage's models of expected outcomes say of patients that they were not fitted on."""

    reference: Floats  # the expected outcome on the reference arm
    benefit: Floats  # of the best other arm; NaN where none can be compared with the reference
    by_modifiers: Floats  # the same given the modifiers alone, as a cost or a capacity goes by


@dataclass(frozen=True, kw_only=True)
class Fold(Record):
    """What was fitted without one fold. Every array but `rule` covers only that fold's rows."""

    rows: Ints
    rule: Ints  # the fold's rule's arm for everybody: (stages, all rows)
    blip: Blip | None  # at the first stage; None if the rule was not fitted here
    benefit: Floats  # at the first stage, of the best arm other than the reference
    best_other_arm: Ints
    absolute: Absolute | None  # None if those models could not be fitted
    propensities: Floats  # of the arm received: (stages, rows)
    expected: tuple[Floats, ...]  # per stage: each arm's expected outcome, if later stages follow the rule
    fixed: Floats  # the AIPW scores of the policies that give everybody the same arms
    n_raised: int  # propensities that were raised to the least allowed


@dataclass(frozen=True)
class Folds(Result):
    """Some of the folds; none, and a warning, if one could not be fitted."""

    fitted: tuple[Fold, ...]


@dataclass(frozen=True, kw_only=True)
class HeldOut(Record):
    """AIPW scores, and what each patient's held-out rule said. The last axis of every array is the patients."""

    rule: Floats  # the score of the rule that was fitted without the patient's fold
    disagreement: Floats  # the gap between the scores of the folds' rules, where they differ
    fixed: Floats  # the score of each policy that gives everybody the same arms
    fixed_arms: Ints  # those policies: (policies, stages)
    observed: Floats  # the score of observed practice
    arm_scores: tuple[Floats, ...]  # per stage, for those who reached it: the score of each arm
    expected: tuple[Floats, ...]  # likewise: the outcome model's part of those scores
    choices: tuple[Ints, ...]  # per stage, for those who reached it: the held-out rule's arm
    benefit: Floats  # at the first stage: the predicted benefit of the best arm other than the reference
    best_other_arm: Ints
    fold: Ints
    blips: tuple[Blip, ...]  # at the first stage, of each fold's rule; none if the rule was not fitted here
    absolute: Absolute | None
    propensity: Floats  # at the first stage: of the arm received
    capacity: float | None  # the share who can leave the reference arm
    cost: float  # of leaving it, in the outcome's units

    def benefit_scores(self, direction: int) -> Floats:
        """The scores of the real benefit from `best_other_arm`, on the outcome's scale."""
        by_arm = self.arm_scores[0]
        return direction * (by_arm[self.best_other_arm, np.arange(by_arm.shape[1])] - by_arm[0])


@dataclass(frozen=True)
class CrossFit(Result):
    """The held-out scores; None, and a warning, if a fold could not be fitted."""

    held_out: HeldOut | None


def fit_folds(
    method: Method, sample: Sample, n_folds: int, numbers: range, seed: int, outcome_learner: LearnerChoice
) -> Folds:
    """The costly part of the numbered folds, which needs no other fold's results."""
    try:
        folds = value_folds(sample.cohort, n_folds, seed)
        return Folds(tuple(_fit_fold(method, sample, folds == number, seed, outcome_learner) for number in numbers))
    except DataError as error:
        return Folds((), notes=(Note("value_unavailable", error=error.parts),))


def value_folds(cohort: Cohort, n_folds: int, seed: int) -> Ints:
    """Each row's fold."""
    folds = FoldMaker(cohort, seed)("value", n_folds)
    if folds.max() + 1 < n_folds:
        raise DataError(f"There are fewer patients or clusters than the {n_folds} folds. Lower `folds`.")
    return folds


def _fit_fold(method: Method, sample: Sample, held_out: Flags, seed: int, outcome_learner: LearnerChoice) -> Fold:
    cohort = sample.cohort
    direction = cohort.outcome.direction
    nuisances = FoldNuisances(cohort, held_out, outcome_learner, seed)
    rows = nuisances.held_out
    fits = fit_sample(method, nuisances.training, seed, nuisances.parametric)
    blips = [fit.refit.blip for fit in fits]
    rule = np.array([blip.advise(stage, direction) for blip, stage in zip(blips, cohort.stages, strict=True)])
    patients = cohort.stages[0].take(rows)
    best_other_arm, benefit = blips[0].best_other_arm(patients, direction)
    return scored_fold(
        sample,
        nuisances,
        rule,
        blip=blips[0],
        benefit=benefit,
        best_other_arm=best_other_arm,
        absolute=_absolute(prognosis_of(method, nuisances.training, fits, 0, seed), patients),
    )


def scored_fold(
    sample: Sample,
    nuisances: FoldNuisances,
    rule: Ints,
    *,
    benefit: Floats,
    best_other_arm: Ints,
    absolute: Absolute | None,
    blip: Blip | None = None,
) -> Fold:
    """What a rule says of a fold's patients, with the nuisance models' part of their scores."""
    propensities, n_raised = nuisances.propensities()
    return Fold(
        rows=nuisances.held_out,
        rule=rule.astype(np.int16),
        blip=blip,
        benefit=benefit,
        best_other_arm=best_other_arm,
        absolute=absolute,
        propensities=propensities,
        expected=nuisances.q_functions(rule),
        fixed=fixed_policy_scores(sample, nuisances, propensities),
        n_raised=n_raised,
    )


def _absolute(prognosis: Prognosis, new: StageData) -> Absolute | None:
    try:
        models = prognosis.on_every_term, prognosis.on_modifiers
    except DataError:
        return None
    direction = prognosis.stage.outcome.direction
    blip = prognosis.refit.blip

    def predicted(rows: slice, covariates: Floats) -> list[Floats]:
        scores = blip.link_scores(covariates[:, : len(new.forced)])
        unsupported = None if new.unsupported is None else new.unsupported[:, rows]
        by_arm = (comparable(direction * model.differences(covariates, scores), unsupported) for model in models)
        benefits = [best_other_arms(each, blip.unproven)[1] for each in by_arm]
        return [models[0].expected(covariates, scores)[0], *benefits]

    return Absolute(*np.hstack([predicted(*chunk) for chunk in new.covariates.chunks()]))


def fixed_policy_scores(sample: Sample, nuisances: FoldNuisances, propensities: Floats) -> Floats:
    """A fold's AIPW scores of each policy that gives everybody the same arms, wherever those are supported."""
    scores = []
    for arms in fixed_policies(sample.cohort):
        policy = np.broadcast_to(arms[:, None], (len(arms), len(sample.cohort)))
        policy = supported_policy(policy, sample.cohort)
        scores.append(_aipw_scores(sample, nuisances.held_out, policy, propensities, nuisances.q_functions(policy))[0])
    return np.array(scores)


def supported_policy(policy: Ints, cohort: Cohort) -> Ints:
    """A policy of shape (stages, rows) as the data can value it: nobody has an arm that their like never had."""
    return np.array(
        [where_supported(arms, stage.unsupported) for arms, stage in zip(policy, cohort.stages, strict=True)]
    )


def gather_folds(chunks: Sequence[Folds], sample: Sample, method: Method) -> CrossFit:
    """Every fold's scores, in the order of the cohort's rows."""
    for chunk in chunks:
        if not chunk.fitted:
            return CrossFit(None, notes=chunk.notes)
    cohort = sample.cohort
    stages = range(len(cohort.stages))
    folds = [fold for chunk in chunks for fold in chunk.fitted]
    order = np.concatenate([fold.rows for fold in folds]).argsort()

    def in_order(by_fold: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate(list(by_fold), axis=-1)[..., order]

    scores = [_aipw_scores(sample, fold.rows, fold.rule, fold.propensities, fold.expected) for fold in folds]
    rules = np.array([fold.rule for fold in folds])
    # Any prediction will do for observed practice, as its errors are weighted.
    expected = in_order(fold.expected[0] for fold in folds)[cohort.stages[0].arm, np.arange(len(cohort))]
    absolute = None
    if all(fold.absolute for fold in folds):
        absolute = Absolute(*in_order(np.array(list(vars(fold.absolute).values())) for fold in folds))
    held_out = HeldOut(
        rule=in_order(of_rule for of_rule, _ in scores),
        disagreement=in_order(_disagreement(sample, fold, rules, method.cost(cohort)) for fold in folds),
        fixed=in_order(fold.fixed for fold in folds),
        fixed_arms=fixed_policies(cohort),
        observed=cohort.outcome.aipw_scores(cohort.outcome.y, expected, sample.observation_weights),
        arm_scores=tuple(in_order(by_arm[k] for _, by_arm in scores)[:, cohort.reaching(k)] for k in stages),
        expected=tuple(in_order(fold.expected[k] for fold in folds)[:, cohort.reaching(k)] for k in stages),
        choices=tuple(in_order(fold.rule[k, fold.rows] for fold in folds)[cohort.reaching(k)] for k in stages),
        benefit=in_order(fold.benefit for fold in folds),
        best_other_arm=in_order(fold.best_other_arm for fold in folds),
        fold=in_order(np.full(len(fold.rows), number, np.int16) for number, fold in enumerate(folds)),
        blips=tuple(fold.blip for fold in folds if fold.blip),
        propensity=in_order(fold.propensities[0] for fold in folds),
        absolute=absolute,
        capacity=method.options.capacity,
        cost=method.cost(cohort),
    )
    notes = []
    n_raised = sum(fold.n_raised for fold in folds)
    if n_raised:
        rows = cohort.sampling.counted(n_raised)
        notes.append(Note("propensity_clipped", cause="value", rows=rows, bound=LEAST_PROPENSITY))
    if _rests_on_few(held_out, cohort.sampling):
        notes.append(Note("unstable_value"))
    return CrossFit(held_out, notes=tuple(notes))


def _aipw_scores(
    sample: Sample, rows: Ints, policy: Ints, propensities: Floats, expected: Sequence[Floats]
) -> tuple[Floats, list[Floats]]:
    """Some rows' scores under a policy; and per stage, the score of each arm if the policy is followed afterwards."""
    outcome = sample.cohort.outcome.take(rows)
    scores = outcome.y
    ipcw = sample.outcome_weights(len(expected) - 1)[rows]
    by_stage = []
    for index, stage in reversed(list(enumerate(sample.cohort.stages))):
        weights = indicators(stage.arm[rows], len(stage.arms)) * ipcw / propensities[index]
        by_arm = outcome.aipw_scores(scores, expected[index], weights)
        by_stage.insert(0, by_arm)
        reached = True if stage.reached is None else stage.reached[rows]
        scores = np.where(reached, by_arm[policy[index, rows], np.arange(len(rows))], scores)
        # An unknown outcome has now been filled in for those who got this far, who stand for those lost on the way.
        ipcw = np.where(reached, 1.0 if sample.continuing is None else sample.continuing[index, rows], ipcw)
    return scores, by_stage


def _disagreement(sample: Sample, fold: Fold, rules: Ints, cost: float) -> Floats:
    """In one fold's rows, the gap in score between the folds' rules that differ most. It is 0 where all agree."""
    scores = np.array([_aipw_scores(sample, fold.rows, rule, fold.propensities, fold.expected)[0] for rule in rules])
    scores -= sample.cohort.outcome.direction * cost * (rules[:, 0, fold.rows] > 0)
    n_arms = [len(stage.arms) for stage in sample.cohort.stages]
    sequence = np.ravel_multi_index(tuple(rules[:, :, fold.rows].swapaxes(0, 1)), n_arms)  # numbers each rule's arms
    columns = np.arange(len(fold.rows))
    return scores[sequence.argmax(axis=0), columns] - scores[sequence.argmin(axis=0), columns]


def _rests_on_few(held_out: HeldOut, sampling: Sampling) -> bool:
    """Whether a handful of rows among many supply over half the variance of some policy's value."""
    few = _HANDFUL * sampling.n_imputations
    if sampling.n_rows < 20 * few:
        return False
    scores = np.vstack([held_out.rule, held_out.fixed])
    squares = (sampling.weights * (scores - scores.mean(axis=1, keepdims=True))) ** 2
    largest = np.partition(squares, -few)[:, -few:]
    return bool((2 * largest.sum(axis=1) > squares.sum(axis=1)).any())


def fixed_policies(cohort: Cohort) -> Ints:
    """Every sequence of arms; if those are too many, the ones that stay with one arm throughout."""
    n_arms = [len(stage.arms) for stage in cohort.stages]
    if math.prod(n_arms) <= _MOST_FIXED_POLICIES:
        return np.array(list(np.ndindex(*n_arms)))
    return np.minimum(np.arange(max(n_arms))[:, None], np.array(n_arms) - 1)
