"""Q-learning's steps: least squares with no balancing weights, and a cross-validated lasso."""

import numpy as np

from ...core.arrays import Floats
from ...data.decision import StageDesign
from ...data.resampling import CV_FOLDS
from ...nuisance.propensity import Nuisance
from ...numerics.glm import Solution
from ...numerics.kernel import Grid, Moments, PenalizedPath, elastic_net_path
from ..linear import Coordinates, LeastSquaresSteps, PenaltySettings
from ..linear.steps import PAPER_CV_FOLDS
from ..step_results import Initial
from .options import QLearningOptions

# As glmnet's: the second is for more columns than rows.
_GRID = Grid(100, 1e-4)
_WIDE_GRID = Grid(100, 1e-2)


class QLearningSteps(LeastSquaresSteps[QLearningOptions]):
    """Q-learning on one decision. λ is chosen in `LeastSquaresSteps.select`."""

    def __init__(self, options: QLearningOptions, stage: StageDesign, seed: int) -> None:
        penalty = PenaltySettings(
            grid=_WIDE_GRID if stage.layout.width > stage.n_rows else _GRID,
            cv_folds=PAPER_CV_FOLDS if options.paper else CV_FOLDS,
            refits=options.refit,
        )
        super().__init__(options, stage, seed, penalty)

    def nuisance(self, shared: Nuisance | None = None) -> Nuisance:
        """No treatment model, as Q-learning uses none."""
        return Nuisance(None, notes=self.stage.basis.notes)

    def weights(self, nuisance: Nuisance) -> tuple[Floats, Floats | None]:
        """Equal weights."""
        return np.ones(self.stage.n_rows), None

    def coordinates(self, moments: Moments) -> Coordinates:
        """Standardised covariates and centred arms; in the paper's variant, the data as given."""
        if self.options.paper:
            return Coordinates.raw(self.stage)
        return Coordinates.standardised(self.stage, moments, centre_arms=True)

    def solve_path(self, moments: Moments, lambdas: Floats | Grid, initial: Initial) -> PenalizedPath:
        """A lasso that penalizes each column by its standard deviation, and excludes constant ones."""
        estimable = self.estimable(moments, initial)
        estimable &= self.stage.design.estimable(np.ones_like(estimable), initial.weights)
        factors = np.where(estimable, moments.sd * ~self.free, np.inf)
        return elastic_net_path(moments, factors, lambdas, most_terms=self.most_terms(initial))

    def pseudo_outcome(self, solution: Solution) -> Floats:
        """The outcome plus the regret or, if the options ask for it, the best arm's fitted mean."""
        if not self.options.uses_fitted_maximum:
            return super().pseudo_outcome(solution)
        stage = self.stage
        means = stage.design.predict_each(solution.coef)  # (arms, rows)
        best_mean = means[self.chosen_arms(means - means[0]), np.arange(stage.n_rows)]
        return stage.in_whole(best_mean, stage.whole_y)

    def pseudo_outcome_gradient(self, solution: Solution) -> Floats | None:
        """The regret's gradient; None for the fitted maximum, which also depends on main effects."""
        if self.options.uses_fitted_maximum:
            return None
        return super().pseudo_outcome_gradient(solution)
