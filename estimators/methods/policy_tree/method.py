"""Policy trees: what they take, and how they are described."""

from collections.abc import Sequence

from ...core.errors import PlanError, quoted
from ...data.decision import StageDesign
from ...data.history import Cohort
from ...data.sample import Sample
from ...spec.specification import Specification
from ..differences import ScoreMethod, describe_outcome_model
from ..method import Capabilities
from ..step_results import StageFit
from ..steps import Steps
from .options import PolicyTreeOptions
from .steps import DEEPEST_TRIED, TreeSteps


class PolicyTreeMethod(ScoreMethod[PolicyTreeOptions]):
    """A rule that fits on a card, for any outcome and any number of arms."""

    title = "Policy tree"
    options_class = PolicyTreeOptions

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            several_stages=False,
            has_treatment_free_model=False,
            usual_replicates=50,  # each takes dozens of searches, and these show well enough how stable a split is
            keeps_resampled_rules=True,
        )

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        return TreeSteps(self.options, stage, seed)

    def check(self, specification: Specification) -> None:
        """Also refuse what a tree cannot honour."""
        super().check(specification)
        if forced := specification.stages[0].forced:
            raise PlanError(f"A tree cannot be made to split on {quoted(forced)}. Remove `forced`.")
        if self.options.cutoff_quantile:
            raise PlanError("A leaf's patients all tie, so a tree has no `cutoff_quantile`. Use `capacity` or `cost`.")

    def check_cohort(self, cohort: Cohort) -> None:
        """Also refuse splines, whose functions would make unreadable splits."""
        super().check_cohort(cohort)
        columns = cohort.stages[0].encoding.columns
        if splines := list(dict.fromkeys(each.term for each in columns if any(part.knots for part in each.parts))):
            raise PlanError(
                f"A tree finds its own thresholds, and cannot split on {quoted(splines)}. "
                "List the plain column among the modifiers, and any spline among the confounders."
            )

    def describe(self, sample: Sample, fits: Sequence[StageFit]) -> str:
        """The search, in sentences fit for a manuscript."""
        options = self.options
        depth = f"of depth at most {options.depth}"
        if options.depth is None:
            depth = f"whose depth, from 0 to {DEEPEST_TRIED}, was chosen by cross-validation,"
        return (
            f"A decision tree {depth} was grown to maximise the mean of doubly robust scores (Athey and Wager 2021), "
            f"with at least {options.least_leaf_among(sample.cohort.n_records):,} patients in each leaf. "
            "The search, over "
            "round thresholds and sets of categories, was exhaustive to depth 2 and looked two levels ahead beyond "
            f"that. {describe_outcome_model(sample)}"
        )
