"""Penalized dynamic weighted least squares (pdWOLS): what it takes, and how it is described."""

from ...data.decision import StageDesign
from ...data.sample import Sample
from ..forward.method import ForwardMethod
from ..method import Capabilities, describe_selection
from ..steps import Steps
from .options import PDWOLSOptions
from .steps import PDWOLSSteps


class PDWOLSMethod(ForwardMethod[PDWOLSOptions]):
    """Penalized dynamic weighted least squares, for continuous outcomes and survival."""

    title = "Penalized dynamic weighted least squares (pdWOLS)"
    options_class = PDWOLSOptions

    @property
    def capabilities(self) -> Capabilities:
        penalized = self.options.penalized
        return Capabilities(
            outcome_types=("continuous", "survival"),
            two_arms_only="pdWOLS as published" if self.options.paper and penalized else None,
            has_path=penalized,
            gains_from_splitting=penalized,
            weights_equal_copies=True,
        )

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        return PDWOLSSteps(self.options, stage, seed)

    def describe_estimation(self, sample: Sample) -> str:
        """The manuscript's sentence on the weighted regression."""
        weights = "overlap" if self.options.weights == "overlap" else "inverse-propensity"
        return (
            f"Effects were estimated by doubly robust least squares with {weights} weights (Wallace and Moodie 2015)."
        )

    def describe_lasso(self) -> str:
        """The manuscript's sentence on the lasso."""
        options = self.options
        if options.paper:
            selector = "the strong-heredity lasso of Bian et al. (2023, pdWOLS)"
        else:
            selector = "an adaptive lasso with heredity weights (after Bian et al. 2023)"
        return describe_selection(options, selector, cross_validated=options.cross_validates, refitted=options.refits)
