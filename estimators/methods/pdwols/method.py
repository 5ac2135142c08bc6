"""Penalized dynamic weighted least squares (pdWOLS): what it takes, and how it is described."""

from ...data.cohort import Cohort
from ...data.stage_design import StageDesign
from ..capabilities import Capabilities
from ..method import Method, describe_selection
from ..steps import Steps
from .options import PDWOLSOptions
from .steps import PDWOLSSteps


class PDWOLSMethod(Method[PDWOLSOptions]):
    """Penalized dynamic weighted least squares, for continuous outcomes."""

    title = "Penalized dynamic weighted least squares (pdWOLS)"
    options_class = PDWOLSOptions
    capabilities = Capabilities(outcome_types=("continuous",), weights_equal_copies=True)

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        """pdWOLS's steps on one decision."""
        return PDWOLSSteps(self.options, stage, seed)

    def two_arms_only(self, cohort: Cohort) -> str | None:
        """The paper's product form of the penalty is limited to two arms."""
        if self.options.paper and self.options.penalized:
            return "pdWOLS as published"
        return None

    def describe(self, cohort: Cohort) -> str:
        """The manuscript's sentences on the weighted regression and the selection."""
        options = self.options
        weights = "overlap" if options.weights == "overlap" else "inverse-propensity"
        if options.paper:
            selector = "the strong-heredity lasso of Bian et al. (2023, pdWOLS)"
        else:
            selector = "an adaptive lasso with heredity weights (after Bian et al. 2023)"
        selection = describe_selection(
            options, selector, cross_validated=options.cross_validates, refitted=options.refits
        )
        return (
            f"Effects were estimated by doubly robust least squares with {weights} weights "
            f"(Wallace and Moodie 2015). {selection}"
        )
