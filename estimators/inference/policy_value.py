"""The one value estimator: doubly robust scores of a policy, from models that never saw the patient.

Outside each fold the whole rule, the propensity and an outcome model Q are refitted. Inside it, a patient's
score for arm a is Q_a + 1{A = a} (Y - Q_a) / P(a | x), and a policy's value is the mean score of its arms.
With several stages the score of the later stages takes the place of Y, from the last stage back.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arrays import Floats, Ints, indicators
from ..core.counts import counted
from ..core.errors import DataError
from ..core.notes import Note, Result
from ..core.records import Record
from ..data.cohort import Cohort
from ..data.resampling import Resampler, step_rng
from ..methods.method import Method
from ..nuisance.outcome import FoldModels
from ..nuisance.overlap import LEAST_PROPENSITY

_MOST_FIXED_POLICIES = 64
_UNSTABLE = Note(
    "unstable_value",
    "A handful of patients supply most of the uncertainty in a policy's value, so the gain and verdict are fragile. "
    "Look for rare categories, extreme outcomes and extreme propensities.",
)


@dataclass(frozen=True)
class Fold(Record):
    """What was fitted without one fold. Every array but `rule` covers only that fold's rows."""

    rows: Ints
    rule: Ints  # the arm for everybody: (stages, rows)
    benefit: Floats
    rival: Ints
    propensities: Floats  # of the arm received: (stages, rows)
    expected: tuple[Floats, ...]  # per stage: each arm's outcome, if later stages follow the rule
    fixed: Floats
    clipped: int


@dataclass(frozen=True)
class Folds(Result):
    """Some of the folds; none, and a note, if one could not be fitted."""

    fitted: tuple[Fold, ...]


@dataclass(frozen=True)
class HeldOut(Record):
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
    return gather_folds([fit_folds(method, cohort, count, range(count), seed, learner)], cohort, method.capacity)


def fit_folds(method: Method, cohort: Cohort, count: int, numbers: range, seed: int, learner: Any) -> Folds:
    """The costly part, which needs no other fold's results."""
    folds = Resampler(cohort).folds(count, step_rng(seed, "value"))
    try:
        if folds.max() + 1 < count:
            raise DataError(f"There are fewer patients or clusters than the {count} folds. Lower `folds`.")
        return Folds(tuple(_fit_fold(method, FoldModels(cohort, folds == k, seed, learner)) for k in numbers))
    except DataError as error:
        message = f"The rule's gain could not be estimated, because a fold could not be fitted. {error}"
        return Folds((), notes=(Note("value_unavailable", message),))


def _fit_fold(method: Method, models: FoldModels) -> Fold:
    cohort, rows = models.cohort, models.test
    scores = [fit.refit.blip for fit in method.fit_cohort(models.training, models.seed)]
    rule = np.array(
        [s.choose(stage.modifiers, cohort.direction) for s, stage in zip(scores, cohort.stages, strict=True)]
    )
    propensities, clipped = models.propensities()
    fixed = []
    for arms in _fixed_policies(cohort):
        policy = np.broadcast_to(arms[:, None], rule.shape)
        fixed.append(_score(cohort, rows, policy, propensities, models.q_functions(policy))[0])
    modifiers = cohort.stages[0].modifiers[rows]
    return Fold(
        rows=rows,
        rule=rule.astype(np.int16),
        benefit=scores[0].benefit(modifiers, cohort.direction),
        rival=replace(scores[0], cutoff=-np.inf).choose(modifiers, cohort.direction),
        propensities=propensities,
        expected=models.q_functions(rule),
        fixed=np.array(fixed),
        clipped=clipped,
    )


def gather_folds(chunks: Sequence[Folds], cohort: Cohort, capacity: float | None) -> CrossFit:
    for failed in (chunk for chunk in chunks if not chunk.fitted):
        return CrossFit(None, notes=failed.notes)
    folds = [fold for chunk in chunks for fold in chunk.fitted]
    rules, order = np.array([fold.rule for fold in folds]), np.concatenate([fold.rows for fold in folds]).argsort()

    def joined(parts: Any) -> Any:
        return np.concatenate(list(parts), axis=-1)[..., order]

    def by_stage(parts: Any) -> tuple[Any, ...]:
        return tuple(joined(own)[..., cohort.facing(index)] for index, own in enumerate(zip(*parts, strict=True)))

    own, by_arm = zip(*(_score(cohort, f.rows, f.rule, f.propensities, f.expected) for f in folds), strict=True)
    # Any prediction will do for observed practice, as its errors are weighted.
    expected = joined(fold.expected[0] for fold in folds)[cohort.stages[0].arm, np.arange(len(cohort))]
    held_out = HeldOut(
        rule=joined(own),
        disagreement=joined(_disagreement(cohort, fold, rules) for fold in folds),
        fixed=joined(fold.fixed for fold in folds),
        fixed_arms=_fixed_policies(cohort),
        arm_scores=by_stage(by_arm),
        choices=by_stage(fold.rule[:, fold.rows] for fold in folds),
        observed=cohort.y + (cohort.followed - 1) * (cohort.y - expected),
        benefit=joined(fold.benefit for fold in folds),
        rival=joined(fold.rival for fold in folds),
        capacity=capacity,
    )
    clipped = sum(fold.clipped for fold in folds)
    message = (
        f"In the value, {counted(-(-clipped // cohort.copies), 'row')} with a propensity under "
        f"{LEAST_PROPENSITY:.0%} for the arm received had it raised to {LEAST_PROPENSITY:.0%}."
    )
    notes = (Note("propensity_clipped", message),) * (clipped > 0) + (_UNSTABLE,) * _rests_on_few(held_out, cohort)
    return CrossFit(held_out, notes=notes)


def _rests_on_few(held: HeldOut, cohort: Cohort) -> bool:
    """Whether five rows among many supply over half the variance of some policy's value."""
    scores, few = np.vstack([held.rule, held.fixed]), 5 * cohort.copies
    squares = (cohort.weights * (scores - scores.mean(axis=1, keepdims=True))) ** 2
    if len(cohort) < 20 * few:
        return False
    return bool((2 * np.partition(squares, -few)[:, -few:].sum(axis=1) > squares.sum(axis=1)).any())


def _disagreement(cohort: Cohort, fold: Fold, rules: Ints) -> Floats:
    scores = np.array([_score(cohort, fold.rows, rule, fold.propensities, fold.expected)[0] for rule in rules])
    order = np.ravel_multi_index(tuple(rules[:, :, fold.rows].swapaxes(0, 1)), [len(s.arms) for s in cohort.stages])
    columns = np.arange(len(fold.rows))
    return scores[order.argmax(axis=0), columns] - scores[order.argmin(axis=0), columns]


def _score(
    cohort: Cohort, rows: Ints, policy: Ints, propensities: Floats, expected: Sequence[Floats]
) -> tuple[Floats, list[Floats]]:
    """A fold's scores under a policy, and per stage the score of each arm followed by the policy."""
    score, by_arm, followed = cohort.y[rows], [], cohort.followed[rows]
    for index, stage in reversed(list(enumerate(cohort.stages))):
        received = indicators(stage.arm[rows], len(stage.arms))
        by_arm.insert(0, expected[index] + received * followed * (score - expected[index]) / propensities[index])
        chosen = by_arm[0][policy[index, rows], np.arange(len(rows))]
        reached = True if stage.reached is None else stage.reached[rows]
        # An unknown outcome has now been filled in, for those who reached this stage.
        score, followed = np.where(reached, chosen, score), np.where(reached, 1.0, followed)
    return score, by_arm


def _fixed_policies(cohort: Cohort) -> Ints:
    """Every sequence of arms; if those are too many, the ones that stay with one arm throughout."""
    sizes = [len(stage.arms) for stage in cohort.stages]
    if math.prod(sizes) <= _MOST_FIXED_POLICIES:
        return np.array(list(np.ndindex(*sizes)))
    return np.minimum(np.arange(max(sizes))[:, None], np.array(sizes) - 1)
