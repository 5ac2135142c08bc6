"""Q-learning: what it takes, and how it is described."""

from ...data.cohort import Cohort
from ...data.stage_design import StageDesign
from ..capabilities import Capabilities
from ..method import Method, describe_selection
from ..steps import Steps
from .options import QLearningOptions
from .steps import QLearningSteps


class QLearningMethod(Method[QLearningOptions]):
    """Q-learning, plain or with a lasso, for continuous outcomes."""

    title = "Q-learning"
    options_class = QLearningOptions
    capabilities = Capabilities(outcome_types=("continuous",), weights_equal_copies=True)

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        return QLearningSteps(self.options, stage, seed)

    def describe(self, cohort: Cohort) -> str:
        text = (
            "Effects were estimated by unweighted least squares (Q-learning), which relies on the outcome model alone."
        )
        return (
            f"{text} {describe_selection(self.options, 'a lasso', cross_validated=True, refitted=self.options.refit)}"
        )
