"""The forms of a benefit score, and how each is fitted: linear or additive, under a hinge loss, or boosted."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...core.arrays import Floats, Ints, weighted_product
from ...core.errors import ConvergenceError
from ...history.decision import Decision
from ...history.resampling import step_rng
from ...nuisance.boosting import Booster, BoostingFold, best_number_of_trees
from ...numerics.glm import Solution, regress, scatter
from ...numerics.kernel import Design, Grid
from ...numerics.round_numbers import round_splits, round_to_hundredths
from ...numerics.trees import as_bands
from ...rules.curves import RandomFourierFeatures, Splines, Trees, fourier_features
from ..penalized import as_path
from ..step_results import LambdaPath
from ..steps import without_main_effects
from .problem import BenefitScoreOptions, Problem
from .splines import SPLINE_PENALTY_FACTORS, SPLINES_PER_COLUMN, SplineBasis, coarse_knots

# Linear and additive scores
_TOLERANCE = 1e-8
_FOLD_TOLERANCE = 1e-5  # a fold's path only has to rank the penalties

# Scores under a hinge loss
_COSTS = 0.1, 0.5, 1, 2, 10  # tried by cross-validation
_N_FREQUENCIES = 128  # each gives a cosine and a sine

# The hinge loss's solver
_MOST_STEPS = 200
_GAP_TOLERANCE = 1e-11  # as shares of the total cost
_GRADIENT_TOLERANCE = 1e-7
_CENTRING = 0.15  # each step aims at this share of the present duality gap
_BOUNDARY_SHARE = 0.99  # of the step that would take a positive variable to zero

# Boosted scores
_MOST_SPLITS = 255  # round thresholds offered per modifier
_SPLITS_PER_SD = 20
_FEWEST_TREES = 10
_STEPS_TO_CONSTANT, _DAMPING = 40, 0.1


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

    def __init__(self, options: BenefitScoreOptions, decision: Decision) -> None:
        self.options = options
        self.decision = decision
        self.layout = decision.layout
        self.x = np.ascontiguousarray(decision.blip_columns)

    @cached_property
    def splines(self) -> SplineBasis:
        """The modifiers' spline basis, which is empty unless the score is additive."""
        z = self.x if self.options.score == "additive" else self.x[:, :1]
        return SplineBasis.of(z, partial(coarse_knots, copies=self.decision.sampling.n_imputations))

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
            fit = regress(glm, self.decision.basis.contrast[design.source], start=np.zeros(design.width))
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
        inputs = self.decision.basis.curve_inputs(splines.columns[used])
        return Splines(*inputs, splines.knots[used], b_spline_coef[used])

    def _in_contrasts(self, problem: Problem, coef: Floats) -> Solution:
        """From the fitted scores' coefficients to those of each arm's contrast with the reference."""
        contrasts = problem.to_contrasts @ coef.reshape(-1, self.layout.n_blip)
        return without_main_effects(self.layout, contrasts)

    def _penalty_factors(self, problem: Problem, design: Design, weights: Floats) -> Floats:
        """What multiplies the penalty of each column of the design."""
        n_blip = self.layout.n_blip
        names = self.decision.basis.names[:n_blip]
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
        basis = self.decision.basis
        n_blip = self.layout.n_blip
        sd = np.r_[1, basis.sd[: n_blip - 1]]
        mean = np.r_[0, basis.mean[: n_blip - 1]]
        raw = problem.design(self.x * sd + mean)
        is_flipped_weighting = problem.loss_name == "flipped" and problem.weighting
        if problem.loss_name == "outcome_weighted" or is_flipped_weighting:
            # There the treatment's sign is in the response, and not in the columns.
            z = raw.z[: self.decision.n_rows]
            if not problem.weighting:
                z = z * np.sign(problem.multiplier)[:, None]
            raw = Design(z, np.zeros(len(z), np.int64), raw.source, np.ones((1, raw.width)))
        glmnet_sd = np.maximum(raw.sd(weights), 1e-15)
        # glmnet rescales the factors to sum to the number of columns, and the intercept's is zero.
        return factors * glmnet_sd / sd[raw.source] * n_blip / max(n_blip - 1, 1)


def fit_linear_hinge_score(problem: Problem, folds: Ints) -> Solution:
    """A linear score, with a ridge on the modifiers that are not forced."""
    layout = problem.decision.layout
    penalized = ~layout.free[: layout.n_blip]
    contrast = _fit_contrast(problem, problem.decision.blip_columns, penalized.astype(float), folds)
    return without_main_effects(layout, contrast)


def fit_gaussian_hinge_score(problem: Problem, folds: Ints, seed: int) -> tuple[Solution, RandomFourierFeatures]:
    """A Gaussian-kernel score: its intercept, and its curve."""
    decision = problem.decision
    x = decision.blip_columns
    n_modifiers = decision.layout.n_blip - 1
    bandwidth = np.sqrt(n_modifiers)  # about the typical distance between patients
    frequencies = step_rng(seed, "waves").normal(size=(n_modifiers, _N_FREQUENCIES)) / bandwidth
    columns = np.hstack([x[:, :1], fourier_features(x[:, 1:], frequencies)])
    penalized = np.ones(columns.shape[1])
    penalized[0] = 0
    contrast = _fit_contrast(problem, columns, penalized, folds)

    linear_part = np.zeros(decision.layout.n_blip)
    linear_part[0] = contrast[0]
    inputs = decision.basis.curve_inputs(1 + np.arange(n_modifiers))
    curve = RandomFourierFeatures(*inputs, frequencies, contrast[1:])
    return without_main_effects(decision.layout, linear_part), curve


def _fit_contrast(problem: Problem, columns: Floats, penalized: Floats, folds: Ints) -> Floats:
    """The columns' coefficients in the contrast between the arms, at a fixed or a cross-validated cost."""
    options = problem.options
    margins = problem.multiplier * np.where(problem.outcome >= 0, 1, -1)
    weights = problem.weights if options.paper else problem.weights / problem.outcome.std()

    def held_out_agreement(cost: float) -> float:
        """How often, by weight, a held-out row's score has the sign of its margin."""
        agreement = 0.0
        for fold in range(folds.max() + 1):
            held_out = folds == fold
            coef = fit_hinge(columns, margins, cost * weights * ~held_out, penalized)
            agreement += float((weights * margins)[held_out] @ np.sign(columns[held_out] @ coef))
        return agreement

    cost = 1 / options.fixed_penalty if options.fixed_penalty else max(_COSTS, key=held_out_agreement)
    coef = fit_hinge(columns, margins, cost * weights, penalized)
    # Unrounded coefficients put some patients just on the margin, and with one modifier would give their values.
    if not options.paper:
        coef = round_to_hundredths(coef, np.abs(coef[1:]).max(initial=0))
    return coef * problem.to_contrasts.item()


def fit_hinge(columns: Floats, margins: Floats, costs: Floats, penalized: Floats) -> Floats:
    """The b that minimises sum(penalized * b^2) / 2 + sum(costs * max(0, 1 - margins * columns @ b)).

    The method is a primal-dual interior-point one. Library SVMs give every row the same margin, and under A-learning
    each has its own.
    """
    used = costs > 0
    x = columns[used] * margins[used, None]
    costs = costs[used]
    total_cost = costs.sum()
    coef = np.zeros(x.shape[1])
    # Four positive variables per row. At the solution, x @ coef + shortfall - surplus = 1, and the
    # two dual variables sum to the cost.
    shortfall = np.full(len(x), 2.0)
    surplus = np.ones(len(x))
    shortfall_dual = costs / 2
    surplus_dual = costs / 2
    for _ in range(_MOST_STEPS):
        gap = surplus_dual @ surplus + shortfall_dual @ shortfall
        gradient = penalized * coef - surplus_dual @ x
        if gap < _GAP_TOLERANCE * total_cost and np.abs(gradient).max() < _GRADIENT_TOLERANCE * total_cost:
            return coef

        # With the rows' variables eliminated, Newton's step is a weighted ridge regression.
        target = _CENTRING * gap / (2 * len(x))
        weights = 1 / (surplus / surplus_dual + shortfall / shortfall_dual)
        response = 1 - x @ coef + target / surplus_dual - target / shortfall_dual
        gram = weighted_product(x, weights, x) + np.diag(penalized + 1e-12 * total_cost)
        coef_step = np.linalg.solve(gram, (weights * response) @ x - gradient)
        dual_step = weights * (response - x @ coef_step)
        shortfall_step = (target + shortfall * dual_step) / shortfall_dual - shortfall
        surplus_step = (target - surplus * dual_step) / surplus_dual - surplus

        length = _step_length(
            (surplus_dual, dual_step),
            (shortfall_dual, -dual_step),
            (shortfall, shortfall_step),
            (surplus, surplus_step),
        )
        coef = coef + length * coef_step
        surplus_dual = surplus_dual + length * dual_step
        shortfall_dual = shortfall_dual - length * dual_step
        shortfall = shortfall + length * shortfall_step
        surplus = surplus + length * surplus_step
    raise ConvergenceError("The hinge loss did not converge. Use a smooth loss, such as `flipped`.")


def _step_length(*values_and_steps: tuple[Floats, Floats]) -> float:
    """The share of the steps, at most 1, that keeps all the values positive."""
    largest_fall = max(float(np.max(-step / values)) for values, step in values_and_steps)
    return 1 / max(1, largest_fall / _BOUNDARY_SHARE)


def fit_boosted_score(problem: Problem, folds: Ints) -> tuple[Solution, Trees | None]:
    """The contrast between two arms as a constant plus trees, whose number is chosen by cross-validation."""
    decision = problem.decision
    modifiers = decision.blip_columns[:, 1:].astype(np.float32)
    # Left alone, a tree splits halfway between two patients.
    splits = [_splits(np.sort(z).astype(float), decision.sampling.n_imputations) for z in modifiers.T]
    bands = as_bands(modifiers, splits)

    def without(fold: int) -> BoostingFold:
        weights = problem.weights * (folds != fold)
        start, booster = _begin_boosting(problem, bands, weights)
        return BoostingFold(
            booster, bands, lambda added: problem.loss_beyond(weights, problem.multiplier * (start + added))
        )

    n_trees = best_number_of_trees([without(fold) for fold in range(folds.max() + 1)])
    start, booster = _begin_boosting(problem, bands, problem.weights)
    intercept = start * problem.to_contrasts.item() * (np.arange(decision.layout.n_blip) == 0)
    constant = without_main_effects(decision.layout, intercept)
    # A weak signal hardly shows in the held-out loss, and a few trees keep some of it at little cost.
    roots, nodes = booster.grow(max(n_trees, _FEWEST_TREES)).nodes(splits)
    used = np.unique(nodes.column[nodes.is_split])
    if not len(used):
        return constant, None
    return constant, Trees(
        *decision.basis.curve_inputs(1 + used),
        roots=roots,
        column=used.searchsorted(nodes.column),
        threshold=nodes.threshold,
        children=nodes.children,
        value=nodes.value * problem.to_contrasts.item(),
    )


def _begin_boosting(problem: Problem, bands: Floats, weights: Floats) -> tuple[float, Booster]:
    """The best constant score for the rows that have weight, and a booster that starts from it."""
    rows, multiplier = weights > 0, problem.multiplier

    def descent(score: Floats) -> Floats:
        """Each row's negative gradient over the mean curvature. Their mean is a Newton step."""
        _, negative_gradient, curvature = problem.loss(multiplier * scatter(score, rows), weights)
        return (multiplier * negative_gradient)[rows] / (multiplier**2 * curvature)[rows].mean()

    start = np.zeros(np.count_nonzero(rows))
    for _ in range(_STEPS_TO_CONSTANT):
        start += _DAMPING * descent(start).mean()
    unit = float(descent(start).std()) or 1.0
    copies = problem.decision.sampling.n_imputations
    return float(start[0]), Booster(bands[rows], copies, unit, lambda added: descent(start + added), gentle=True)


def _splits(ordered: Floats, copies: int) -> Floats:
    """Where a standardised modifier may be split: at round numbers among its patients, and on a grid.

    The grid owes nothing to the data. It serves where patients are too sparse for ten to place a threshold well.
    """
    grid = np.arange(np.ceil(_SPLITS_PER_SD * ordered[0]), _SPLITS_PER_SD * ordered[-1]) / _SPLITS_PER_SD
    # Rounding error would decide the side of a value that is on it, as the middle one of three grades may be.
    is_clear = ordered.searchsorted(grid - 1e-6) == ordered.searchsorted(grid + 1e-6)
    return np.union1d(round_splits(ordered, _MOST_SPLITS, copies), grid[is_clear])
