"""Q-learning's steps."""

import numpy as np

from ...core.arrays import Floats
from ...data.resampling import CV_FOLDS
from ...data.stage_design import StageDesign
from ...nuisance.propensity import Nuisance
from ...numerics.kernel import Grid, Moments, elastic_net_path
from ...numerics.kernel.path import PenalizedPath
from ...numerics.solution import Solution
from ..linear import Coordinates, LeastSquaresSteps
from ..step_results import Initial
from .options import QLearningOptions


class QLearningSteps(LeastSquaresSteps[QLearningOptions]):
    def __init__(self, options: QLearningOptions, stage: StageDesign, seed: int) -> None:
        super().__init__(options, stage, seed)
        self.penalized, self.refits = options.penalized, options.refit
        self.grid = Grid(100, 1e-2 if stage.layout.width > stage.n_rows else 1e-4)  # as glmnet's
        self.cv_folds = 4 if options.paper else CV_FOLDS
        self.carries_maximum = (options.pseudo_outcome or ("maximum" if options.paper else "regret")) == "maximum"

    def nuisance(self, shared: Nuisance | None = None) -> Nuisance:
        return Nuisance(None, notes=self.stage.basis.notes)

    def weights(self, nuisance: Nuisance) -> tuple[Floats, Floats | None]:
        return np.ones(self.stage.n_rows), None

    def coordinates(self, moments: Moments) -> Coordinates:
        stage = self.stage
        return Coordinates.raw(stage) if self.options.paper else Coordinates.standardised(stage, moments, True)

    def solve_path(self, moments: Moments, lambdas: Floats | Grid, initial: Initial) -> PenalizedPath:
        sd = moments.sd
        factors = np.where(self.free, 0, np.where(sd**2 > 1e-12 * moments.gram.diagonal() / moments.weight, sd, np.inf))
        return elastic_net_path(moments, factors, lambdas, most_terms=self.most_terms(initial))

    def pseudo_outcome(self, solution: Solution) -> Floats:
        if not self.carries_maximum:
            return super().pseudo_outcome(solution)
        stage = self.stage
        means = stage.design.predict_each(solution.coef)
        return stage.in_whole(
            means[(stage.outcome.direction * means).argmax(axis=0), np.arange(stage.n_rows)], stage.whole_y
        )

    def pseudo_outcome_gradient(self, solution: Solution) -> Floats | None:
        return None if self.carries_maximum else super().pseudo_outcome_gradient(solution)
