"""A-learning: the classical doubly robust estimator, and the comparator of the penalized methods."""

from typing import ClassVar, Literal

from ..cohort import Cohort
from ..decision import Decision
from ..discrete import ExposureMode
from ..estimator import Estimator
from ..method import Method
from ..steps import Steps
from .ratios import RatioSteps

__all__ = ["ALearning", "ALearningMethod"]


class ALearningMethod(Method):
    """A-learning, which keeps every modifier."""

    title: ClassVar = "A-learning"
    outcome_types: ClassVar = ("count", "binary")

    name: Literal["a_learning"] = "a_learning"  # pyright: ignore[reportIncompatibleVariableOverride]

    penalty: Literal["none"] = "none"
    """Ratios are estimated without selection; `pdr` is the method that selects."""

    exposure: ExposureMode = "rate"
    """Model events per unit of follow-up (`rate`), or put log follow-up in the baseline (`offset`)."""

    def steps(self, decision: Decision, seed: int) -> Steps:
        return RatioSteps(decision, seed, self.exposure)

    def describe(self, cohort: Cohort) -> str:
        source = "Robins et al. 1992" if cohort.outcome.type == "count" else "Tchetgen Tchetgen et al. 2010"
        return (
            f"Effects were estimated by doubly robust A-learning ({source}), with the treatment-free model "
            "taken from an unweighted regression. Every candidate modifier was kept."
        )


class ALearning(Estimator, ALearningMethod):
    """Doubly robust rate or odds ratios with every candidate modifier.

    Estimand: link(E[Y | x, treated]) - link(E[Y | x, untreated]) = psi'(1, x).
    Consistent if that form is right, and so is either the treatment model or the treatment-free model.
    """
