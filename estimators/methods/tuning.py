"""The parts from which a method chooses its penalty λ: factors, grids and cross-validation.

A method's `path` step solves at every λ of a grid. λ is then chosen in its `select` step:

- PDR, in `pdr/steps.py`: an information criterion, or cross-validation.
- pdWOLS and Q-learning, in `linear/steps.py`: the BIC of the refitted model, or cross-validation.
- A-learning, in `a_learning/differences.py`: BIC, or the concordance information criterion.
- The other methods: in the `steps.py` of their own folders.

A path runs from the largest λ to the smallest, so a tie goes to the larger penalty.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.notes import Note
from ..data.decision import StageDesign
from ..numerics.kernel import Glm, Grid, Moments, PenalizedPath
from .step_results import LambdaPath

Problem = TypeVar("Problem", Glm, Moments)

_MANY_ROWS = 100_000
_GRID_SIZE_ON_MANY_ROWS = 50


# The path


def heredity_factors(stage: StageDesign, pilot: Floats) -> Floats:
    """Adaptive lasso factors that never penalize a main effect more than its interactions.

    There is one per coefficient. A zero pilot estimate excludes its term, by an infinite factor
    (Bian et al. 2023, expression 3).
    """
    magnitude = np.abs(pilot)
    # A main effect takes the largest magnitude among itself and its interactions.
    np.maximum.at(magnitude, stage.layout.source, np.abs(pilot))
    with np.errstate(divide="ignore"):
        return np.where(stage.layout.free, 0.0, 1 / magnitude)


def adaptive_grid(stage: StageDesign, size: int, ratio: float) -> Grid:
    """A grid for an adaptive lasso, which on many rows has fewer λs and ends lower than asked.

    A term enters at a λ like its coefficient's square, so the weakest that the data can show
    enter near 1 / n.
    """
    if stage.n_rows > _MANY_ROWS:
        size = min(size, _GRID_SIZE_ON_MANY_ROWS)
    return Grid(size, min(ratio, 10 / stage.n_rows))


def most_terms_when_wide(stage: StageDesign, n_free: int) -> int:
    """Where a path on wide data stops: at a term per four rows, but past the unpenalized terms."""
    return max(stage.n_rows // 4, n_free + 1)


def as_path(solved: PenalizedPath) -> LambdaPath:
    """The solver's path as a step's result, with a warning if it stopped early."""
    notes = ()
    if solved.failed:
        notes = (Note("path_incomplete", cause="stopped", solved=len(solved.lambdas)),)
    return LambdaPath(solved.lambdas, solved.coefs, solved.losses, notes=notes)


# Cross-validation


def split_rows(glm: Glm, folds: Ints) -> Iterator[tuple[Glm, Glm]]:
    """Each fold's training problem and held-out problem, given each row's fold."""
    for number in np.unique(folds):
        # The held-out rows stay, at zero weight, so that the design is not copied.
        training = replace(glm, weights=glm.weights * (folds != number))
        yield training, glm.rows(folds == number)


def held_out_losses(
    splits: Iterable[tuple[Problem, Problem]], fit_path: Callable[[Problem], Floats], n_lambdas: int
) -> Floats:
    """Held-out losses of shape (folds, λs), scaled so that their mean over folds is the overall loss.

    `fit_path` gives a training problem's coefficients, one row per λ. If it stops early, the
    remaining λs have infinite loss.
    """
    losses = []
    fold_weights = []
    for training, held_out in splits:
        coefs = fit_path(training)
        unsolved = np.full(n_lambdas - len(coefs), np.inf)
        losses.append(np.concatenate([held_out.losses(coefs), unsolved]))
        fold_weights.append(held_out.weight)
    relative_weights = np.array(fold_weights) / np.mean(fold_weights)
    return np.array(losses) * relative_weights[:, None]


# The choice


def least_loss(losses: Floats, one_standard_error: bool = False) -> int:
    """The index of the λ with the least mean loss, or of the largest λ within a standard error of it.

    `losses` has shape (folds, λs).
    """
    mean_loss = losses.mean(axis=0)
    best = int(mean_loss.argmin())
    if not one_standard_error:
        return best
    standard_error = losses[:, best].std(ddof=1) / np.sqrt(len(losses))
    close_enough = mean_loss <= mean_loss[best] + standard_error
    return int(close_enough.argmax())  # the first of them


def grid_end_notes(path: LambdaPath, index: int, stage: StageDesign) -> tuple[Note, ...]:
    """A warning if the grid's last λ was chosen, and a smaller one might have admitted more modifiers."""
    chose_last = index > 0 and index == len(path.lambdas) - 1
    if chose_last and not path.coefs[index, stage.layout.n_main :].all():
        return (Note("lambda_at_grid_end"),)
    return ()
