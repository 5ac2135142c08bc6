"""Benefit score: what it takes, and how it is described."""

from collections.abc import Sequence

from ...core.errors import PlanError, listed, quoted
from ...data.decision import StageDesign
from ...data.history import Cohort
from ...data.sample import Sample
from ...spec.specification import Specification
from ..method import ALL_KEPT, Capabilities
from ..options import refuse_unused
from ..penalized import PenalizedMethod
from ..step_results import StageFit
from ..steps import Steps
from .losses import HINGE_LOSSES
from .options import BenefitScoreOptions, suits_cox
from .steps import BenefitSteps

_REQUIRED_OUTCOMES = {"logistic": ["binary"], "poisson": ["count"], "cox": ["survival"]}
_TWO_ARM_LOSSES = HINGE_LOSSES | {"flipped"}


class BenefitScoreMethod(PenalizedMethod[BenefitScoreOptions]):
    """Benefit scores by weighting or A-learning, for any outcome."""

    title = "Benefit score"
    options_class = BenefitScoreOptions

    @property
    def capabilities(self) -> Capabilities:
        options, loss = self.options, self._loss
        limit = None
        if options.approach == "a_learning":
            limit = "The A-learning approach"
        elif options.score == "boosted" or loss in _TWO_ARM_LOSSES:
            limit = f"A {options.score} score with the {loss} loss"
        # Only a linear score whose loss is built in, smooth, and a sum over patients, can have intervals.
        has_intervals = options.score == "linear" and loss not in {*HINGE_LOSSES, "cox", "custom"}
        return Capabilities(
            several_stages=False,
            two_arms_only=limit,
            has_path=options.has_lasso(self.outcome),
            readable=options.score == "linear",
            rests_on_hazard_ratios=loss == "cox",
            gains_from_splitting=options.penalized and has_intervals,
            intervals_beyond_two_arms=loss != "outcome_weighted",  # which then has no unpenalized model
            subgroup_validation="splits",
        )

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        return BenefitSteps(self.options, stage, seed)

    def check(self, specification: Specification) -> None:
        """Also refuse options that do not go together, or that would be ignored."""
        super().check(specification)
        conflict = self._conflict(specification)
        if conflict:
            raise PlanError(f"{conflict}. Change the method's options.")
        if not self.capabilities.has_path:
            unused = ["penalty_factors", "alpha"]
            if self._loss not in HINGE_LOSSES:  # there it sets the cost
                unused.append("fixed_penalty")
            refuse_unused(self.options, "on a score without a lasso", *unused)

    def check_cohort(self, cohort: Cohort) -> None:
        """Also refuse penalty factors of columns that are not candidates."""
        super().check_cohort(cohort)
        candidates = cohort.stages[0].encoding.names
        unknown = sorted(set(self.options.penalty_factors) - set(candidates))
        if unknown:
            raise PlanError(f"`penalty_factors` names {quoted(unknown)}; the candidates are {quoted(candidates, 30)}.")

    def describe(self, sample: Sample, fits: Sequence[StageFit]) -> str:
        """The score, its loss and its tuning, in sentences fit for a manuscript."""
        options = self.options
        approach = "inverse-propensity weighting" if options.approach == "weighting" else "A-learning"
        loss = self._loss.replace("_", "-")
        estimation = f"The {options.score} benefit score was estimated by {approach} with the {loss} loss"
        estimation += " (Chen et al. 2017)"
        if options.augments(self.outcome, sample.has_flexible_baseline):
            estimation += ", augmented by a lasso model of the outcome"
        sentences = [f"{estimation}.", "It relies on the propensity model."]
        if not options.penalized:
            return " ".join([*sentences, ALL_KEPT])

        tuned = "number of trees" if options.score == "boosted" else "penalty"
        tuning = "fixed" if options.fixed_penalty else "chosen by five-fold cross-validation"
        return " ".join([*sentences, f"Its {tuned} was {tuning}."])

    @property
    def _loss(self) -> str:
        return self.options.loss_for(self.outcome)

    def _conflict(self, specification: Specification) -> str | None:
        """The first way in which the options conflict with each other or with the plan, as a sentence."""
        options = self.options
        stage = specification.stages[0]
        score = options.score
        loss = self._loss
        is_hinge = loss in HINGE_LOSSES
        has_ridge = options.alpha < 1
        if loss in _REQUIRED_OUTCOMES and self.outcome.type not in _REQUIRED_OUTCOMES[loss]:
            return f"The {loss} loss is for {listed(_REQUIRED_OUTCOMES[loss])} outcomes"
        if loss == "cox" and not suits_cox(self.outcome):
            return "The cox loss is for mean time, with no competing events and no delayed entry"
        if is_hinge and score not in ("linear", "gaussian"):
            return "A hinge loss takes a `linear` or a `gaussian` score"
        if score == "gaussian" and not is_hinge:
            return "A `gaussian` score needs a hinge loss"
        if not options.penalized and (is_hinge or score != "linear"):
            return "`penalty: none` is for a linear score and a smooth loss"
        if options.augments(self.outcome) and loss in ("cox", "exponential"):
            return f"The {loss} loss cannot be augmented"
        if has_ridge and (is_hinge or not options.linear_in_columns):
            return "`alpha` is for linear and additive scores with a smooth loss"
        if options.paper and (score != "linear" or has_ridge):
            return "`variant: paper` is for linear scores and the lasso"
        if not options.linear_in_columns and not stage.candidates:
            return f"A {score} score needs modifiers"
        if not options.linear_in_columns and stage.forced:
            return f"A {score} score cannot force terms"
        return None
