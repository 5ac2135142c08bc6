"""A benefit score's steps. It models no main effects, so those coefficients stay zero."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...core.arrays import Floats
from ...core.errors import ConvergenceError
from ...data.resampling import step_rng
from ...data.stage_design import StageDesign
from ...nuisance.propensity import TreatmentModel, softmax
from ...numerics.estimating_equations import Equations
from ...numerics.families import GAUSSIAN
from ...numerics.glm import regress
from ...numerics.kernel import Design, Grid
from ...numerics.sandwich import Influence, leverage
from ...numerics.solution import Solution
from ...rules.blip import Blip, Curve, RandomFourierFeatures, Splines, Trees, fourier_features
from ..step_results import Initial, LambdaPath, Nuisance, Refit, Selection
from ..steps import Steps, separation_notes
from ..tuning import as_path
from . import additive, boosting
from .augmentation import predict_outcome
from .hinge import fit_hinge
from .losses import LIKELIHOODS, treatment_effect
from .problem import Problem

if TYPE_CHECKING:
    from . import BenefitScoreMethod

_COSTS = 0.1, 0.5, 1, 2, 10
_WAVES = 128


@dataclass(frozen=True)
class Augmented(Initial):
    augmentation: Floats | None = None


@dataclass(frozen=True)
class ScorePath(LambdaPath):
    bends: Floats | None = None  # (lambdas, arms - 1, two per continuous modifier)


class BenefitSteps(Steps):
    def __init__(self, method: "BenefitScoreMethod", decision: StageDesign, seed: int) -> None:
        super().__init__(decision, seed, method)
        self.method, self.x = method, np.ascontiguousarray(decision.basis.z[:, : decision.m])
        self.name = method.loss_for(decision.cohort.outcome.type)
        self.grid: Floats | Grid = Grid(method.grid_size or 40, method.grid_ratio or 0.008)
        if method.fixed_penalty:
            self.grid = np.array([method.fixed_penalty])
        self.has_path = method.penalized and method.score in ("linear", "additive") and "hinge" not in self.name

    @cached_property
    def treatment_model(self) -> TreatmentModel:
        model = TreatmentModel.of(self.decision, self.folds)
        return (
            model if model.learner or not self.method.penalized else replace(model, learner="lasso", cross_fitted=False)
        )

    @cached_property
    def bends(self) -> additive.SplineBasis:
        return additive.SplineBasis.of(self.x if self.method.score == "additive" else self.x[:, :1])

    @cached_property
    def basis(self) -> Floats:
        return np.hstack([self.x, self.bends.values(self.x)]) if len(self.bends.columns) else self.x

    def initial(self, nuisance: Nuisance) -> Initial:
        decision, propensity = self.decision, softmax(self.treatment_model.logits(nuisance))
        augmentation = self._augment(propensity) if self.method.augments(decision.cohort.outcome.type) else None
        problem, full = Problem(self.method, decision, propensity, augmentation), None
        if not self.method.penalized:
            decision.require_narrow("Use fewer terms, or a penalty.")
        if (
            (not self.method.penalized or not decision.wide)
            and self.method.score == "linear"
            and "hinge" not in self.name
        ):
            full = self._unpenalized(problem)
        pilot, notes = full or self._solution(np.zeros((decision.arms - 1, decision.m))), ()
        if full and full.exact:
            notes = separation_notes(decision, full)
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
        linear = np.array([self._solution(part[:, : self.decision.m]).coef for part in contrasts])
        notes = as_path(solved).notes
        return ScorePath(solved.lambdas, linear, solved.losses, contrasts[:, :, self.decision.m :], notes=notes)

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
        elif self.method.score == "boosted":
            curve = self._boost(problem)
        elif selection.index is not None and isinstance(path, ScorePath) and path.bends is not None:
            solution, curve = (
                Solution.penalized(path.coefs[selection.index]),
                self._splines(path.bends[selection.index]),
            )
        refit = self.rule(solution, curve=curve)
        shifted = self.name == "outcome_weighted" and not np.array_equal(problem.outcome, self.decision.y)
        if self.decision.arms > 2 or shifted:  # a ratio of shifted outcomes would mislead
            return refit
        score = Blip(refit.blip.coef, curve).effects(self.decision.stage.modifiers)[1]
        offset = problem.augmentation if problem.augmentation is not None and self.name != "squared" else 0
        return replace(
            refit,
            effect=treatment_effect(self.name, score, 0.5 if problem.weighting else problem.propensity[0], offset),
        )

    def influence(self, nuisance: Nuisance, solution: Solution) -> Influence:
        assert isinstance(solution, AugmentedSolution)
        decision, propensity = self.decision, softmax(self.treatment_model.logits(nuisance))
        problem, received = Problem(self.method, decision, propensity, solution.augmentation), decision.received
        scores = np.linalg.solve(problem.to_contrasts, solution.coef[decision.q :].reshape(-1, decision.m)) @ self.x.T
        c = received[1:] - received[0] if problem.weighting else problem.c[None]
        _, slope, curvature = problem.loss((c * scores).sum(axis=0), problem.weights)
        if problem.weighting:
            in_logits = (c * slope)[:, None] * (propensity - received)[1:]
        else:
            in_logits = (-propensity[0] * propensity[1] * (slope - c * curvature * scores))[None]
        blocks, ridge = [self.x] * len(c), solution.ridge[decision.q :]
        equations = Equations(blocks, c * slope, c[:, None] * c * curvature, ridge, in_logits)
        influence = self.stack(equations, nuisance, solution, leverage(blocks, c * curvature, c, ridge))
        to_contrasts = np.kron(problem.to_contrasts, np.eye(decision.m)).T
        return replace(influence, values=lambda rows: influence.values(rows) @ to_contrasts)

    def _problem(self, nuisance: Nuisance, initial: Initial) -> Problem:
        assert isinstance(initial, Augmented)
        return Problem(self.method, self.decision, softmax(self.treatment_model.logits(nuisance)), initial.augmentation)

    def _solution(self, contrasts: Floats) -> Solution:
        return Solution.penalized(np.concatenate([np.zeros(self.decision.q), contrasts.ravel()]))

    def _unpenalized(self, problem: Problem) -> Solution | None:
        decision, design = self.decision, problem.design(self.x)
        glm, ridge = problem.glm(design, problem.weights), np.zeros(design.width)
        if glm is None and self.method.penalized:  # it would have no standard errors, so it is of no use
            return None
        try:
            if glm is None:
                factors = self._factors(problem, design, problem.weights)
                (coef,) = problem.path(design, problem.weights, factors, np.zeros(1), 1e-8).coefs
            else:
                fit = regress(glm, decision.basis.contrast[design.source], start=np.zeros(design.width))
                coef, ridge = fit.coef, fit.ridge
        except (ConvergenceError, ValueError):
            if self.method.penalized:
                return None
            raise ConvergenceError("The unpenalized score did not converge. Use fewer terms, or a penalty.") from None
        solution = self._solution(problem.to_contrasts @ coef.reshape(-1, decision.m))
        if glm is None:
            return solution
        ridge = np.concatenate([np.zeros(decision.q), ridge])
        return AugmentedSolution(solution.coef, decision.is_blip, ridge, True, problem.augmentation)

    def _factors(self, problem: Problem, design: Design, weights: Floats) -> Floats:
        decision, given = self.decision, self.method.penalty_factors
        per_term = (
            np.array([given.get(name, 1.0) for name in decision.basis.names[: decision.m]])
            * ~decision.free[: decision.m]
        )
        factors = np.concatenate([per_term, np.outer(per_term[self.bends.columns], additive.FACTORS).ravel()])[
            design.source
        ]
        if problem.multinomial:
            factors[0] = np.inf  # only differences between the scores matter
        if not self.method.paper:
            return factors
        # personalized leaves the scaling to glmnet, on columns in their own units.
        sd = np.r_[1, decision.basis.sd[: decision.m - 1]]
        raw = problem.design(self.x * sd + np.r_[0, decision.basis.mean[: decision.m - 1]])
        if self.name == "outcome_weighted" or (self.name == "flipped" and problem.weighting):
            signs = 1 if problem.weighting else np.sign(problem.c)[:, None]
            raw = Design(
                raw.z[: decision.n] * signs, np.zeros(decision.n, np.int64), raw.source, np.ones((1, raw.width))
            )
        spread = np.maximum(raw.sd(weights), 1e-15)
        return factors * spread / sd[design.source] * decision.m / max(decision.m - 1, 1)

    def _augment(self, propensity: Floats) -> Floats:
        decision, method = self.decision, self.method
        if method.own_augmentation:
            return np.asarray(method.own_augmentation(decision.stage.covariates.values, decision.y), float)
        family = LIKELIHOODS.get(self.name, GAUSSIAN)
        return predict_outcome(decision, family, propensity, method.approach == "weighting", self.folds("augmentation"))

    def _curve_columns(self, used: np.ndarray) -> tuple[np.ndarray, Floats, Floats]:
        """From columns of x, the fields that every curve starts with."""
        basis = self.decision.basis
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
        decision, method, columns, frequencies = self.decision, self.method, self.x, None
        penalized = (~decision.free[: decision.m]).astype(float)
        if method.score == "gaussian":  # a bandwidth of about the typical distance between patients
            frequencies = step_rng(self.seed, "waves").normal(size=(decision.m - 1, _WAVES)) / np.sqrt(decision.m - 1)
            columns, penalized = (
                np.hstack([self.x[:, :1], fourier_features(self.x[:, 1:], frequencies)]),
                np.sign(np.arange(1 + 2 * _WAVES)),
            )
        margins = problem.c * np.where(problem.outcome >= 0, 1, -1)
        weights = problem.weights / (1 if method.paper else problem.outcome.std())
        folds, agreement = self.folds("tuning"), np.zeros(len(_COSTS))
        for k, cost in enumerate(_COSTS if method.fixed_penalty is None else ()):
            for held in (folds == fold for fold in range(folds.max() + 1)):
                f = columns[held] @ fit_hinge(columns, margins, cost * weights * ~held, penalized)
                agreement[k] += (weights * margins)[held] @ np.sign(f)
        cost = 1 / method.fixed_penalty if method.fixed_penalty else _COSTS[int(agreement.argmax())]
        coef = fit_hinge(columns, margins, cost * weights, penalized) * problem.to_contrasts.item()
        if frequencies is None:
            return self._solution(coef), None
        curve = RandomFourierFeatures(*self._curve_columns(np.arange(1, decision.m)), frequencies, coef[1:])
        return self._solution(coef[0] * (np.arange(decision.m) == 0)), curve


@dataclass(frozen=True)
class AugmentedSolution(Solution):
    augmentation: Floats | None = None
