"""Penalized G-estimation: what it takes, and how it is described."""

from collections.abc import Sequence

from ...core.errors import PlanError
from ...data.decision import StageDesign
from ...data.sample import Sample
from ...numerics.families import GAUSSIAN
from ...spec.specification import Specification
from ..method import Capabilities, describe_selection
from ..penalized import PenalizedMethod
from ..step_results import StageFit
from ..steps import Steps
from .difference_steps import VisitDifferenceSteps
from .options import PenalizedGOptions
from .ratio_steps import VisitRatioSteps
from .steps import full_model

_RATIO_MODELS = {
    "count": (
        "Effects are log rate ratios for the same visit's count, given the measured history. They were estimated by "
        "doubly robust G-estimation of a multiplicative structural nested mean model (Robins et al. 1992), with a "
        "negative binomial working variance"
    ),
    "binary": (
        "Effects are log odds ratios for the same visit's outcome. They are averaged over patients with the same "
        "measured history, and so are usually nearer zero than a mixed model's, which hold a patient's frailty fixed. "
        "They were estimated by doubly robust G-estimation (Tchetgen Tchetgen et al. 2010), with the treatment model "
        "fitted among visits without the event"
    ),
}
_SET_ASIDE = {
    "feedback": (
        "could have biased the effects, as earlier outcomes or treatments predicted later visits' covariates or "
        "treatment beyond what the models allowed for"
    ),
    "unsteady": "would have made the fit unsteady, as can happen where one arm has hardly any events",
}


class PenalizedGMethod(PenalizedMethod[PenalizedGOptions]):
    """Penalized G-estimation, for a continuous outcome, a count or a binary outcome at each of a patient's visits."""

    title = "Penalized G-estimation"
    options_class = PenalizedGOptions

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            outcome_types=("continuous", "count", "binary"),
            several_stages=False,
            visits=True,
            two_arms_only="Penalized G-estimation",
            has_path=self.options.penalized,
            gains_from_splitting=self.options.penalized,
        )

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        """The steps for mean differences, or those for rate and odds ratios."""
        if stage.family is GAUSSIAN:
            return VisitDifferenceSteps(self.options, stage, seed)
        return VisitRatioSteps(self.options, stage, seed)

    def check(self, specification: Specification) -> None:
        """Also refuse the paper's variant for an outcome that the paper does not cover."""
        super().check(specification)
        if self.options.paper and specification.outcome.type != "continuous":
            raise PlanError(
                "Penalized G-estimation as published is for continuous outcomes, and this one is "
                f"{specification.outcome.type}. Remove `variant: paper`."
            )

    def describe(self, sample: Sample, fits: Sequence[StageFit]) -> str:
        """The equations, the working correlation that was really used, and the selection."""
        set_aside = full_model(fits[0]).set_aside
        options = self.options
        selector = f"the {options.penalty.upper()} penalty"
        selection = describe_selection(options, selector, cross_validated=False, refitted=options.refits)
        if sample.cohort.outcome.family is GAUSSIAN:
            weights = "two-sided" if options.two_sided else "past-only"
            return (
                "Effects on the same visit's outcome were estimated by doubly robust G-estimation (Jaman et al. 2024), "
                f"with an {options.correlation} working correlation and {weights} weights. {selection}"
            )
        correlation = f"Visits were weighted by an {options.correlation} working correlation, with past-only weights."
        if set_aside or options.correlation == "independence":
            correlation = "The working correlation was independence."
        if set_aside:
            correlation += f" An {options.correlation} one {_SET_ASIDE[set_aside]}."
        model = _RATIO_MODELS[self.outcome.type]
        return f"{model}, extending the approach of Jaman et al. (2024). {correlation} {selection}"
