"""PDR: penalized doubly robust rules for count and binary outcomes (Bian et al. 2023)."""

from typing import Annotated, ClassVar, Literal

from ...api.estimator import Estimator
from ...data.cohort import Cohort
from ...data.nonlinear_terms import Baseline
from ...data.stage_design import StageDesign
from ..discrete import ExposureMode
from ..method import From, GridRatio, GridSize, Method, Variant
from ..steps import Steps
from .steps import PDRSteps

__all__ = ["PDR", "PDRMethod"]


class PDRMethod(Method):
    """Penalized doubly robust rules for count and binary outcomes."""

    title: ClassVar = "Penalized doubly robust regression (PDR)"
    outcome_types: ClassVar = ("count", "binary")

    name: Literal["pdr"] = "pdr"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` is the method exactly as published; the default mends its instability and dependence on units."""

    penalty: Annotated[Literal["lasso", "none"], From("initial")] = "lasso"
    """`lasso` selects modifiers by an adaptive lasso; `none` keeps them all."""

    weights: Annotated[Literal["balanced", "paper"] | None, From("initial")] = None
    """The weights for counts; for binary outcomes the two are the same. Default: as the variant."""

    initial: Annotated[Literal["reweighted", "a_learning", "lasso", "ridge"] | None, From("initial")] = None
    """The estimate that sets the penalty factors: `reweighted` is the paper's PDR2, `a_learning` its PDR1.
    Default: `reweighted`, or on wide data `lasso` (`ridge` in the paper's variant)."""

    exposure: ExposureMode = "rate"
    """Model events per unit of follow-up (`rate`), or put log follow-up in the baseline (`offset`).
    Only `rate` stays doubly robust when follow-up depends on the arm."""

    baseline: Baseline = "linear"
    """The form of the treatment-free model in continuous covariates."""

    grid_size: GridSize = None
    """The number of penalties tried. Default: 100 (50 beyond 100,000 rows)."""

    grid_ratio: GridRatio = None
    """The smallest penalty as a share of the largest. Default: 0.001, or 10 over the number of rows if less (0.0001 in
    the paper's variant)."""

    tuning: Annotated[Literal["criterion", "cv", "cv_1se"], From("select")] = "criterion"
    """How the penalty is chosen: an information criterion, or five-fold cross-validation at its minimum
    or one standard error from it."""

    refit: Annotated[bool | None, From("refit")] = None
    """Refit the selected terms without penalty. Default: yes, except in the paper's variant."""

    @property
    def balanced(self) -> bool:
        return self.weights == "balanced" or (self.weights is None and self.variant != "paper")

    @property
    def refits(self) -> bool:
        return self.variant != "paper" if self.refit is None else self.refit

    def steps(self, decision: StageDesign, seed: int) -> Steps:
        return PDRSteps(self, decision, seed)

    def two_arms_only(self, cohort: Cohort) -> str | None:
        if self.paper or not self.balanced:  # the paper's equation for several arms is not doubly robust
            return "PDR as published"
        return "The A-learning start" if self.initial == "a_learning" else None

    def describe(self, cohort: Cohort) -> str:
        text = (
            "Effects were estimated by the doubly robust weighted regression of Bian et al. (2023, discrete "
            f"outcomes), {'as published' if self.variant == 'paper' else 'on standardised covariates'}"
        )
        if cohort.outcome.type == "binary":
            text += ", with the treatment model fitted among patients without the event"
        elif self.balanced:
            text += ", with weights that balance the arms' expected counts"
        selector = "an adaptive lasso with heredity weights"
        return f"{text}. {self.describe_selection(selector, self.tuning != 'criterion', self.refits)}"


class PDR(Estimator, PDRMethod):
    """Penalized doubly robust treatment rules for count and binary outcomes.

    Estimand: the log rate ratio or log odds ratio of treatment given modifiers x, psi'(1, x).
    Consistent if that form is right, and so is either the treatment model or the treatment-free model.

    >>> fit = PDR(outcome="count", better="lower").fit(y, a, modifiers=X, confounders=W)  # doctest: +SKIP
    """
