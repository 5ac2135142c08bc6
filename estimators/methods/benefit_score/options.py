"""The options of a benefit score."""

from collections.abc import Callable
from typing import Annotated, Literal

from pydantic import Field

from ...core.arrays import Floats
from ...core.scale import Scale
from ...spec.outcome import Outcome
from ..options import From, MethodOptions, RateMode, Variant
from .losses import HINGE_LOSSES, LossName

RowFunction = Callable[[Floats, Floats], Floats]
_DEFAULT_LOSS = {"continuous": "squared", "binary": "logistic", "count": "poisson", "survival": "squared"}


class BenefitScoreOptions(MethodOptions):
    """Benefit scores by weighting or A-learning, for any outcome."""

    name: Literal["benefit_score"] = "benefit_score"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` scales as R's personalized does, in the data's own units, and does not augment unless asked."""

    approach: Annotated[Literal["weighting", "a_learning"], From("initial")] = "weighting"
    """Weight by the inverse propensity, or multiply the score by treatment less propensity."""

    loss: Annotated[LossName | None, From("initial")] = None
    """Default: `logistic` for a binary outcome, `poisson` for a count, and otherwise `squared`. Under `variant: paper`
    a time takes `cox`, unless it has `measure: risk`, `competing` or `entry`."""

    score: Annotated[Literal["linear", "additive", "boosted", "gaussian"], From("initial")] = "linear"
    """The score's form: linear, a sum of splines, boosted trees, or (for hinge losses) a Gaussian kernel."""

    penalty: Annotated[Literal["lasso", "none"], From("treatment model")] = "lasso"
    """`none` keeps every modifier of a linear score, and fits the propensity without a lasso."""

    augment: Annotated[bool | None, From("initial")] = None
    """Take a lasso's prediction of the outcome out of the loss. Default: for continuous outcomes, and for others
    if the baseline is flexible and the loss allows."""

    exposure: RateMode = "auto"
    """How a count's follow-up time is used. `auto` weights rates by follow-up over its mean in like patients of the
    arm. `rate` weights them equally, which is biased if an event can end follow-up."""

    alpha: Annotated[float, Field(ge=0, le=1), From("path")] = 1.0
    """The elastic net's mix, from ridge (0) to lasso (1)."""

    penalty_factors: dict[str, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """Multiplies the penalty of the named columns."""

    fixed_penalty: Annotated[Annotated[float, Field(gt=0)] | None, From("path")] = None
    """A penalty to use in place of cross-validation. For hinge losses it is one over the cost."""

    @property
    def penalized(self) -> bool:
        """Whether the score is penalized or, if boosted, stopped early."""
        return self.penalty != "none"

    @property
    def rounds_hinge(self) -> bool:
        """Whether a hinge loss's coefficients are rounded. Exact ones put some patients' scores just on the margin."""
        return not self.paper

    @property
    def own_loss(self) -> RowFunction | None:
        """The user's loss(y, eta). A plan cannot hold a function, so only the Python class has one."""
        return None

    @property
    def own_augmentation(self) -> RowFunction | None:
        """The user's prediction from the covariates and the outcome. Only the Python class has one."""
        return None

    @property
    def linear_in_columns(self) -> bool:
        """Whether the score has a coefficient for each modifier, and perhaps for its splines."""
        return self.score in ("linear", "additive")

    def loss_for(self, outcome: Outcome) -> str:
        """The name of the loss for this outcome; `custom` for the user's own."""
        if self.own_loss:
            return "custom"
        return self.loss or ("cox" if self.paper and suits_cox(outcome) else _DEFAULT_LOSS[outcome.type])

    def scale(self, outcome: Outcome) -> Scale:
        """What the score measures, which follows from its loss."""
        match self.loss_for(outcome):
            case "squared":
                return Scale.RISK_DIFFERENCE if outcome.measures_risk else Scale.MEAN_DIFFERENCE
            case "exponential":
                return Scale.LOG_RATIO_OF_MEANS
            case "cox":
                return Scale.MINUS_LOG_HAZARD_RATIO
            case _:
                return Scale.BENEFIT_SCORE

    def augments(self, outcome: Outcome, flexible_baseline: bool = False) -> bool:
        """Whether a prediction of this outcome is taken out of the loss."""
        if self.own_augmentation:
            return True
        if self.augment is not None:
            return self.augment
        if self.paper or not (outcome.type == "continuous" or flexible_baseline):
            return False
        return self.loss_for(outcome) not in ("exponential", "cox", "custom")

    def has_lasso(self, outcome: Outcome) -> bool:
        """Whether the score is fitted by a lasso or an elastic net."""
        return self.penalized and self.linear_in_columns and self.loss_for(outcome) not in HINGE_LOSSES


def suits_cox(outcome: Outcome) -> bool:
    """Whether an outcome is a mean survival time, with no competing events and no delayed entry."""
    return outcome.type == "survival" and not (outcome.measures_risk or outcome.competing_values or outcome.entry)
