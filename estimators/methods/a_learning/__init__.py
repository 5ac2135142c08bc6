"""A-learning: the classical doubly robust estimator, and the comparator of the penalized methods."""

from typing import Annotated, ClassVar, Literal

from ...api.estimator import Estimator
from ...core.errors import PlanError
from ...data.cohort import Cohort
from ...data.stage_design import StageDesign
from ...numerics.families import GAUSSIAN
from ...spec.specification import Specification
from ..discrete import ExposureMode
from ..method import From, Method, Variant
from ..steps import Steps
from .differences import DifferenceSteps
from .ratios import RatioSteps

__all__ = ["ALearning", "ALearningMethod"]


class ALearningMethod(Method):
    """A-learning, which for continuous outcomes is G-estimation."""

    title: ClassVar = "A-learning"
    outcome_types: ClassVar = ("continuous", "count", "binary")

    name: Literal["a_learning"] = "a_learning"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` poses the Dantzig selector as ITRSelect does, with budgets in the outcome's units."""

    penalty: Annotated[Literal["dantzig", "none"] | None, From("initial")] = None
    """Default: `dantzig` for continuous outcomes. Counts and binary outcomes keep every modifier."""

    exposure: ExposureMode = "rate"
    """Model events per unit of follow-up (`rate`), or put log follow-up in the baseline (`offset`)."""

    tuning: Annotated[Literal["criterion", "concordance"] | None, From("select")] = None
    """BIC (the default), or the concordance criterion (the paper's variant), which needs a right propensity."""

    refit: Annotated[bool, From("refit")] = True
    """Refit the selected modifiers without penalty."""

    @property
    def concordance(self) -> bool:
        return self.paper if self.tuning is None else self.tuning == "concordance"

    def steps(self, decision: StageDesign, seed: int) -> Steps:
        if decision.family is GAUSSIAN:
            return DifferenceSteps(self, decision, seed)
        return RatioSteps(decision, seed, self, self.exposure)

    def check(self, specification: Specification) -> None:
        super().check(specification)
        if self.penalty == "dantzig" and specification.outcome.type != "continuous":
            raise PlanError("The Dantzig selector is for continuous outcomes. To select modifiers here, use pdr.")

    def two_arms_only(self, cohort: Cohort) -> str | None:
        if cohort.outcome.type != "continuous":
            return f"A-learning of a {cohort.outcome.type} outcome"
        return "The concordance criterion" if self.penalized and (self.concordance or self.paper) else None

    def describe(self, cohort: Cohort) -> str:
        if cohort.outcome.type == "continuous":
            selection = self.describe_selection("the Dantzig selector (Shi et al. 2018)", False, self.refit)
            return f"Effects were estimated by doubly robust G-estimation (A-learning; Robins 2004). {selection}"
        source = "Robins et al. 1992" if cohort.outcome.type == "count" else "Tchetgen Tchetgen et al. 2010"
        return (
            f"Effects were estimated by doubly robust A-learning ({source}), with the treatment-free model "
            "taken from an unweighted regression. Every candidate modifier was kept."
        )


class ALearning(Estimator, ALearningMethod):
    """Doubly robust mean differences, rate ratios or odds ratios.

    Estimand: link(E[Y | x, treated]) - link(E[Y | x, untreated]) = psi'(1, x).
    Consistent if that form is right, and so is either the treatment model or the treatment-free model.
    """
