"""Q-learning: regression with no propensity model, as a comparator. It is not doubly robust."""

from typing import Annotated, ClassVar, Literal

import numpy as np

from ...api.estimator import Estimator
from ...core.arrays import Floats
from ...data.cohort import Cohort
from ...data.resampling import CV_FOLDS
from ...data.stage_design import StageDesign
from ...numerics.kernel import Grid, Moments, elastic_net_path
from ...numerics.kernel.path import PenalizedPath
from ...numerics.solution import Solution
from ...spec.specification import OutcomeType
from ..linear import Coordinates, LeastSquaresSteps
from ..method import From, Method, Variant
from ..step_results import Initial, Nuisance
from ..steps import Steps

__all__ = ["QLearning", "QLearningMethod"]


class QLearningMethod(Method):
    """Q-learning, plain or with a lasso, for continuous outcomes."""

    title: ClassVar = "Q-learning"
    outcome_types: ClassVar = ("continuous",)

    name: Literal["q_learning"] = "q_learning"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` is the comparator of the pdWOLS paper: covariates in their own units, and four folds."""

    penalty: Annotated[Literal["lasso", "none"], From("initial")] = "lasso"
    """`lasso` selects terms by cross-validation; `none` keeps them all."""

    refit: Annotated[bool, From("refit")] = False
    """Refit the selected terms without penalty."""

    pseudo_outcome: Annotated[Literal["regret", "maximum"] | None, From("refit")] = None
    """What an earlier stage is fitted to: the outcome plus the regret (the default), or the best fitted mean (the
    paper's variant), which loses any part of the earlier effect that this stage's model omits."""

    def steps(self, decision: StageDesign, seed: int) -> Steps:
        return QLearningSteps(self, decision, seed)

    def describe(self, cohort: Cohort) -> str:
        text = (
            "Effects were estimated by unweighted least squares (Q-learning), which relies on the outcome model alone."
        )
        return f"{text} {self.describe_selection('a lasso', True, self.refit)}"


class QLearningSteps(LeastSquaresSteps):
    def __init__(self, method: QLearningMethod, decision: StageDesign, seed: int) -> None:
        super().__init__(decision, seed, method)
        self.method, self.penalized, self.refits = method, method.penalized, method.refit
        self.grid = Grid(100, 1e-2 if decision.width > decision.n else 1e-4)  # as glmnet's
        self.cv_folds = 4 if method.paper else CV_FOLDS
        self.carries_maximum = (method.pseudo_outcome or ("maximum" if method.paper else "regret")) == "maximum"

    def nuisance(self) -> Nuisance:
        return Nuisance(None, notes=self.decision.basis.notes)

    def weights(self, nuisance: Nuisance) -> tuple[Floats, Floats | None]:
        return np.ones(self.decision.n), None

    def coordinates(self, moments: Moments) -> Coordinates:
        decision = self.decision
        return Coordinates.raw(decision) if self.method.paper else Coordinates.standardised(decision, moments, True)

    def solve_path(self, moments: Moments, lambdas: Floats | Grid, initial: Initial) -> PenalizedPath:
        sd = moments.sd
        factors = np.where(self.free, 0, np.where(sd**2 > 1e-12 * moments.gram.diagonal() / moments.weight, sd, np.inf))
        return elastic_net_path(moments, factors, lambdas, most_terms=self.most_terms(initial))

    def pseudo_outcome(self, solution: Solution) -> Floats:
        if not self.carries_maximum:
            return super().pseudo_outcome(solution)
        decision = self.decision
        means = decision.design.predict_each(solution.coef)
        return decision.spread(means[decision.cohort.choose(means), np.arange(decision.n)], decision.whole_y)

    def pseudo_outcome_gradient(self, solution: Solution) -> Floats | None:
        return None if self.carries_maximum else super().pseudo_outcome_gradient(solution)


class QLearning(Estimator, QLearningMethod):
    """Treatment rules from an outcome regression alone. Consistent only if that whole regression is right."""

    outcome: OutcomeType = "continuous"
    """The kind of outcome."""
