"""A score that is linear in its columns, under a smooth loss: the modifiers and, if additive, their splines."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.errors import ConvergenceError
from ...data.decision import StageDesign
from ...numerics.glm import Solution, regress
from ...numerics.kernel import Design, Grid
from ...rules.curves import Splines
from ..step_results import LambdaPath
from ..steps import without_main_effects
from ..tuning import as_path
from .options import BenefitScoreOptions
from .problem import Problem
from .spline_basis import SPLINE_PENALTY_FACTORS, SPLINES_PER_COLUMN, SplineBasis, coarse_knots

_TOLERANCE = 1e-8
_FOLD_TOLERANCE = 1e-5  # a fold's path only has to rank the penalties


@dataclass(frozen=True, kw_only=True)
class ScorePath(LambdaPath):
    """A path with the coefficients of the splines, beside the linear ones in `coefs`."""

    spline_coefs: Floats  # (lambdas, arms - 1, splines)


@dataclass(frozen=True)
class AugmentedSolution(Solution):
    """An unpenalized solution with the augmentation that it was fitted with, which its sandwich needs."""

    augmentation: Floats | None = None


class LinearScore:
    """The columns of a linear or an additive score on one decision, and its fits."""

    def __init__(self, options: BenefitScoreOptions, stage: StageDesign) -> None:
        self.options = options
        self.stage = stage
        self.layout = stage.layout
        self.x = np.ascontiguousarray(stage.blip_columns)

    @cached_property
    def splines(self) -> SplineBasis:
        """The modifiers' spline basis, which is empty unless the score is additive."""
        z = self.x if self.options.score == "additive" else self.x[:, :1]
        return SplineBasis.of(z, partial(coarse_knots, copies=self.stage.sampling.n_imputations))

    @cached_property
    def columns(self) -> Floats:
        """The intercept and the modifiers, then any splines."""
        if not self.splines.width:
            return self.x
        return np.hstack([self.x, self.splines.values(self.x)])

    def unpenalized(self, problem: Problem) -> Solution | None:
        """The linear score with every candidate; None if a penalized fit has to do without it."""
        design = problem.design(self.x)
        glm = problem.glm(design, problem.weights)
        if glm is None and self.options.penalized:  # it would have no standard errors, so it is of no use
            return None
        try:
            if glm is None:
                factors = self._penalty_factors(problem, design, problem.weights)
                path = problem.path(design, problem.weights, factors, np.zeros(1), tolerance=_TOLERANCE)
                (coef,) = path.coefs  # a ValueError if the path stopped short of its one penalty
                return self._in_contrasts(problem, coef)
            fit = regress(glm, self.stage.basis.contrast[design.source], start=np.zeros(design.width))
        except (ConvergenceError, ValueError):
            if self.options.penalized:
                return None
            raise ConvergenceError("The unpenalized score did not converge. Use fewer terms, or a penalty.") from None
        return AugmentedSolution(
            coef=self._in_contrasts(problem, fit.coef).coef,
            support=self.layout.is_blip,
            ridge=np.concatenate([np.zeros(self.layout.n_main), fit.ridge]),
            augmentation=problem.augmentation,
        )

    def path(self, problem: Problem, lambdas: Floats | Grid) -> ScorePath:
        """Each arm's contrast with the reference, at each penalty."""
        design = problem.design(self.columns)
        factors = self._penalty_factors(problem, design, problem.weights)
        solved = problem.path(design, problem.weights, factors, lambdas, tolerance=_TOLERANCE)
        if not len(solved.lambdas):
            raise ConvergenceError("The score did not converge. Use fewer terms, or another loss.")
        by_score = solved.coefs.reshape(len(solved.lambdas), -1, self.columns.shape[1])
        linear, splines = np.split(problem.to_contrasts @ by_score, [self.layout.n_blip], axis=2)
        return ScorePath(
            lambdas=solved.lambdas,
            coefs=np.array([without_main_effects(self.layout, contrasts).coef for contrasts in linear]),
            losses=solved.losses,
            spline_coefs=splines,
            notes=as_path(solved).notes,
        )

    def held_out_deviance(self, problem: Problem, lambdas: Floats, folds: Ints) -> Floats:
        """Twice the mean held-out loss at each penalty; infinite past the end of any fold's path."""
        deviance = np.zeros(len(lambdas))
        if len(lambdas) == 1:  # there is nothing to choose
            return deviance
        design = problem.design(self.columns)
        for fold in range(folds.max() + 1):
            held_out = folds == fold
            weights = problem.weights * ~held_out
            factors = self._penalty_factors(problem, design, weights)
            coefs = problem.path(design, weights, factors, lambdas, tolerance=_FOLD_TOLERANCE).coefs
            losses = problem.held_out_losses(design, coefs, held_out)
            deviance[: len(coefs)] += 2 * losses / problem.weights.sum()
            deviance[len(coefs) :] = np.inf
        return deviance

    def curve(self, spline_coef: Floats) -> Splines | None:
        """The curve with these coefficients of the splines, shape (arms - 1, splines); None if all are zero."""
        splines = self.splines
        by_column = spline_coef.T.reshape(len(splines.columns), SPLINES_PER_COLUMN, len(spline_coef))
        b_spline_coef = splines.coef @ by_column
        used = np.abs(b_spline_coef).sum(axis=(1, 2)) > 0
        if not used.any():
            return None
        inputs = self.stage.basis.curve_inputs(splines.columns[used])
        return Splines(*inputs, splines.knots[used], b_spline_coef[used])

    def _in_contrasts(self, problem: Problem, coef: Floats) -> Solution:
        """From the fitted scores' coefficients to those of each arm's contrast with the reference."""
        contrasts = problem.to_contrasts @ coef.reshape(-1, self.layout.n_blip)
        return without_main_effects(self.layout, contrasts)

    def _penalty_factors(self, problem: Problem, design: Design, weights: Floats) -> Floats:
        """What multiplies the penalty of each column of the design."""
        n_blip = self.layout.n_blip
        names = self.stage.basis.names[:n_blip]
        of_terms = np.array([self.options.penalty_factors.get(name, 1.0) for name in names])
        of_terms[self.layout.free[:n_blip]] = 0
        of_splines = np.outer(of_terms[self.splines.columns], SPLINE_PENALTY_FACTORS)
        factors = np.concatenate([of_terms, of_splines.ravel()])[design.source]
        if problem.multinomial:
            factors[0] = np.inf  # only differences between the scores matter
        if self.options.paper:
            return self._scaled_as_in_personalized(factors, problem, weights)
        return factors

    def _scaled_as_in_personalized(self, factors: Floats, problem: Problem, weights: Floats) -> Floats:
        """R's personalized leaves the scaling to glmnet, on columns in their own units."""
        basis = self.stage.basis
        n_blip = self.layout.n_blip
        sd = np.r_[1, basis.sd[: n_blip - 1]]
        mean = np.r_[0, basis.mean[: n_blip - 1]]
        raw = problem.design(self.x * sd + mean)
        is_flipped_weighting = problem.loss_name == "flipped" and problem.weighting
        if problem.loss_name == "outcome_weighted" or is_flipped_weighting:
            # There the treatment's sign is in the response, and not in the columns.
            z = raw.z[: self.stage.n_rows]
            if not problem.weighting:
                z = z * np.sign(problem.multiplier)[:, None]
            raw = Design(z, np.zeros(len(z), np.int64), raw.source, np.ones((1, raw.width)))
        glmnet_sd = np.maximum(raw.sd(weights), 1e-15)
        # glmnet rescales the factors to sum to the number of columns, and the intercept's is zero.
        return factors * glmnet_sd / sd[raw.source] * n_blip / max(n_blip - 1, 1)
