"""Penalized weighted least squares. After one pass over the rows, every step works on moment matrices."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...core.arrays import Flags, Floats
from ...core.errors import ConvergenceError
from ...data.information import is_wide, require_narrow
from ...data.stage_design import StageDesign
from ...nuisance.propensity import Nuisance
from ...numerics.estimating_equations import Equations
from ...numerics.kernel import Grid, Moments
from ...numerics.kernel.path import PenalizedPath
from ...numerics.sandwich import Influence
from ...numerics.solution import Solution
from ..options import OptionsT
from ..step_results import Initial, LambdaPath, Refit, Selection
from ..steps import Steps, wide_note
from ..tuning import as_path, grid_end_notes, held_out_losses, least_loss
from .coordinates import Coordinates
from .equations import linear_equations


class LeastSquaresSteps(Steps[OptionsT]):
    """A method supplies the weights, the coordinates and the penalized path, and sets these."""

    penalized: bool
    grid: Grid
    cv_folds: int  # 0 tunes by BIC
    refits: bool

    def __init__(self, options: OptionsT, stage: StageDesign, seed: int) -> None:
        super().__init__(options, stage, seed)
        self.origin = stage.y.sum() / stage.n_rows
        self.y = stage.y - self.origin  # sums of squares lose digits far from zero
        self._kept: tuple[Floats, Moments] | None = None

    @abstractmethod
    def weights(self, nuisance: Nuisance) -> tuple[Floats, Floats | None]:
        """The balancing weights, and the derivative of their logarithm in each arm's treatment logit."""

    @abstractmethod
    def coordinates(self, moments: Moments) -> Coordinates: ...

    @abstractmethod
    def solve_path(self, moments: Moments, lambdas: Floats | Grid, initial: Initial) -> PenalizedPath:
        """The path, in the method's coordinates."""

    def effective_sample_size(self, weights: Floats) -> float:
        return effective_sample_size(weights) / self.stage.sampling.n_imputations

    def is_wide(self, weights: Floats) -> bool:
        return is_wide(self.stage) or self.effective_sample_size(weights) < 3 * self.stage.layout.width

    def initial(self, nuisance: Nuisance) -> Initial:
        stage, weights = self.stage, self.stage.outcome_weight * self.weights(nuisance)[0]
        if not self.penalized:
            require_narrow(stage, "Use fewer terms, or a penalty.")
        elif self.is_wide(weights):
            return Initial(Solution.penalized(np.zeros(stage.layout.width)), None, weights, notes=(wide_note(stage),))
        full = self._least_squares(self.moments(weights), np.ones(stage.layout.width, bool))
        return Initial(full, full, weights)

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        if not self.penalized:
            return super().path(nuisance, initial)
        coordinates = self.coordinates(whole := self.moments(initial.weights))
        solved = self.solve_path(coordinates.express(whole), self.grid, initial)
        coefs = coordinates.to_decision(solved.coefs)
        coefs[:, 0] += self.origin
        return as_path(replace(solved, coefs=coefs))

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        if not self.penalized:
            return super().select(nuisance, initial, path)
        if self.cv_folds:
            losses = 2 * held_out_losses(
                self._splits(initial),
                lambda part: self.solve_path(part, path.lambdas, initial).coefs,
                len(path.lambdas),
            )
            criterion, index = losses.mean(axis=0), least_loss(losses)
        else:
            criterion = self._bic(initial, path)
            index = int(criterion.argmin())
        notes = grid_end_notes(path, index, self.stage)
        return Selection(self._support(path.coefs[index]), index, criterion, notes=notes)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> Refit:
        if selection.index is None:
            return super().refit(nuisance, initial, path, selection)
        if not self.refits:
            return self.rule(Solution.penalized(path.coefs[selection.index]))
        solution = self._least_squares(self.moments(initial.weights), selection.support)
        return self.rule(replace(solution, exact=initial.full is not None))

    def equations(self, nuisance: Nuisance, solution: Solution) -> tuple[Equations, Floats]:
        weights, in_logits = self.weights(nuisance)
        instruments = self.stage.in_mean * weights * self.stage.outcome_weight
        in_logits = None if in_logits is None else instruments[:, None] * in_logits[1:]
        return linear_equations(self.stage, solution, instruments, in_logits)

    def influence(self, nuisance: Nuisance, solution: Solution) -> Influence:
        equations, hat = self.equations(nuisance, solution)
        return self.stack(equations, nuisance, solution, hat)

    def moments(self, weights: Floats) -> Moments:
        """Kept, as every step asks for those of the same weights."""
        if self._kept is None or self._kept[0] is not weights:
            self._kept = weights, Moments.of(self.stage.design, self.y, weights)
        return self._kept[1]

    def most_terms(self, initial: Initial) -> int | None:
        return None if initial.full else max(self.stage.n_rows // 4, int(self.free.sum()) + 1)

    @cached_property
    def free(self) -> Flags:
        return self.stage.layout.free

    def _support(self, coef: Floats) -> Flags:
        return self.stage.layout.with_main_effects((coef != 0) | self.free)

    def _least_squares(self, moments: Moments, support: Flags) -> Solution:
        coef = moments.solve(support)
        coef[0] += self.origin
        return Solution(coef, support, np.zeros(len(coef)))

    def _splits(self, initial: Initial) -> Iterator[tuple[Moments, Moments]]:
        coordinates, folds = (
            self.coordinates(whole := self.moments(initial.weights)),
            self.folds("tuning", self.cv_folds),
        )
        for number in np.unique(folds):
            held = Moments.of(self.stage.design, self.y, initial.weights * (folds == number))
            yield coordinates.express(whole - held), coordinates.express(held)

    def _bic(self, initial: Initial, path: LambdaPath) -> Floats:
        """Of each lambda's support, refitted."""
        stage, size = self.stage, self.effective_sample_size(initial.weights)
        moments, known = self.moments(initial.weights), {}
        floor = 1e-14 * moments.squares / moments.weight  # a perfect fit must still pay for its terms
        for coef in path.coefs:
            if (key := (coef != 0).tobytes()) not in known:
                support = self._support(coef)
                try:
                    misfit = size * np.log(max(2 * moments.losses(moments.solve(support)), floor))
                except ConvergenceError:
                    misfit = np.inf
                # On wide data each covariate also pays for having been picked from so many. A modifier whose
                # main effect is in already was picked from few, and pays nothing more.
                search = 0 if initial.full else support[: stage.layout.n_main].sum() * np.log(stage.layout.width)
                known[key] = misfit + support.sum() * np.log(size) + search
        return np.array([known[(coef != 0).tobytes()] for coef in path.coefs])


def effective_sample_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))
