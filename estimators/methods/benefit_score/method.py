"""Benefit score: what it takes, and how it is described."""

from ...core.errors import PlanError, listed, quoted
from ...data.cohort import Cohort
from ...data.stage_design import StageDesign
from ...spec.specification import OutcomeType, Specification
from ..capabilities import Capabilities
from ..method import Method
from ..options import refuse_unused
from ..steps import Steps
from .losses import EFFECT_SCALES
from .options import BenefitScoreOptions
from .steps import BenefitSteps

_OUTCOMES = {"logistic": ["binary"], "poisson": ["count"], "cox": ["survival"]}
_SCALES = {"squared": "mean difference", "exponential": "log ratio of means", "cox": "minus log hazard ratio"}


class BenefitScoreMethod(Method[BenefitScoreOptions]):
    """Benefit scores by weighting or A-learning, for any outcome."""

    title = "Benefit score"
    options_class = BenefitScoreOptions
    capabilities = Capabilities(
        outcome_types=("continuous", "count", "binary", "survival"), several_stages=False, subgroup_validation="splits"
    )

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        return BenefitSteps(self.options, stage, seed)

    @property
    def gains_from_splitting(self) -> bool:
        return super().gains_from_splitting and self.options.score == "linear" and "hinge" not in str(self.options.loss)

    def scale(self, cohort: Cohort) -> str:
        return _SCALES.get(self.options.loss_for(cohort.outcome.declared.type), "benefit score")

    def has_scale(self, outcome: OutcomeType) -> bool:
        return self.options.loss_for(outcome) in _SCALES

    def effect_scale(self, cohort: Cohort) -> str:
        return EFFECT_SCALES[self.options.loss_for(cohort.outcome.declared.type)]

    def check(self, specification: Specification) -> None:
        super().check(specification)
        outcome = specification.outcome.type
        loss = self.options.loss_for(outcome)
        hinge, smooth = "hinge" in loss, self.options.score in ("linear", "additive")
        faults = {
            f"The {loss} loss is for {listed(_OUTCOMES.get(loss, []))} outcomes": outcome
            not in _OUTCOMES.get(loss, [outcome]),
            "A hinge loss takes a `linear` or a `gaussian` score": hinge
            and self.options.score not in ("linear", "gaussian"),
            "A `gaussian` score needs a hinge loss": self.options.score == "gaussian" and not hinge,
            "`penalty: none` is for a linear score and a smooth loss": not self.options.penalized
            and (hinge or self.options.score != "linear"),
            f"The {loss} loss cannot be augmented": self.options.augments(outcome) and loss in ("cox", "exponential"),
            "`alpha` is for linear and additive scores with a smooth loss": self.options.alpha < 1
            and (hinge or not smooth),
            "`variant: paper` is for linear scores and the lasso": self.options.paper
            and (self.options.score != "linear" or self.options.alpha < 1),
            f"A {self.options.score} score needs modifiers": not smooth and not specification.stages[0].candidates,
            f"A {self.options.score} score cannot force terms": not smooth and bool(specification.stages[0].forced),
        }
        if found := [fault for fault, holds in faults.items() if holds]:
            raise PlanError(f"{found[0]}. Change the method's options.")
        if hinge or not smooth or not self.options.penalized:
            unused = "penalty_factors", "grid_size", "grid_ratio", "alpha", *(() if hinge else ("fixed_penalty",))
            refuse_unused(self.options, "on a score without a lasso", *unused)

    def check_cohort(self, cohort: Cohort) -> None:
        super().check_cohort(cohort)
        if unknown := set(self.options.penalty_factors) - set(names := cohort.stages[0].encoding.names):
            raise PlanError(
                f"`penalty_factors` names {quoted(sorted(unknown))}; the candidates are {quoted(names, 30)}."
            )

    def two_arms_only(self, cohort: Cohort) -> str | None:
        loss = self.options.loss_for(cohort.outcome.declared.type)
        if self.options.approach == "a_learning":
            return "The A-learning approach"
        if self.options.score == "boosted" or "hinge" in loss or loss == "flipped":
            return f"A {self.options.score} score with the {loss} loss"
        return None

    def describe(self, cohort: Cohort) -> str:
        approach = "inverse-propensity weighting" if self.options.approach == "weighting" else "A-learning"
        loss, outcome = (
            self.options.loss_for(cohort.outcome.declared.type).replace("_", "-"),
            cohort.outcome.declared.type,
        )
        text = f"The {self.options.score} benefit score was estimated by {approach} with the {loss} loss"
        text += f" (Chen et al. 2017){', augmented by a lasso model of the outcome' * self.options.augments(outcome)}."
        text += " It relies on the propensity model."
        if not self.options.penalized:
            return f"{text} Every candidate modifier was kept."
        stage, tuning = (
            cohort.stages[0],
            "was fixed" if self.options.fixed_penalty else "was chosen by five-fold cross-validation",
        )
        lasso = " The propensity model was a lasso." * (stage.learner is None and stage.known_propensity is None)
        return f"{text} Its {'number of trees' if self.options.score == 'boosted' else 'penalty'} {tuning}.{lasso}"
