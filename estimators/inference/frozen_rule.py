"""The value of a rule that was fitted on other patients. It stays as it is; only the nuisance models are cross-fitted.

The rule is then a known function, so its value is an ordinary mean with none of the doubts about a fitted rule's.
"""

from dataclasses import dataclass

from ..core.arrays import Flags, Floats, Ints
from ..core.errors import DataError
from ..data.sample import Sample
from ..methods.method import Method
from ..spec.specification import LearnerChoice
from .evaluator import FoldModels, StatedPolicy
from .policy_value import CrossFit, Fold, Folds, gather_folds, value_folds


@dataclass(frozen=True, kw_only=True)
class Advice:
    """What a frozen rule says of each row. Arms are positions, with the reference first."""

    arms: Ints  # (stages, rows); the reference where a stage was not reached
    outside: Flags  # (stages, rows): whether a number is beyond the range that the rule was fitted on
    unsupported: Flags  # (stages, rows): whether some arm was almost never given to such patients there
    # The rest is of the first stage.
    best_other_arm: Ints
    benefit: Floats  # of that arm over the reference; NaN where it cannot be predicted
    benefit_is_absolute: bool  # else it is on the rule's own scale, and only ranks the patients
    expected: Floats  # (arms, rows): the predicted outcomes; NaN where there are none


def cross_fit_frozen(
    advice: Advice, sample: Sample, method: Method, n_folds: int, outcome_learner: LearnerChoice, seed: int
) -> CrossFit:
    """The held-out scores of the advice and of its rivals. `method` gives the rule's cost and capacity."""
    folds = value_folds(sample.cohort, n_folds, seed)
    rule = StatedPolicy(
        tuple(arms[stage.patient] for arms, stage in zip(advice.arms, sample.cohort.stages, strict=True))
    )

    def score(number: int) -> Fold:
        models = FoldModels(sample, folds == number, outcome_learner, seed)
        benefit, best_other_arm = advice.benefit[models.patients], advice.best_other_arm[models.patients]
        return Fold.of(rule, models, blip=None, benefit=benefit, best_other_arm=best_other_arm, absolute=None)

    cross_fit = gather_folds([Folds(tuple(map(score, range(n_folds))))], sample, method)
    if cross_fit.held_out is None:  # a validation has nothing else to give
        raise DataError(cross_fit.notes[0].message)
    return cross_fit
