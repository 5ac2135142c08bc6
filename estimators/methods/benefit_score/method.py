"""Benefit score: what it takes, and how it is described."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

from ...core.errors import PlanError, listed, quoted
from ...data.cohort import Cohort
from ...data.sample import Sample
from ...data.stage_design import StageDesign
from ...spec.outcome import Outcome, OutcomeType
from ...spec.specification import Specification
from ..capabilities import EVERY_OUTCOME, Capabilities
from ..method import ALL_KEPT, Method
from ..options import refuse_unused
from ..steps import Steps
from .losses import HINGE_LOSSES
from .options import BenefitScoreOptions
from .steps import BenefitSteps

_REQUIRED_OUTCOMES = {"logistic": ["binary"], "poisson": ["count"], "cox": ["survival"]}
_TWO_ARM_LOSSES = HINGE_LOSSES | {"flipped"}


class BenefitScoreMethod(Method[BenefitScoreOptions]):
    """Benefit scores by weighting or A-learning, for any outcome."""

    title = "Benefit score"
    options_class = BenefitScoreOptions
    capabilities = Capabilities(
        outcome_types=EVERY_OUTCOME,
        several_stages=False,
        subgroup_validation="splits",
    )

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        """The method's steps on one decision."""
        return BenefitSteps(self.options, stage, seed)

    def for_outcome(self, outcome: Outcome) -> Self:
        """As published, a time takes Cox's loss wherever that applies."""
        options = self.options
        is_open = options.loss is None and not options.own_loss
        if is_open and options.paper and outcome.type == "survival" and not _beyond_cox(outcome):
            return replace(self, options=options.model_copy(update={"loss": "cox"}))
        return self

    def check(self, specification: Specification) -> None:
        """Also refuse options that do not go together, or that would be ignored."""
        super().check(specification)
        conflict = self._conflict(specification)
        if conflict:
            raise PlanError(f"{conflict}. Change the method's options.")
        outcome = specification.outcome.type
        if not self.options.has_lasso(outcome):
            unused = ["penalty_factors", "grid_size", "grid_ratio", "alpha"]
            if self.options.loss_for(outcome) not in HINGE_LOSSES:  # there it sets the cost
                unused.append("fixed_penalty")
            refuse_unused(self.options, "on a score without a lasso", *unused)

    def check_cohort(self, cohort: Cohort) -> None:
        """Also refuse penalty factors of columns that are not candidates."""
        super().check_cohort(cohort)
        candidates = cohort.stages[0].encoding.names
        unknown = sorted(set(self.options.penalty_factors) - set(candidates))
        if unknown:
            raise PlanError(f"`penalty_factors` names {quoted(unknown)}; the candidates are {quoted(candidates, 30)}.")

    def two_arms_only(self, cohort: Cohort) -> str | None:
        """A-learning, boosting, and the hinge and flipped losses all compare two arms."""
        if self.options.approach == "a_learning":
            return "The A-learning approach"
        loss = self._loss(cohort)
        if self.options.score == "boosted" or loss in _TWO_ARM_LOSSES:
            return f"A {self.options.score} score with the {loss} loss"
        return None

    def gains_from_splitting(self, outcome: OutcomeType) -> bool:
        """Only a linear score whose loss is built in, smooth, and a sum over patients, can have intervals."""
        loss = self.options.loss_for(outcome)
        has_intervals = self.options.score == "linear" and loss not in {*HINGE_LOSSES, "cox", "custom"}
        return super().gains_from_splitting(outcome) and has_intervals

    def allows_intervals(self, cohort: Cohort) -> bool:
        """With three or more arms, the outcome-weighted loss has no unpenalized model."""
        return self._loss(cohort) != "outcome_weighted" or len(cohort.stages[0].arms) == 2

    def rests_on_hazard_ratios(self, outcome: OutcomeType) -> bool:
        """Cox's loss does."""
        return self.options.loss_for(outcome) == "cox"

    @property
    def readable(self) -> bool:
        """Only a linear score is."""
        return self.options.score == "linear"

    def exact_parts(self, cohort: Cohort, index: int) -> Iterator[str]:
        """The margin of a hinge loss as published."""
        if self._loss(cohort) in HINGE_LOSSES and not self.options.rounds_hinge:
            yield "margin"

    def describe(self, sample: Sample) -> str:
        """The score, its loss and its tuning, in sentences fit for a manuscript."""
        options = self.options
        approach = "inverse-propensity weighting" if options.approach == "weighting" else "A-learning"
        loss = self._loss(sample.cohort).replace("_", "-")
        estimation = f"The {options.score} benefit score was estimated by {approach} with the {loss} loss"
        estimation += " (Chen et al. 2017)"
        if options.augments(sample.cohort.outcome.declared.type, sample.has_flexible_baseline):
            estimation += ", augmented by a lasso model of the outcome"
        sentences = [f"{estimation}.", "It relies on the propensity model."]
        if not options.penalized:
            return " ".join([*sentences, ALL_KEPT])

        tuned = "number of trees" if options.score == "boosted" else "penalty"
        tuning = "fixed" if options.fixed_penalty else "chosen by five-fold cross-validation"
        return " ".join([*sentences, f"Its {tuned} was {tuning}."])

    def _loss(self, cohort: Cohort) -> str:
        return self.options.loss_for(cohort.outcome.declared.type)

    def _conflict(self, specification: Specification) -> str | None:
        """The first way in which the options conflict with each other or with the plan, as a sentence."""
        options = self.options
        outcome = specification.outcome.type
        stage = specification.stages[0]
        score = options.score
        loss = options.loss_for(outcome)
        is_hinge = loss in HINGE_LOSSES
        has_ridge = options.alpha < 1
        if loss in _REQUIRED_OUTCOMES and outcome not in _REQUIRED_OUTCOMES[loss]:
            return f"The {loss} loss is for {listed(_REQUIRED_OUTCOMES[loss])} outcomes"
        if loss == "cox" and _beyond_cox(specification.outcome):
            return "The cox loss is for mean time, with no competing events and no delayed entry"
        if is_hinge and score not in ("linear", "gaussian"):
            return "A hinge loss takes a `linear` or a `gaussian` score"
        if score == "gaussian" and not is_hinge:
            return "A `gaussian` score needs a hinge loss"
        if not options.penalized and (is_hinge or score != "linear"):
            return "`penalty: none` is for a linear score and a smooth loss"
        if options.augments(outcome) and loss in ("cox", "exponential"):
            return f"The {loss} loss cannot be augmented"
        if has_ridge and (is_hinge or not options.linear_in_columns):
            return "`alpha` is for linear and additive scores with a smooth loss"
        if options.paper and (score != "linear" or has_ridge):
            return "`variant: paper` is for linear scores and the lasso"
        if not options.linear_in_columns and not stage.candidates:
            return f"A {score} score needs modifiers"
        if not options.linear_in_columns and stage.forced:
            return f"A {score} score cannot force terms"
        return None


def _beyond_cox(outcome: Outcome) -> bool:
    return bool(outcome.measures_risk or outcome.competing_values or outcome.entry)
