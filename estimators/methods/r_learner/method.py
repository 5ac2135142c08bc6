"""The R-learner: what it takes, and how it is described."""

from collections.abc import Sequence

from ...data.decision import StageDesign
from ...data.sample import Sample
from ..differences import ScoreMethod, describe_outcome_model
from ..method import Capabilities
from ..step_results import StageFit
from ..steps import Steps
from .options import RLearnerOptions
from .steps import MOST_ROWS, RLearnerSteps


class RLearnerMethod(ScoreMethod[RLearnerOptions]):
    """A flexible rule, for any outcome and any number of arms."""

    title = "R-learner"
    options_class = RLearnerOptions

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            several_stages=False,
            readable=False,
            selects_terms=False,
            has_treatment_free_model=False,
            usual_replicates=0,
        )

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        return RLearnerSteps(self.options, stage, seed)

    def describe(self, sample: Sample, fits: Sequence[StageFit]) -> str:
        """The loss and the stack, in sentences fit for a manuscript."""
        rows = f", on a random {MOST_ROWS:,} records at most" if len(sample.cohort) > MOST_ROWS else ""
        proportional = "" if self.outcome.type == "continuous" else "a multiple of baseline risk, "
        return (
            "Each arm's effect against the reference was estimated by the R-learner (Nie and Wager 2021), which "
            f"regresses the outcome's residual on the treatment's{rows}. {describe_outcome_model(sample)} "
            f"A constant, {proportional}a lasso, an additive model and gradient-boosted trees were stacked by their "
            "cross-validated loss. The effect was taken to be flat beyond the outer few patients of each modifier."
        )
