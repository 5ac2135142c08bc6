"""Penalized doubly robust regression (PDR): what it takes, and how it is described."""

from ...data.cohort import Cohort
from ...data.sample import Sample
from ...data.stage_design import StageDesign
from ..capabilities import Capabilities
from ..forward.method import ForwardMethod
from ..method import describe_selection
from ..steps import Steps
from .options import PDROptions
from .steps import PDRSteps


class PDRMethod(ForwardMethod[PDROptions]):
    """Penalized doubly robust rules for count and binary outcomes."""

    title = "Penalized doubly robust regression (PDR)"
    options_class = PDROptions
    capabilities = Capabilities(outcome_types=("count", "binary"))

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        """PDR's steps on one decision."""
        return PDRSteps(self.options, stage, seed)

    def two_arms_only(self, cohort: Cohort) -> str | None:
        """The published weights and the A-learning start are limited to two arms."""
        # The paper's equation for several arms is not doubly robust.
        if self.options.paper or not self.options.balanced:
            return "PDR as published"
        if self.options.initial == "a_learning":
            return "The A-learning start"
        return None

    def describe_estimation(self, sample: Sample) -> str:
        """The manuscript's sentence on the weighted regression."""
        options = self.options
        form = "as published" if options.paper else "on standardised covariates"
        estimation = (
            "Effects were estimated by the doubly robust weighted regression of Bian et al. "
            f"(2023, discrete outcomes), {form}"
        )
        if sample.is_averaged and not options.paper:
            estimation += ", with the propensity's overlap weights"
        elif sample.cohort.outcome.declared.type == "binary":
            estimation += ", with the treatment model fitted among patients without the event"
        elif options.balanced:
            estimation += ", with weights that balance the arms' expected counts"
        return f"{estimation}."

    def describe_lasso(self) -> str:
        """The manuscript's sentence on the lasso."""
        options = self.options
        return describe_selection(
            options,
            "an adaptive lasso with heredity weights",
            cross_validated=options.tuning != "criterion",
            refitted=options.refits,
        )
