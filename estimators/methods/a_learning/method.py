"""A-learning: what it takes, and how it is described."""

from collections.abc import Sequence

from ...core.errors import PlanError
from ...data.decision import StageDesign
from ...data.sample import Sample
from ...numerics.families import GAUSSIAN
from ...spec.specification import Specification
from ..method import ALL_KEPT, Capabilities, describe_selection
from ..penalized import PenalizedMethod
from ..step_results import StageFit
from ..steps import Steps
from .differences import GEstimationSteps
from .options import ALearningOptions
from .ratios import RatioSteps


class ALearningMethod(PenalizedMethod[ALearningOptions]):
    """A-learning, which for continuous outcomes is G-estimation."""

    title = "A-learning"
    options_class = ALearningOptions

    @property
    def capabilities(self) -> Capabilities:
        options = self.options
        limit = None
        if self._is_of_ratios:
            limit = f"A-learning of a {self.outcome.type} outcome"
        elif options.penalized and options.concordance:
            limit = "The concordance criterion"
        elif options.penalized and options.paper:
            limit = "The Dantzig selector as published"
        return Capabilities(
            two_arms_only=limit,
            has_path=options.penalized and not self._is_of_ratios,
            gains_from_splitting=options.penalized,
            weights_equal_copies=True,
        )

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        """The steps for mean differences, or those for rate and odds ratios."""
        if stage.family is GAUSSIAN:
            return GEstimationSteps(self.options, stage, seed)
        return RatioSteps(self.options, stage, seed)

    def check(self, specification: Specification) -> None:
        """Also refuse the Dantzig selector for an outcome that is not continuous."""
        super().check(specification)
        if self.options.penalty == "dantzig" and self._is_of_ratios:
            raise PlanError("The Dantzig selector is for continuous outcomes. To select modifiers here, use pdr.")

    def describe(self, sample: Sample, fits: Sequence[StageFit]) -> str:
        """The manuscript's sentences on the estimating equations and the selection."""
        if not self._is_of_ratios:
            selection = describe_selection(
                self.options,
                "the Dantzig selector (Shi et al. 2018)",
                cross_validated=False,
                refitted=self.options.refit,
            )
            return f"Effects were estimated by doubly robust G-estimation (A-learning; Robins 2004). {selection}"
        source = "Robins et al. 1992" if self.outcome.type == "count" else "Tchetgen Tchetgen et al. 2010"
        return (
            f"Effects were estimated by doubly robust A-learning ({source}), with the treatment-free model "
            f"taken from an unweighted regression. {ALL_KEPT}"
        )

    @property
    def _is_of_ratios(self) -> bool:
        return self.outcome.type in ("count", "binary")
