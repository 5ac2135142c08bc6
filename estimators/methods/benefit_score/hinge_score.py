"""A score for two arms under a hinge loss: linear, or a Gaussian kernel in random Fourier features."""

import numpy as np

from ...core.arrays import Floats, Ints
from ...data.resampling import step_rng
from ...numerics.glm import Solution
from ...numerics.round_numbers import round_to_hundredths
from ...rules.curves import RandomFourierFeatures, fourier_features
from ..steps import without_main_effects
from .hinge_solver import fit_hinge
from .problem import Problem

_COSTS = 0.1, 0.5, 1, 2, 10  # tried by cross-validation
_N_FREQUENCIES = 128  # each gives a cosine and a sine


def fit_linear_hinge_score(problem: Problem, folds: Ints) -> Solution:
    """A linear score, with a ridge on the modifiers that are not forced."""
    layout = problem.stage.layout
    penalized = ~layout.free[: layout.n_blip]
    contrast = _fit_contrast(problem, problem.stage.blip_columns, penalized.astype(float), folds)
    return without_main_effects(layout, contrast)


def fit_gaussian_hinge_score(problem: Problem, folds: Ints, seed: int) -> tuple[Solution, RandomFourierFeatures]:
    """A Gaussian-kernel score: its intercept, and its curve."""
    stage = problem.stage
    x = stage.blip_columns
    n_modifiers = stage.layout.n_blip - 1
    bandwidth = np.sqrt(n_modifiers)  # about the typical distance between patients
    frequencies = step_rng(seed, "waves").normal(size=(n_modifiers, _N_FREQUENCIES)) / bandwidth
    columns = np.hstack([x[:, :1], fourier_features(x[:, 1:], frequencies)])
    penalized = np.ones(columns.shape[1])
    penalized[0] = 0
    contrast = _fit_contrast(problem, columns, penalized, folds)

    linear_part = np.zeros(stage.layout.n_blip)
    linear_part[0] = contrast[0]
    inputs = stage.basis.curve_inputs(1 + np.arange(n_modifiers))
    curve = RandomFourierFeatures(*inputs, frequencies, contrast[1:])
    return without_main_effects(stage.layout, linear_part), curve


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
    if options.rounds_hinge:  # with one modifier, solving for the margin would give a support vector's value
        coef = round_to_hundredths(coef, np.abs(coef[1:]).max(initial=0))
    return coef * problem.to_contrasts.item()
