"""Penalized G-estimation: what it takes, and how it is described."""

from ...data.cohort import Cohort
from ...data.stage_design import StageDesign
from ..capabilities import Capabilities
from ..method import Method, describe_selection
from ..steps import Steps
from .options import PenalizedGOptions
from .steps import PenalizedGSteps


class PenalizedGMethod(Method[PenalizedGOptions]):
    """Penalized G-estimation, for a continuous outcome at each of a patient's visits."""

    title = "Penalized G-estimation"
    options_class = PenalizedGOptions
    capabilities = Capabilities(outcome_types=("continuous",), several_stages=False, visits=True)

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        return PenalizedGSteps(self.options, stage, seed)

    def two_arms_only(self, cohort: Cohort) -> str | None:
        return "Penalized G-estimation"

    def describe(self, cohort: Cohort) -> str:
        weights = "two-sided" if self.options.paper or self.options.correlation == "unstructured" else "past-only"
        return (
            "Effects on the same visit's outcome were estimated by doubly robust G-estimation (Jaman et al.), with an "
            f"{self.options.correlation} working correlation and {weights} weights. "
        ) + describe_selection(
            self.options,
            f"the {self.options.penalty.upper()} penalty",
            cross_validated=False,
            refitted=self.options.refits,
        )
