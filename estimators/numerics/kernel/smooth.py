"""The elastic-net path for any smooth convex loss, by the same coordinate descent as for the three families."""

from collections.abc import Callable

import numpy as np

from ...core.arrays import Floats
from . import loops
from .design import Design
from .path import Grid, PenalizedPath, lambda_max

# From the linear predictor to the mean loss, each row's negative derivative, and (a bound on) its curvature.
SmoothLoss = Callable[[Floats], tuple[float, Floats, Floats]]

_MOST_STEPS = 500
_MOST_HALVINGS = 30
_STEPS_PER_HESSIAN = 5
_LAMBDA_MAX_MARGIN = 1e-4  # the free columns' fit is not exact, and must not admit a term at the top


def smooth_path(
    design: Design,
    loss: SmoothLoss,
    factors: Floats,
    lambdas: Floats | Grid,
    alpha: float = 1.0,
    tolerance: float = 1e-7,
) -> PenalizedPath:
    """Solve at each lambda until one fails to converge. The penalty is that of `elastic_net_path`."""
    solver = _ProximalNewton(design, loss, tolerance)
    solver.solve(*_penalties(np.inf, factors, alpha))  # the free columns alone
    if isinstance(lambdas, Grid):
        top = lambda_max(solver.gradient(), factors, alpha)
        lambdas = lambdas.below(top * (1 + _LAMBDA_MAX_MARGIN))
    coefs = []
    losses = []
    for penalty in lambdas:
        if not solver.solve(*_penalties(penalty, factors, alpha)):
            break
        coefs.append(solver.coef)
        losses.append(solver.mean_loss)
    return PenalizedPath(
        lambdas=lambdas[: len(coefs)],
        coefs=np.reshape(coefs, (-1, design.width)),
        losses=np.array(losses),
        failed=len(coefs) < len(lambdas),
    )


def _penalties(penalty: float, factors: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Each column's lasso and ridge penalties at one lambda. An infinite lasso penalty excludes a column."""
    excluded = np.isinf(factors)
    if np.isinf(penalty):
        excluded |= factors > 0
        penalty = 0.0
    strength = np.where(np.isfinite(factors), factors, 0) * penalty
    return np.where(excluded, np.inf, strength * alpha), strength * (1 - alpha)


class _ProximalNewton:
    """A solver that starts at zero, and then from its last solution."""

    def __init__(self, design: Design, loss: SmoothLoss, tolerance: float) -> None:
        self.design = design
        self.loss = loss
        self.coef: Floats = np.zeros(design.width)
        self.mean_loss, self.residuals, self.curvature = loss(np.zeros(len(design.group)))
        self.threshold = tolerance**2 * max(abs(self.mean_loss), 1e-12)

    def gradient(self) -> Floats:
        """The negative gradient of the loss at the current coefficients."""
        return self.design.totals(self.residuals)

    def solve(self, l1: Floats, l2: Floats) -> bool:
        """Minimise the loss under these lasso and ridge penalties, and return whether that converged."""
        finite_l1 = np.where(np.isinf(l1), 0, l1)  # excluded columns are zero, and add nothing

        def penalty_of(coef: Floats) -> float:
            return float(finite_l1 @ np.abs(coef) + l2 @ coef**2 / 2)

        hessian = np.empty(0)
        for iteration in range(_MOST_STEPS):
            if iteration % _STEPS_PER_HESSIAN == 0:
                hessian = self.design.gram(self.curvature)
            trial = self.coef.copy()
            loops.descend(hessian, self.gradient(), trial, l1, l2, 0.01 * self.threshold)
            change = np.max(hessian.diagonal() * (trial - self.coef) ** 2)
            if change <= self.threshold:
                return True
            if not self._step_towards(trial, penalty_of):
                return False
        return False

    def _step_towards(self, trial: Floats, penalty_of: Callable[[Floats], float]) -> bool:
        """Take the step to `trial`, halved until the objective does not rise. False if it always does."""
        ceiling = self.mean_loss + penalty_of(self.coef) + 1e-12 * abs(self.mean_loss)
        for _ in range(_MOST_HALVINGS):
            mean_loss, residuals, curvature = self.loss(self.design.predict(trial))
            if mean_loss + penalty_of(trial) <= ceiling:
                self.coef = trial
                self.mean_loss = mean_loss
                self.residuals = residuals
                self.curvature = curvature
                return True
            trial = (trial + self.coef) / 2
        return False
