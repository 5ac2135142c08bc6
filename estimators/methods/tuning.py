"""Penalty factors, and the choice of lambda by cross-validation."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.notes import Note
from ..data.stage_design import StageDesign
from ..numerics.kernel import Glm, Grid, Moments
from ..numerics.kernel.path import PenalizedPath
from .step_results import LambdaPath

Problem = TypeVar("Problem", Glm, Moments)


def heredity_factors(stage: StageDesign, pilot: Floats) -> Floats:
    """Adaptive lasso factors under which a main effect is never dearer than its interaction.

    A zero pilot estimate excludes its term (Bian et al. 2023, expression 3).
    """
    size = np.abs(pilot)
    np.maximum.at(size, stage.layout.source, np.abs(pilot))
    with np.errstate(divide="ignore"):
        return np.where(stage.layout.free, 0.0, 1 / size)


def adaptive_grid(stage: StageDesign, size: int, ratio: float) -> Grid:
    """A term enters an adaptive lasso at a lambda like its square, so the weakest that data show enter near 1 / n."""
    return Grid(size if stage.n_rows <= 100_000 else min(size, 50), min(ratio, 10 / stage.n_rows))


def held_out_losses(
    splits: Iterable[tuple[Problem, Problem]], fit_path: Callable[[Problem], Floats], size: int
) -> Floats:
    """Each fold's held-out loss at each lambda, scaled so that their mean is the overall loss.

    A lambda that a fold's path did not reach has infinite loss.
    """
    losses, weights = [], []
    for training, held in splits:
        coefs = fit_path(training)
        losses.append(np.concatenate([held.losses(coefs), np.full(size - len(coefs), np.inf)]))
        weights.append(held.weight)
    return np.array(losses) * (np.array(weights) / np.mean(weights))[:, None]


def split_rows(glm: Glm, folds: Ints) -> Iterator[tuple[Glm, Glm]]:
    """Training sets keep the held-out rows, at zero weight, so that the design is not copied."""
    for number in np.unique(folds):
        yield replace(glm, weights=glm.weights * (folds != number)), glm.rows(folds == number)


def least_loss(losses: Floats, one_standard_error: bool = False) -> int:
    """The lambda with the least mean loss, or the largest one within a standard error of it."""
    mean = losses.mean(axis=0)
    best = int(mean.argmin())
    if not one_standard_error:
        return best
    return int(np.argmax(mean <= mean[best] + losses[:, best].std(ddof=1) / np.sqrt(len(losses))))


def grid_end_notes(path: LambdaPath, index: int, stage: StageDesign) -> tuple[Note, ...]:
    """Warn if a smaller lambda than the grid's last might have admitted more modifiers."""
    if 0 < index == len(path.lambdas) - 1 and not path.coefs[index, stage.layout.n_main :].all():
        return (Note("lambda_at_grid_end"),)
    return ()


def as_path(solved: PenalizedPath) -> LambdaPath:
    notes = (Note("path_incomplete", cause="stopped", solved=len(solved.lambdas)),) if solved.failed else ()
    return LambdaPath(solved.lambdas, solved.coefs, solved.losses, notes=notes)
