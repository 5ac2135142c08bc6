"""Q-learning: what it takes, and how it is described."""

from ...core.errors import PlanError
from ...data.sample import Sample
from ...data.stage_design import StageDesign
from ...spec.outcome import OutcomeType
from ...spec.specification import Specification
from ..capabilities import Capabilities
from ..method import Method, describe_selection
from ..options import refuse_unused
from ..steps import Steps
from .kernel import MOST_PER_ARM, KernelSteps
from .options import QLearningOptions
from .steps import QLearningSteps


class QLearningMethod(Method[QLearningOptions]):
    """Q-learning, by least squares, a lasso or kernel regression."""

    title = "Q-learning"
    options_class = QLearningOptions
    capabilities = Capabilities(outcome_types=("continuous", "survival"), weights_equal_copies=True)

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        """Q-learning's steps on one decision."""
        return (QLearningSteps if self.readable else KernelSteps)(self.options, stage, seed)

    def check(self, specification: Specification) -> None:
        """Also refuse what kernel regression cannot do, or would ignore."""
        super().check(specification)
        if self.readable:
            return
        if len(specification.stages) > 1:
            raise PlanError("Kernel Q-learning is for one decision. For several, use `model: linear`.")
        refuse_unused(self.options, "on kernel regression", "penalty", "refit", "pseudo_outcome")
        if self.options.baseline not in ("auto", "linear"):
            refuse_unused(self.options, "on kernel regression", "baseline")

    @property
    def readable(self) -> bool:
        """Only the linear model is."""
        return self.options.model == "linear"

    @property
    def selects_terms(self) -> bool:
        """Kernel regression selects nothing."""
        return self.readable

    def gains_from_splitting(self, outcome: OutcomeType) -> bool:
        """Kernel regression has no coefficients to give intervals for."""
        return self.readable and super().gains_from_splitting(outcome)

    def describe(self, sample: Sample) -> str:
        """The manuscript's sentences on the regression and the selection."""
        options = self.options
        if not self.readable:
            return (
                "The outcome under each arm was estimated by Nadaraya-Watson regression on the covariates of up to "
                f"{MOST_PER_ARM:,} patients, with a cross-validated bandwidth (kernel Q-learning, as in Pan and Zhao "
                "2021), which relies on that model alone. So as to hold no patient's values, the rule is a smooth "
                "function of the modifiers that was fitted to the differences between those estimates."
            )
        selection = describe_selection(options, "a lasso", cross_validated=True, refitted=options.refit)
        return (
            "Effects were estimated by unweighted least squares (Q-learning), which relies on the "
            f"outcome model alone. {selection}"
        )
