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
    capabilities = Capabilities(outcome_types=("continuous", "survival"), weights_equal_copies=True)

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        """Q-learning's steps on one decision."""
        return QLearningSteps(self.options, stage, seed)

    def describe(self, cohort: Cohort) -> str:
        """The manuscript's sentences on the regression and the selection."""
        options = self.options
        selection = describe_selection(options, "a lasso", cross_validated=True, refitted=options.refit)
        return (
            "Effects were estimated by unweighted least squares (Q-learning), which relies on the "
            f"outcome model alone. {selection}"
        )
