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
        return PDWOLSSteps(self.options, stage, seed)

    def two_arms_only(self, cohort: Cohort) -> str | None:
        return "pdWOLS as published" if self.options.paper and self.options.penalized else None

    def describe(self, cohort: Cohort) -> str:
        weights = "overlap" if self.options.weights == "overlap" else "inverse-propensity"
        text = (
            f"Effects were estimated by doubly robust least squares with {weights} weights (Wallace and Moodie 2015)."
        )
        form = "the strong-heredity lasso of Bian et al. (2023, pdWOLS)"
        form = form if self.options.paper else "an adaptive lasso with heredity weights (after Bian et al. 2023)"
        return f"{text} {describe_selection(self.options, form, cross_validated=self.options.cross_validates, refitted=self.options.refits)}"
