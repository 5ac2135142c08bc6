"""Penalized doubly robust regression (PDR): what it takes, and how it is described."""

from ...data.cohort import Cohort
from ...data.stage_design import StageDesign
from ..capabilities import Capabilities
from ..method import Method, describe_selection
from ..steps import Steps
from .options import PDROptions
from .steps import PDRSteps


class PDRMethod(Method[PDROptions]):
    """Penalized doubly robust rules for count and binary outcomes."""

    title = "Penalized doubly robust regression (PDR)"
    options_class = PDROptions
    capabilities = Capabilities(outcome_types=("count", "binary"))

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        return PDRSteps(self.options, stage, seed)

    def two_arms_only(self, cohort: Cohort) -> str | None:
        if (
            self.options.paper or not self.options.balanced
        ):  # the paper's equation for several arms is not doubly robust
            return "PDR as published"
        return "The A-learning start" if self.options.initial == "a_learning" else None

    def describe(self, cohort: Cohort) -> str:
        text = (
            "Effects were estimated by the doubly robust weighted regression of Bian et al. (2023, discrete "
            f"outcomes), {'as published' if self.options.variant == 'paper' else 'on standardised covariates'}"
        )
        if cohort.outcome.declared.type == "binary":
            text += ", with the treatment model fitted among patients without the event"
        elif self.options.balanced:
            text += ", with weights that balance the arms' expected counts"
        selector = "an adaptive lasso with heredity weights"
        return f"{text}. {describe_selection(self.options, selector, cross_validated=self.options.tuning != 'criterion', refitted=self.options.refits)}"
