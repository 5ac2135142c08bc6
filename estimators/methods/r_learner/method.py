"""The R-learner: what it takes, and how it is described."""

from ...data.sample import Sample
from ...data.stage_design import StageDesign
from ..differences import ScoreMethod
from ..steps import Steps
from .options import RLearnerOptions
from .steps import MOST_ROWS, RLearnerSteps


class RLearnerMethod(ScoreMethod[RLearnerOptions]):
    """A flexible rule, for any outcome and any number of arms."""

    title = "R-learner"
    options_class = RLearnerOptions

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        """The method's steps on one decision."""
        return RLearnerSteps(self.options, stage, seed)

    @property
    def readable(self) -> bool:
        """A stack is not."""
        return False

    @property
    def selects_terms(self) -> bool:
        """Nearly every modifier is somewhere in a stack."""
        return False

    def describe(self, sample: Sample) -> str:
        """The loss and the stack, in sentences fit for a manuscript."""
        rows = f", on a random {MOST_ROWS:,} records at most" if len(sample.cohort) > MOST_ROWS else ""
        proportional = "" if sample.cohort.outcome.declared.type == "continuous" else "a multiple of baseline risk, "
        return (
            "Each arm's effect against the reference was estimated by the R-learner (Nie and Wager 2021), which "
            f"regresses the outcome's residual on the treatment's{rows}. {self.describe_outcome_model(sample)} "
            f"A constant, {proportional}a lasso, an additive model and gradient-boosted trees were stacked by their "
            "cross-validated loss. The effect was taken to be flat beyond the outer few patients of each modifier."
        )
