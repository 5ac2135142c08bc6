"""A-learning: what it takes, and how it is described."""

from ...core.errors import PlanError
from ...data.cohort import Cohort
from ...data.sample import Sample
from ...data.stage_design import StageDesign
from ...numerics.families import GAUSSIAN
from ...spec.specification import Specification
from ..capabilities import EVERY_OUTCOME, Capabilities
from ..method import ALL_KEPT, Method, describe_selection
from ..steps import Steps
from .differences import GEstimationSteps
from .options import ALearningOptions
from .ratios import RatioSteps


class ALearningMethod(Method[ALearningOptions]):
    """A-learning, which for continuous outcomes is G-estimation."""

    title = "A-learning"
    options_class = ALearningOptions
    capabilities = Capabilities(outcome_types=EVERY_OUTCOME, weights_equal_copies=True)

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        """The steps for mean differences, or those for rate and odds ratios."""
        if stage.family is GAUSSIAN:
            return GEstimationSteps(self.options, stage, seed)
        return RatioSteps(self.options, stage, seed)

    def check(self, specification: Specification) -> None:
        """Also refuse the Dantzig selector for an outcome that is not continuous."""
        super().check(specification)
        if self.options.penalty == "dantzig" and specification.outcome.type in ("count", "binary"):
            raise PlanError("The Dantzig selector is for continuous outcomes. To select modifiers here, use pdr.")

    def two_arms_only(self, cohort: Cohort) -> str | None:
        """Ratios, and selection by concordance or as published, are limited to two arms."""
        options = self.options
        outcome_type = cohort.outcome.declared.type
        if cohort.outcome.family is not GAUSSIAN:
            return f"A-learning of a {outcome_type} outcome"
        if options.penalized and options.concordance:
            return "The concordance criterion"
        if options.penalized and options.paper:
            return "The Dantzig selector as published"
        return None

    def describe(self, sample: Sample) -> str:
        """The manuscript's sentences on the estimating equations and the selection."""
        outcome_type = sample.cohort.outcome.declared.type
        if sample.cohort.outcome.family is GAUSSIAN:
            selection = describe_selection(
                self.options,
                "the Dantzig selector (Shi et al. 2018)",
                cross_validated=False,
                refitted=self.options.refit,
            )
            return f"Effects were estimated by doubly robust G-estimation (A-learning; Robins 2004). {selection}"
        source = "Robins et al. 1992" if outcome_type == "count" else "Tchetgen Tchetgen et al. 2010"
        return (
            f"Effects were estimated by doubly robust A-learning ({source}), with the treatment-free model "
            f"taken from an unweighted regression. {ALL_KEPT}"
        )
