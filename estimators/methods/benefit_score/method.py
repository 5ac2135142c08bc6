"""A benefit score's steps, and what it refuses. It models no main effects, so those coefficients stay zero."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Floats
from ...core.errors import PlanError, listed, quoted
from ...history.decision import Decision, is_wide, require_narrow
from ...history.history import History
from ...history.sample import PeriodNuisances, Sample
from ...nuisance.propensity import TreatmentFit, TreatmentModel
from ...numerics.estimating_equations import Equations
from ...numerics.families import GAUSSIAN
from ...numerics.glm import Solution
from ...numerics.kernel import Grid
from ...numerics.sandwich import Influence, leverage
from ...rules.blip import Blip
from ...rules.curves import Curve
from ...spec.specification import Specification
from ..method import ALL_KEPT, Capabilities
from ..options import refuse_unused
from ..penalized import PenalizedMethod, PenalizedSteps
from ..step_results import FittedRule, Initial, LambdaPath, Selection, StageFit
from ..steps import Estimated, Steps, no_estimates, separation_notes
from .forms import (
    AugmentedSolution,
    LinearScore,
    ScorePath,
    fit_boosted_score,
    fit_gaussian_hinge_score,
    fit_linear_hinge_score,
)
from .problem import EFFECT_SCALES, HINGE_LOSSES, LIKELIHOODS, BenefitScoreOptions, Problem, suits_cox, treatment_effect
from .splines import predict_outcome

_REQUIRED_OUTCOMES = {"logistic": ["binary"], "poisson": ["count"], "cox": ["survival"]}
_TWO_ARM_LOSSES = HINGE_LOSSES | {"flipped"}

_GRID = Grid(40, 0.008)
_LEVEL_FOR_A_STACK = 0.001  # of the logistic model's check; here a false alarm costs precision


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

    def steps(self, decision: Decision, seed: int) -> Steps:
        return BenefitSteps(self.options, decision, seed)

    def check(self, specification: Specification) -> None:
        """Refuse options that do not go together, or that would be ignored."""
        super().check(specification)
        conflict = self._conflict(specification)
        if conflict:
            raise PlanError(f"{conflict}. Change the method's options.")
        if not self.capabilities.has_path:
            unused = ["penalty_factors", "alpha"]
            if self._loss not in HINGE_LOSSES:  # there it sets the cost
                unused.append("fixed_penalty")
            refuse_unused(self.options, "on a score without a lasso", *unused)

    def check_history(self, history: History) -> None:
        """Refuse penalty factors of columns that are not candidates."""
        super().check_history(history)
        candidates = history.periods[0].encoding.names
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


@dataclass(frozen=True)
class AugmentedInitial(Initial):
    """The initial estimator, with the prediction of the outcome that later steps take out of the loss."""

    augmentation: Floats | None = None


class BenefitSteps(PenalizedSteps[BenefitScoreOptions]):
    """Linear and additive scores with a smooth loss have a path. The others are fitted and tuned in one step."""

    def __init__(self, options: BenefitScoreOptions, decision: Decision, seed: int) -> None:
        super().__init__(options, decision, seed)
        self.loss_name = options.loss_for(decision.outcome.declared)
        self.augments = options.augments(decision.outcome.declared, decision.has_flexible_baseline)
        self.linear_score = LinearScore(options, self.decision)

    def weights_to_cohort(self, nuisances: PeriodNuisances) -> Floats | None:
        """Inverse-propensity weights count every patient alike, and need only those for sites."""
        return nuisances.site_weights

    @cached_property
    def treatment_model(self) -> TreatmentModel:
        """For a penalized score, a lasso that is not cross-fitted, unless the plan or the data call for another."""
        model = self.propensity_model
        # Where a line is the right shape, the lasso's weights are much steadier than a stack's held-out ones.
        line_fits = self.decision.nuisances.simple_propensity_fits(_LEVEL_FOR_A_STACK)
        needs_stack = model.learned is not None and (not line_fits or self.decision.period.compares_within_sites)
        if model.learner in (None, "auto") and self.options.penalized and not needs_stack:
            return replace(model, learner="lasso", learned=None, cross_fitted=False)
        return model

    def initial(self, nuisance: TreatmentFit) -> Initial:
        """The augmentation and, where there is one, the unpenalized linear score."""
        decision = self.decision
        options = self.options
        propensity = self.treatment_model.propensity(nuisance)
        problem = Problem(options, decision, propensity, self._augmentation(propensity))
        if not options.penalized:
            require_narrow(decision, "Use fewer terms, or a penalty.")
        pilot = None
        is_smooth_linear = options.score == "linear" and self.loss_name not in HINGE_LOSSES
        if is_smooth_linear and not (options.penalized and is_wide(decision)):
            pilot = self.linear_score.unpenalized(problem)
        if pilot is None:
            pilot = no_estimates(self.layout)
        return AugmentedInitial(
            pilot=pilot,
            full=pilot if pilot.is_unpenalized else None,
            weights=problem.balancing_weights,
            augmentation=problem.augmentation,
            notes=separation_notes(decision, pilot),
        )

    def path(self, nuisance: TreatmentFit, initial: Initial) -> LambdaPath:
        """The lasso's or the elastic net's path."""
        fixed = self.options.fixed_penalty
        return self.linear_score.path(self._problem(nuisance, initial), np.array([fixed]) if fixed else _GRID)

    def select(self, nuisance: TreatmentFit, initial: Initial, path: LambdaPath) -> Selection:
        """The penalty with the least cross-validated loss."""
        problem = self._problem(nuisance, initial)
        criterion = self.linear_score.held_out_deviance(problem, path.lambdas, self.folds("tuning"))
        index = int(criterion.argmin())
        return Selection(path.coefs[index] != 0, index, criterion)

    def refit(self, nuisance: TreatmentFit, initial: Initial, path: LambdaPath, selection: Selection) -> FittedRule:
        """The score at the chosen penalty. It is not refitted: it stays shrunken, as in the paper."""
        assert isinstance(path, ScorePath)
        solution = Solution.penalized(path.coefs[selection.index])
        curve = self.linear_score.curve(path.spline_coefs[selection.index])
        return self._rule_of_score(self._problem(nuisance, initial), solution, curve)

    def without_selection(self, nuisance: TreatmentFit, initial: Initial) -> FittedRule:
        """A score under a hinge loss, a boosted score, or the unpenalized linear one."""
        problem = self._problem(nuisance, initial)
        solution, curve = initial.pilot, None
        if self.options.score == "gaussian":
            solution, curve = fit_gaussian_hinge_score(problem, self.folds("tuning"), self.seed)
        elif self.loss_name in HINGE_LOSSES:
            solution = fit_linear_hinge_score(problem, self.folds("tuning"))
        elif self.options.score == "boosted":
            solution, curve = fit_boosted_score(problem, self.folds("tuning"))
        return self._rule_of_score(problem, solution, curve)

    def influence(self, nuisance: TreatmentFit, solution: Solution) -> Influence:
        """Each row's influence on the unpenalized contrasts, from the gradient of the loss."""
        assert isinstance(solution, AugmentedSolution)
        layout = self.layout
        x = self.linear_score.x
        received = self.decision.received
        propensity = self.treatment_model.propensity(nuisance)
        problem = Problem(self.options, self.decision, propensity, solution.augmentation)

        contrasts = solution.coef[layout.n_main :].reshape(-1, layout.n_blip)
        scores = np.linalg.solve(problem.to_contrasts, contrasts) @ x.T  # (arms - 1, rows)
        group, coding = problem.coding
        multipliers = coding[group].T if problem.weighting else problem.multiplier[None]
        _, negative_gradient, curvature = problem.loss((multipliers * scores).sum(axis=0), problem.weights)
        contributions = multipliers * negative_gradient
        if problem.weighting:  # the propensity is in the weights
            logit_derivatives = contributions[:, None] * (propensity - received)[1:]
        else:  # it is in the multiplier
            in_multiplier = negative_gradient - multipliers * curvature * scores
            logit_derivatives = (-propensity[0] * propensity[1] * in_multiplier)[None]

        equations = Equations(
            blocks=[x] * len(multipliers),
            contributions=contributions,
            jacobian_terms=multipliers[:, None] * multipliers * curvature,
            ridge=solution.ridge[layout.n_main :],
            logit_derivatives=logit_derivatives,
        )
        hat_values = leverage(equations.blocks, multipliers * curvature, multipliers, equations.ridge)
        on_scores = self.stack(equations, nuisance, solution, hat_values)
        to_contrasts = np.kron(problem.to_contrasts, np.eye(layout.n_blip)).T
        return replace(on_scores, values=lambda rows: on_scores.values(rows) @ to_contrasts)

    def treated_as_known(self, fit: StageFit) -> tuple[Estimated, ...]:
        """What the standard errors do not allow for, which includes any augmentation."""
        unstacked = super().treated_as_known(fit)
        if self.augments:
            return (*unstacked, "augmentation")
        return unstacked

    def _problem(self, nuisance: TreatmentFit, initial: Initial) -> Problem:
        assert isinstance(initial, AugmentedInitial)
        propensity = self.treatment_model.propensity(nuisance)
        return Problem(self.options, self.decision, propensity, initial.augmentation)

    def _augmentation(self, propensity: Floats) -> Floats | None:
        """The user's or a lasso's prediction of each row's outcome; None if the loss is not augmented."""
        decision = self.decision
        options = self.options
        if not self.augments:
            return None
        if options.own_augmentation:
            return np.asarray(options.own_augmentation(decision.period.covariates.values, decision.y), float)
        family = LIKELIHOODS.get(self.loss_name, GAUSSIAN)
        folds = self.folds("augmentation")
        return predict_outcome(decision, family, propensity, folds, weighting=options.approach == "weighting")

    def _rule_of_score(self, problem: Problem, solution: Solution, curve: Curve | None) -> FittedRule:
        rule = self.rule(solution, curve=curve)
        return replace(
            rule,
            effect=self._effect(problem, Blip(rule.blip.coef, curve)),
            effect_scale=EFFECT_SCALES.get(self.loss_name),
            unrounded=("margin",) if self.loss_name in HINGE_LOSSES and self.options.paper else (),
        )

    def _effect(self, problem: Problem, blip: Blip) -> Floats | None:
        """The treatment effect that each row's score stands for, where it stands for one."""
        decision = self.decision
        if decision.n_arms > 2:
            return None
        if self.loss_name == "outcome_weighted" and not np.array_equal(problem.outcome, decision.y):
            return None  # a ratio of shifted outcomes would mislead
        contrast = blip.effects(decision.period.modifiers)[1]
        treated_share = 0.5 if problem.weighting else problem.propensity[0]
        offset = 0 if problem.offset is None else problem.offset
        return treatment_effect(self.loss_name, contrast, treated_share, offset)
