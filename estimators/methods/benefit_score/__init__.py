"""Benefit scores: a treatment's effect without a model of the outcome (Chen et al. 2017)."""

from collections.abc import Callable
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from ...api.estimator import Estimator
from ...core.arrays import Floats
from ...core.errors import PlanError, listed, quoted
from ...core.options import Inference
from ...data.cohort import Cohort
from ...data.stage_design import StageDesign
from ...spec.specification import Specification
from ..method import From, GridRatio, GridSize, Method, Variant
from ..steps import Steps
from .losses import EFFECT_SCALES, LossName
from .steps import BenefitSteps

__all__ = ["BenefitScore", "BenefitScoreMethod"]

RowFunction = Callable[[Floats, Floats], Floats]
_DEFAULT_LOSS = {"continuous": "squared", "binary": "logistic", "count": "poisson", "survival": "cox"}
_OUTCOMES = {"logistic": ["binary"], "poisson": ["count"], "cox": ["survival"]}
_SCALES = {"squared": "mean difference", "exponential": "log ratio of means", "cox": "minus log hazard ratio"}


class BenefitScoreMethod(Method):
    """Benefit scores by weighting or A-learning, for any outcome."""

    title: ClassVar = "Benefit score"
    outcome_types: ClassVar = ("continuous", "count", "binary", "survival")
    several_stages: ClassVar = False
    validates_subgroups: ClassVar = "splits"

    name: Literal["benefit_score"] = "benefit_score"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` scales as R's personalized does, in the data's own units, and does not augment unless asked."""

    approach: Annotated[Literal["weighting", "a_learning"], From("initial")] = "weighting"
    """Weight by the inverse propensity, or multiply the score by treatment less propensity."""

    loss: Annotated[LossName | None, From("initial")] = None
    """Default: `squared`, `logistic`, `poisson` or `cox`, as the outcome is continuous, binary, a count or a time."""

    score: Annotated[Literal["linear", "additive", "boosted", "gaussian"], From("initial")] = "linear"
    """The score's form: linear, a sum of splines, boosted trees, or (for hinge losses) a Gaussian kernel."""

    penalty: Annotated[Literal["lasso", "none"], From("nuisance")] = "lasso"
    """`none` keeps every modifier of a linear score, and fits the propensity without a lasso."""

    augment: Annotated[bool | None, From("initial")] = None
    """Take a lasso's prediction of the outcome out of the loss. Default: for continuous outcomes."""

    alpha: Annotated[float, Field(ge=0, le=1), From("path")] = 1.0
    """The elastic net's mix, from ridge (0) to lasso (1)."""

    penalty_factors: dict[str, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """Multiplies the penalty of the named columns."""

    fixed_penalty: Annotated[Annotated[float, Field(gt=0)] | None, From("path")] = None
    """A penalty to use in place of cross-validation. For hinge losses it is one over the cost."""

    grid_size: GridSize = None
    """The number of penalties tried. Default: 40."""

    grid_ratio: GridRatio = None
    """The smallest penalty as a share of the largest. Default: 0.008."""

    @property
    def own_loss(self) -> RowFunction | None:
        return getattr(self, "custom_loss", None)

    @property
    def own_augmentation(self) -> RowFunction | None:
        return getattr(self, "custom_augmentation", None)

    def loss_for(self, outcome: str) -> str:
        return "custom" if self.own_loss else self.loss or _DEFAULT_LOSS[outcome]

    def augments(self, outcome: str) -> bool:
        usual = outcome == "continuous" and not self.paper and self.loss_for(outcome) not in ("exponential", "custom")
        return bool(self.own_augmentation or (usual if self.augment is None else self.augment))

    def steps(self, decision: StageDesign, seed: int) -> Steps:
        return BenefitSteps(self, decision, seed)

    def splits(self, inference: Inference) -> bool:
        return super().splits(inference) and self.score == "linear" and "hinge" not in str(self.loss)

    def scale(self, cohort: Cohort) -> str:
        return _SCALES.get(self.loss_for(cohort.outcome.type), "benefit score")

    def has_scale(self, outcome: str) -> bool:
        return self.loss_for(outcome) in _SCALES

    def effect_scale(self, cohort: Cohort) -> str:
        return EFFECT_SCALES[self.loss_for(cohort.outcome.type)]

    def check(self, specification: Specification) -> None:
        super().check(specification)
        outcome = specification.outcome.type
        loss = self.loss_for(outcome)
        hinge, smooth = "hinge" in loss, self.score in ("linear", "additive")
        faults = {
            f"The {loss} loss is for {listed(_OUTCOMES.get(loss, []))} outcomes": outcome
            not in _OUTCOMES.get(loss, [outcome]),
            "A hinge loss takes a `linear` or a `gaussian` score": hinge and self.score not in ("linear", "gaussian"),
            "A `gaussian` score needs a hinge loss": self.score == "gaussian" and not hinge,
            "`penalty: none` is for a linear score and a smooth loss": not self.penalized
            and (hinge or self.score != "linear"),
            f"The {loss} loss cannot be augmented": self.augments(outcome) and loss in ("cox", "exponential"),
            "`alpha` is for linear and additive scores with a smooth loss": self.alpha < 1 and (hinge or not smooth),
            "`variant: paper` is for linear scores and the lasso": self.paper
            and (self.score != "linear" or self.alpha < 1),
            f"A {self.score} score needs modifiers": not smooth and not specification.stages[0].candidates,
            f"A {self.score} score cannot force terms": not smooth and bool(specification.stages[0].forced),
        }
        if found := [fault for fault, holds in faults.items() if holds]:
            raise PlanError(f"{found[0]}. Change the method's options.")
        if hinge or not smooth or not self.penalized:
            unused = "penalty_factors", "grid_size", "grid_ratio", "alpha", *(() if hinge else ("fixed_penalty",))
            self.refuse_unused("on a score without a lasso", *unused)

    def check_cohort(self, cohort: Cohort) -> None:
        super().check_cohort(cohort)
        if unknown := set(self.penalty_factors) - set(names := cohort.stages[0].encoding.names):
            raise PlanError(
                f"`penalty_factors` names {quoted(sorted(unknown))}; the candidates are {quoted(names, 30)}."
            )

    def two_arms_only(self, cohort: Cohort) -> str | None:
        loss = self.loss_for(cohort.outcome.type)
        if self.approach == "a_learning":
            return "The A-learning approach"
        if self.score == "boosted" or "hinge" in loss or loss == "flipped":
            return f"A {self.score} score with the {loss} loss"
        return None

    def describe(self, cohort: Cohort) -> str:
        approach = "inverse-propensity weighting" if self.approach == "weighting" else "A-learning"
        loss, outcome = self.loss_for(cohort.outcome.type).replace("_", "-"), cohort.outcome.type
        text = f"The {self.score} benefit score was estimated by {approach} with the {loss} loss"
        text += f" (Chen et al. 2017){', augmented by a lasso model of the outcome' * self.augments(outcome)}."
        text += " It relies on the propensity model."
        if not self.penalized:
            return f"{text} Every candidate modifier was kept."
        stage, tuning = (
            cohort.stages[0],
            "was fixed" if self.fixed_penalty else "was chosen by five-fold cross-validation",
        )
        lasso = " The propensity model was a lasso." * (stage.learner is None and stage.known_propensity is None)
        return f"{text} Its {'number of trees' if self.score == 'boosted' else 'penalty'} {tuning}.{lasso}"


class BenefitScore(Estimator, BenefitScoreMethod):
    """A score that is positive where treatment raises the outcome, fitted without modelling main effects.

    Consistent if the propensity model is right and the score's form can hold the truth.
    """

    custom_loss: RowFunction | None = None
    """loss(y, eta) for each row: smooth and convex in eta, the score times the treatment's multiplier."""

    custom_augmentation: RowFunction | None = None
    """Given the covariates' matrix and the outcome, a prediction for each row, on the loss's link scale."""
