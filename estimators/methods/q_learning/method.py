"""Q-learning: what it takes, and how it is described."""

from collections.abc import Sequence
from typing import Any

from ...core.errors import PlanError
from ...core.steps import Ref, Runner
from ...data.decision import StageDesign
from ...data.sample import Sample
from ...nuisance.propensity import Nuisance
from ...spec.specification import Specification
from ..differences import fit_from_predictions
from ..method import Capabilities, describe_selection
from ..options import refuse_unused
from ..penalized import PenalizedMethod
from ..step_results import StageFit
from ..steps import Steps
from .kernel import MOST_PER_ARM, KernelSteps
from .options import QLearningOptions
from .steps import QLearningSteps

_OUTCOMES = "continuous", "survival"


class QLearningMethod(PenalizedMethod[QLearningOptions]):
    """Q-learning, by least squares, a lasso or kernel regression."""

    title = "Q-learning"
    options_class = QLearningOptions

    @property
    def capabilities(self) -> Capabilities:
        if self._is_kernel:
            return Capabilities(outcome_types=_OUTCOMES, readable=False, selects_terms=False, usual_replicates=0)
        penalized = self.options.penalized
        return Capabilities(
            outcome_types=_OUTCOMES, has_path=penalized, gains_from_splitting=penalized, weights_equal_copies=True
        )

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        return (KernelSteps if self._is_kernel else QLearningSteps)(self.options, stage, seed)

    def fit(self, run: Runner, steps: Ref[Any], shared: Ref[Nuisance] | None) -> Ref[StageFit]:
        if self._is_kernel:
            return fit_from_predictions(run, steps, shared)
        return super().fit(run, steps, shared)

    def check(self, specification: Specification) -> None:
        """Also refuse what kernel regression cannot do, or would ignore."""
        super().check(specification)
        if not self._is_kernel:
            return
        if len(specification.stages) > 1:
            raise PlanError("Kernel Q-learning is for one decision. For several, use `model: linear`.")
        refuse_unused(self.options, "on kernel regression", "penalty", "refit", "pseudo_outcome")
        if self.options.baseline not in ("auto", "linear"):
            refuse_unused(self.options, "on kernel regression", "baseline")

    def describe(self, sample: Sample, fits: Sequence[StageFit]) -> str:
        """The manuscript's sentences on the regression and the selection."""
        options = self.options
        if self._is_kernel:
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

    @property
    def _is_kernel(self) -> bool:
        return self.options.model == "kernel"
