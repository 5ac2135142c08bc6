"""Penalized doubly robust regression (PDR): what it takes, and how it is described."""

from ...data.decision import StageDesign
from ...data.sample import Sample
from ..forward.method import ForwardMethod
from ..method import Capabilities, describe_selection
from ..steps import Steps
from .options import PDROptions
from .steps import PDRSteps


class PDRMethod(ForwardMethod[PDROptions]):
    """Penalized doubly robust rules for count and binary outcomes."""

    title = "Penalized doubly robust regression (PDR)"
    options_class = PDROptions

    @property
    def capabilities(self) -> Capabilities:
        options = self.options
        limit = None
        if options.paper or not options.balanced:  # the paper's equation for several arms is not doubly robust
            limit = "PDR as published"
        elif options.initial == "a_learning":
            limit = "The A-learning start"
        return Capabilities(
            outcome_types=("count", "binary"),
            two_arms_only=limit,
            has_path=options.penalized,
            gains_from_splitting=options.penalized,
        )

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        return PDRSteps(self.options, stage, seed)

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
        elif self.outcome.type == "binary":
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
