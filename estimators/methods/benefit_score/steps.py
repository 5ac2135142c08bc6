"""A benefit score's steps. It models no main effects, so those coefficients stay zero."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Floats
from ...data.decision import StageDesign, is_wide, require_narrow
from ...data.sample import PeriodNuisances
from ...nuisance.propensity import Nuisance, TreatmentModel
from ...numerics.estimating_equations import Equations
from ...numerics.families import GAUSSIAN
from ...numerics.glm import Solution
from ...numerics.kernel import Grid
from ...numerics.sandwich import Influence, leverage
from ...rules.blip import Blip
from ...rules.curves import Curve
from ..penalized import PenalizedSteps
from ..step_results import FittedRule, Initial, LambdaPath, Selection, StageFit
from ..steps import Estimated, no_estimates, separation_notes
from .augmentation import predict_outcome
from .boosting import fit_boosted_score
from .hinge_score import fit_gaussian_hinge_score, fit_linear_hinge_score
from .linear_score import AugmentedSolution, LinearScore, ScorePath
from .losses import EFFECT_SCALES, HINGE_LOSSES, LIKELIHOODS, treatment_effect
from .options import BenefitScoreOptions
from .problem import Problem

_GRID = Grid(40, 0.008)
_LEVEL_FOR_A_STACK = 0.001  # of the logistic model's check; here a false alarm costs precision


@dataclass(frozen=True)
class AugmentedInitial(Initial):
    """The initial estimator, with the prediction of the outcome that later steps take out of the loss."""

    augmentation: Floats | None = None


class BenefitSteps(PenalizedSteps[BenefitScoreOptions]):
    """Linear and additive scores with a smooth loss have a path. The others are fitted and tuned in one step."""

    def __init__(self, options: BenefitScoreOptions, stage: StageDesign, seed: int) -> None:
        super().__init__(options, stage, seed)
        self.loss_name = options.loss_for(stage.outcome.declared)
        self.augments = options.augments(stage.outcome.declared, stage.has_flexible_baseline)
        self.linear_score = LinearScore(options, self.stage)

    def weights_to_cohort(self, nuisances: PeriodNuisances) -> Floats | None:
        """Inverse-propensity weights count every patient alike, and need only those for sites."""
        return nuisances.site_weights

    @cached_property
    def treatment_model(self) -> TreatmentModel:
        """For a penalized score, a lasso that is not cross-fitted, unless the plan or the data call for another."""
        model = self.propensity_model
        # Where a line is the right shape, the lasso's weights are much steadier than a stack's held-out ones.
        line_fits = self.stage.nuisances.simple_propensity_fits(_LEVEL_FOR_A_STACK)
        needs_stack = model.learned is not None and (not line_fits or self.stage.data.compares_within_sites)
        if model.learner in (None, "auto") and self.options.penalized and not needs_stack:
            return replace(model, learner="lasso", learned=None, cross_fitted=False)
        return model

    def initial(self, nuisance: Nuisance) -> Initial:
        """The augmentation and, where there is one, the unpenalized linear score."""
        stage = self.stage
        options = self.options
        propensity = self.treatment_model.propensity(nuisance)
        problem = Problem(options, stage, propensity, self._augmentation(propensity))
        if not options.penalized:
            require_narrow(stage, "Use fewer terms, or a penalty.")
        pilot = None
        is_smooth_linear = options.score == "linear" and self.loss_name not in HINGE_LOSSES
        if is_smooth_linear and not (options.penalized and is_wide(stage)):
            pilot = self.linear_score.unpenalized(problem)
        if pilot is None:
            pilot = no_estimates(self.layout)
        return AugmentedInitial(
            pilot=pilot,
            full=pilot if pilot.is_unpenalized else None,
            weights=problem.balancing_weights,
            augmentation=problem.augmentation,
            notes=separation_notes(stage, pilot),
        )

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        """The lasso's or the elastic net's path."""
        fixed = self.options.fixed_penalty
        return self.linear_score.path(self._problem(nuisance, initial), np.array([fixed]) if fixed else _GRID)

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        """The penalty with the least cross-validated loss."""
        problem = self._problem(nuisance, initial)
        criterion = self.linear_score.held_out_deviance(problem, path.lambdas, self.folds("tuning"))
        index = int(criterion.argmin())
        return Selection(path.coefs[index] != 0, index, criterion)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> FittedRule:
        """The score at the chosen penalty. It is not refitted: it stays shrunken, as in the paper."""
        assert isinstance(path, ScorePath)
        solution = Solution.penalized(path.coefs[selection.index])
        curve = self.linear_score.curve(path.spline_coefs[selection.index])
        return self._rule_of_score(self._problem(nuisance, initial), solution, curve)

    def without_selection(self, nuisance: Nuisance, initial: Initial) -> FittedRule:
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

    def influence(self, nuisance: Nuisance, solution: Solution) -> Influence:
        """Each row's influence on the unpenalized contrasts, from the gradient of the loss."""
        assert isinstance(solution, AugmentedSolution)
        layout = self.layout
        x = self.linear_score.x
        received = self.stage.received
        propensity = self.treatment_model.propensity(nuisance)
        problem = Problem(self.options, self.stage, propensity, solution.augmentation)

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
        """As for every method, and the augmentation too."""
        unstacked = super().treated_as_known(fit)
        if self.augments:
            return (*unstacked, "augmentation")
        return unstacked

    def _problem(self, nuisance: Nuisance, initial: Initial) -> Problem:
        assert isinstance(initial, AugmentedInitial)
        propensity = self.treatment_model.propensity(nuisance)
        return Problem(self.options, self.stage, propensity, initial.augmentation)

    def _augmentation(self, propensity: Floats) -> Floats | None:
        """The user's or a lasso's prediction of each row's outcome; None if the loss is not augmented."""
        stage = self.stage
        options = self.options
        if not self.augments:
            return None
        if options.own_augmentation:
            return np.asarray(options.own_augmentation(stage.data.covariates.values, stage.y), float)
        family = LIKELIHOODS.get(self.loss_name, GAUSSIAN)
        folds = self.folds("augmentation")
        return predict_outcome(stage, family, propensity, folds, weighting=options.approach == "weighting")

    def _rule_of_score(self, problem: Problem, solution: Solution, curve: Curve | None) -> FittedRule:
        rule = self.rule(solution, curve=curve)
        return replace(
            rule,
            effect=self._effect(problem, Blip(rule.blip.coef, curve)),
            effect_scale=EFFECT_SCALES.get(self.loss_name),
            unrounded=("margin",) if self.loss_name in HINGE_LOSSES and not self.options.rounds_hinge else (),
        )

    def _effect(self, problem: Problem, blip: Blip) -> Floats | None:
        """The treatment effect that each row's score stands for, where it stands for one."""
        stage = self.stage
        if stage.n_arms > 2:
            return None
        if self.loss_name == "outcome_weighted" and not np.array_equal(problem.outcome, stage.y):
            return None  # a ratio of shifted outcomes would mislead
        contrast = blip.effects(stage.data.modifiers)[1]
        treated_share = 0.5 if problem.weighting else problem.propensity[0]
        offset = 0 if problem.offset is None else problem.offset
        return treatment_effect(self.loss_name, contrast, treated_share, offset)
