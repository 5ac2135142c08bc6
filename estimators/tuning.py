"""Penalty factors, and the choice of lambda by cross-validation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .arrays import Floats, Ints
from .decision import Decision
from .kernel import Glm
from .records import Note, Path

CV_FOLDS = 5


def heredity_factors(decision: Decision, pilot: Floats) -> Floats:
    """Adaptive lasso factors under which a main effect is never dearer than its interaction.

    A zero pilot estimate excludes its term (Bian et al. 2023, expression 3).
    """
    size = np.abs(pilot)
    np.maximum.at(size, decision.source, np.abs(pilot))
    with np.errstate(divide="ignore"):
        return np.where(decision.free, 0.0, 1 / size)


def held_out_losses(glm: Glm, folds: Ints, fit_path: Callable[[Glm], Floats], size: int) -> Floats:
    """Each fold's held-out loss at each lambda, scaled so that their mean is the overall loss.

    `fit_path` sees held-out rows with zero weight. A lambda that its path did not reach has infinite loss.
    """
    numbers = np.unique(folds)
    losses = np.full((len(numbers), size), np.inf)
    for row, number in zip(losses, numbers, strict=True):
        held = folds == number
        coefs = fit_path(replace(glm, weights=glm.weights * ~held))
        share = len(numbers) * glm.weights[held].sum() / glm.weights.sum()
        row[: len(coefs)] = share * glm.rows(held).losses(coefs)
    return losses


def least_loss(losses: Floats, one_standard_error: bool = False) -> int:
    """The lambda with the least mean loss, or the largest one within a standard error of it."""
    mean = losses.mean(axis=0)
    best = int(mean.argmin())
    if not one_standard_error:
        return best
    return int(np.argmax(mean <= mean[best] + losses[:, best].std(ddof=1) / np.sqrt(len(losses))))


def grid_end_notes(path: Path, index: int, decision: Decision) -> tuple[Note, ...]:
    """Warn if a smaller lambda than the grid's last might have admitted more modifiers."""
    if 0 < index == len(path.lambdas) - 1 and not path.coefs[index, decision.q :].all():
        message = "The smallest penalty tried was chosen, so modifiers may be missing. Lower `grid_ratio`."
        return (Note("lambda_at_grid_end", message),)
    return ()
