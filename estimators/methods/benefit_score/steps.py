"""A benefit score's steps. It models no main effects, so those coefficients stay zero."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Floats
from ...core.errors import ConvergenceError
from ...data.information import is_wide, require_narrow
from ...data.resampling import step_rng
from ...data.stage_design import StageDesign
from ...nuisance.propensity import Nuisance, TreatmentModel
from ...numerics.estimating_equations import Equations
from ...numerics.families import GAUSSIAN
from ...numerics.glm import regress
from ...numerics.kernel import Design, Grid
from ...numerics.sandwich import Influence, leverage
from ...numerics.solution import Solution
from ...rules.blip import Blip
from ...rules.curves import Curve, RandomFourierFeatures, Splines, Trees, fourier_features
from ..step_results import Initial, LambdaPath, Refit, Selection, StageFit
from ..steps import Estimated, Steps, separation_notes
from ..tuning import as_path
from . import additive, boosting
from .augmentation import predict_outcome
from .hinge import fit_hinge
from .losses import LIKELIHOODS, treatment_effect
from .options import BenefitScoreOptions
from .problem import Problem

_COSTS = 0.1, 0.5, 1, 2, 10
_WAVES = 128


@dataclass(frozen=True)
class Augmented(Initial):
    augmentation: Floats | None = None


@dataclass(frozen=True)
class ScorePath(LambdaPath):
    bends: Floats | None = None  # (lambdas, arms - 1, two per continuous modifier)


class BenefitSteps(Steps[BenefitScoreOptions]):
    def __init__(self, options: BenefitScoreOptions, stage: StageDesign, seed: int) -> None:
        super().__init__(options, stage, seed)
        self.x = np.ascontiguousarray(stage.basis.z[:, : stage.layout.n_blip])
        self.name = options.loss_for(stage.outcome.declared.type)
        self.grid: Floats | Grid = Grid(options.grid_size or 40, options.grid_ratio or 0.008)
        if options.fixed_penalty:
            self.grid = np.array([options.fixed_penalty])
        self.has_path = options.penalized and options.score in ("linear", "additive") and "hinge" not in self.name

    @cached_property
    def treatment_model(self) -> TreatmentModel:
        model = self.propensity_model
        return (
            model
            if model.learner is not None or not self.options.penalized
            else replace(model, learner="lasso", cross_fitted=False)
        )

    @cached_property
    def bends(self) -> additive.SplineBasis:
        return additive.SplineBasis.of(self.x if self.options.score == "additive" else self.x[:, :1])

    @cached_property
    def basis(self) -> Floats:
        return np.hstack([self.x, self.bends.values(self.x)]) if len(self.bends.columns) else self.x

    def initial(self, nuisance: Nuisance) -> Initial:
        stage, propensity = self.stage, self.treatment_model.propensity(nuisance)
        augmentation = self._augment(propensity) if self.options.augments(stage.outcome.declared.type) else None
        problem, full = Problem(self.options, stage, propensity, augmentation), None
        if not self.options.penalized:
            require_narrow(stage, "Use fewer terms, or a penalty.")
        if (
            (not self.options.penalized or not is_wide(stage))
            and self.options.score == "linear"
            and "hinge" not in self.name
        ):
            full = self._unpenalized(problem)
        pilot, notes = full or self._solution(np.zeros((stage.n_arms - 1, stage.layout.n_blip))), ()
        if full and full.exact:
            notes = separation_notes(stage, full)
        return Augmented(
            pilot, full if full and full.exact else None, problem.balance, augmentation=augmentation, notes=notes
        )

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        if not self.has_path:
            return super().path(nuisance, initial)
        problem = self._problem(nuisance, initial)
        design, grid = problem.design(self.basis), self.grid
        solved = problem.path(design, problem.weights, self._factors(problem, design, problem.weights), grid, 1e-8)
        if not len(solved.lambdas):
            raise ConvergenceError("The score did not converge. Use fewer terms, or another loss.")
        contrasts = problem.to_contrasts @ solved.coefs.reshape(len(solved.lambdas), -1, self.basis.shape[1])
        linear = np.array([self._solution(part[:, : self.stage.layout.n_blip]).coef for part in contrasts])
        notes = as_path(solved).notes
        return ScorePath(
            solved.lambdas, linear, solved.losses, contrasts[:, :, self.stage.layout.n_blip :], notes=notes
        )

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        if not self.has_path:
            return super().select(nuisance, initial, path)
        problem, criterion = self._problem(nuisance, initial), np.zeros(len(path.lambdas))
        design, folds = problem.design(self.basis), self.folds("tuning")
        for held in (folds == fold for fold in range(folds.max() + 1) if len(criterion) > 1):
            training = problem.weights * ~held
            coefs = problem.path(design, training, self._factors(problem, design, training), path.lambdas, 1e-5).coefs
            criterion[: len(coefs)] += 2 * problem.held_out_loss(design, coefs, held) / problem.weights.sum()
            criterion[len(coefs) :] = np.inf
        index = int(criterion.argmin())
        return Selection(path.coefs[index] != 0, index, criterion)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> Refit:
        """Nothing is refitted: a penalized score stays shrunken, as in the paper."""
        problem, solution, curve = self._problem(nuisance, initial), initial.pilot, None
        if "hinge" in self.name:
            solution, curve = self._hinge(problem)
        elif self.options.score == "boosted":
            curve = self._boost(problem)
        elif selection.index is not None and isinstance(path, ScorePath) and path.bends is not None:
            solution, curve = (
                Solution.penalized(path.coefs[selection.index]),
                self._splines(path.bends[selection.index]),
            )
        refit = self.rule(solution, curve=curve)
        shifted = self.name == "outcome_weighted" and not np.array_equal(problem.outcome, self.stage.y)
        if self.stage.n_arms > 2 or shifted:  # a ratio of shifted outcomes would mislead
            return refit
        score = Blip(refit.blip.coef, curve).effects(self.stage.data.modifiers)[1]
        offset = problem.augmentation if problem.augmentation is not None and self.name != "squared" else 0
        return replace(
            refit,
            effect=treatment_effect(self.name, score, 0.5 if problem.weighting else problem.propensity[0], offset),
        )

    def influence(self, nuisance: Nuisance, solution: Solution) -> Influence:
        assert isinstance(solution, AugmentedSolution)
        stage, propensity = self.stage, self.treatment_model.propensity(nuisance)
        problem, received = Problem(self.options, stage, propensity, solution.augmentation), stage.received
        scores = (
            np.linalg.solve(problem.to_contrasts, solution.coef[stage.layout.n_main :].reshape(-1, stage.layout.n_blip))
            @ self.x.T
        )
        c = received[1:] - received[0] if problem.weighting else problem.c[None]
        _, slope, curvature = problem.loss((c * scores).sum(axis=0), problem.weights)
        if problem.weighting:
            in_logits = (c * slope)[:, None] * (propensity - received)[1:]
        else:
            in_logits = (-propensity[0] * propensity[1] * (slope - c * curvature * scores))[None]
        blocks, ridge = [self.x] * len(c), solution.ridge[stage.layout.n_main :]
        equations = Equations(blocks, c * slope, c[:, None] * c * curvature, ridge, in_logits)
        influence = self.stack(equations, nuisance, solution, leverage(blocks, c * curvature, c, ridge))
        to_contrasts = np.kron(problem.to_contrasts, np.eye(stage.layout.n_blip)).T
        return replace(influence, values=lambda rows: influence.values(rows) @ to_contrasts)

    def treated_as_known(self, fit: StageFit) -> tuple[Estimated, ...]:
        unstacked = super().treated_as_known(fit)
        return (*unstacked, "augmentation") if self.options.augments(self.stage.outcome.declared.type) else unstacked

    def _problem(self, nuisance: Nuisance, initial: Initial) -> Problem:
        assert isinstance(initial, Augmented)
        return Problem(self.options, self.stage, self.treatment_model.propensity(nuisance), initial.augmentation)

    def _solution(self, contrasts: Floats) -> Solution:
        return Solution.penalized(np.concatenate([np.zeros(self.stage.layout.n_main), contrasts.ravel()]))

    def _unpenalized(self, problem: Problem) -> Solution | None:
        stage, design = self.stage, problem.design(self.x)
        glm, ridge = problem.glm(design, problem.weights), np.zeros(design.width)
        if glm is None and self.options.penalized:  # it would have no standard errors, so it is of no use
            return None
        try:
            if glm is None:
                factors = self._factors(problem, design, problem.weights)
                (coef,) = problem.path(design, problem.weights, factors, np.zeros(1), 1e-8).coefs
            else:
                fit = regress(glm, stage.basis.contrast[design.source], start=np.zeros(design.width))
                coef, ridge = fit.coef, fit.ridge
        except (ConvergenceError, ValueError):
            if self.options.penalized:
                return None
            raise ConvergenceError("The unpenalized score did not converge. Use fewer terms, or a penalty.") from None
        solution = self._solution(problem.to_contrasts @ coef.reshape(-1, stage.layout.n_blip))
        if glm is None:
            return solution
        ridge = np.concatenate([np.zeros(stage.layout.n_main), ridge])
        return AugmentedSolution(solution.coef, stage.layout.is_blip, ridge, True, problem.augmentation)

    def _factors(self, problem: Problem, design: Design, weights: Floats) -> Floats:
        stage, given = self.stage, self.options.penalty_factors
        per_term = (
            np.array([given.get(name, 1.0) for name in stage.basis.names[: stage.layout.n_blip]])
            * ~stage.layout.free[: stage.layout.n_blip]
        )
        factors = np.concatenate([per_term, np.outer(per_term[self.bends.columns], additive.FACTORS).ravel()])[
            design.source
        ]
        if problem.multinomial:
            factors[0] = np.inf  # only differences between the scores matter
        if not self.options.paper:
            return factors
        # personalized leaves the scaling to glmnet, on columns in their own units.
        sd = np.r_[1, stage.basis.sd[: stage.layout.n_blip - 1]]
        raw = problem.design(self.x * sd + np.r_[0, stage.basis.mean[: stage.layout.n_blip - 1]])
        if self.name == "outcome_weighted" or (self.name == "flipped" and problem.weighting):
            signs = 1 if problem.weighting else np.sign(problem.c)[:, None]
            raw = Design(
                raw.z[: stage.n_rows] * signs, np.zeros(stage.n_rows, np.int64), raw.source, np.ones((1, raw.width))
            )
        spread = np.maximum(raw.sd(weights), 1e-15)
        return factors * spread / sd[design.source] * stage.layout.n_blip / max(stage.layout.n_blip - 1, 1)

    def _augment(self, propensity: Floats) -> Floats:
        stage, options = self.stage, self.options
        if options.own_augmentation:
            return np.asarray(options.own_augmentation(stage.data.covariates.values, stage.y), float)
        family = LIKELIHOODS.get(self.name, GAUSSIAN)
        return predict_outcome(stage, family, propensity, options.approach == "weighting", self.folds("augmentation"))

    def _curve_columns(self, used: np.ndarray) -> tuple[np.ndarray, Floats, Floats]:
        """From columns of x, the fields that every curve starts with."""
        basis = self.stage.basis
        return basis.source[used - 1], basis.mean[used - 1], basis.sd[used - 1]

    def _splines(self, bends: Floats) -> Curve | None:
        coef = self.bends.coef @ bends.T.reshape(len(self.bends.columns), 2, len(bends))
        used = np.abs(coef).sum(axis=(1, 2)) > 0
        return (
            Splines(*self._curve_columns(self.bends.columns[used]), self.bends.knots[used], coef[used])
            if used.any()
            else None
        )

    def _boost(self, problem: Problem) -> Curve:
        parts = boosting.flatten(
            boosting.boost(problem.loss, self.x[:, 1:], problem.c, problem.weights, self.folds("tuning"))
        )
        used = np.union1d(parts["column"][parts["column"] >= 0], [] if (parts["column"] >= 0).any() else [0]).astype(
            int
        )
        parts |= {"column": used.searchsorted(parts["column"]), "value": parts["value"] * problem.to_contrasts.item()}
        return Trees(*self._curve_columns(used + 1), **parts)

    def _hinge(self, problem: Problem) -> tuple[Solution, Curve | None]:
        stage, options, columns, frequencies = self.stage, self.options, self.x, None
        penalized = (~stage.layout.free[: stage.layout.n_blip]).astype(float)
        if options.score == "gaussian":  # a bandwidth of about the typical distance between patients
            frequencies = step_rng(self.seed, "waves").normal(size=(stage.layout.n_blip - 1, _WAVES)) / np.sqrt(
                stage.layout.n_blip - 1
            )
            columns, penalized = (
                np.hstack([self.x[:, :1], fourier_features(self.x[:, 1:], frequencies)]),
                np.sign(np.arange(1 + 2 * _WAVES)),
            )
        margins = problem.c * np.where(problem.outcome >= 0, 1, -1)
        weights = problem.weights / (1 if options.paper else problem.outcome.std())
        folds, agreement = self.folds("tuning"), np.zeros(len(_COSTS))
        for k, cost in enumerate(_COSTS if options.fixed_penalty is None else ()):
            for held in (folds == fold for fold in range(folds.max() + 1)):
                f = columns[held] @ fit_hinge(columns, margins, cost * weights * ~held, penalized)
                agreement[k] += (weights * margins)[held] @ np.sign(f)
        cost = 1 / options.fixed_penalty if options.fixed_penalty else _COSTS[int(agreement.argmax())]
        coef = fit_hinge(columns, margins, cost * weights, penalized) * problem.to_contrasts.item()
        if frequencies is None:
            return self._solution(coef), None
        curve = RandomFourierFeatures(*self._curve_columns(np.arange(1, stage.layout.n_blip)), frequencies, coef[1:])
        return self._solution(coef[0] * (np.arange(stage.layout.n_blip) == 0)), curve


@dataclass(frozen=True)
class AugmentedSolution(Solution):
    augmentation: Floats | None = None
