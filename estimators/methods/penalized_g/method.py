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
        """The method's steps on one decision."""
        return PenalizedGSteps(self.options, stage, seed)

    def two_arms_only(self, cohort: Cohort) -> str | None:
        """The method itself compares two arms."""
        return "Penalized G-estimation"

    def describe(self, cohort: Cohort) -> str:
        """The equations and the selection, in sentences fit for a manuscript."""
        options = self.options
        weights = "two-sided" if options.two_sided else "past-only"
        selector = f"the {options.penalty.upper()} penalty"
        selection = describe_selection(options, selector, cross_validated=False, refitted=options.refits)
        return (
            "Effects on the same visit's outcome were estimated by doubly robust G-estimation (Jaman et al. 2024), "
            f"with an {options.correlation} working correlation and {weights} weights. {selection}"
        )
