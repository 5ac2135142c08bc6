"""The weighted hinge loss with a ridge, by a primal-dual interior-point method.

Library SVMs give every row the same margin. Under A-learning each has its own, so they do not fit.
"""

import numpy as np

from ...core.arrays import Floats, weighted_product
from ...core.errors import ConvergenceError

_MOST_STEPS = 200
_GAP_TOLERANCE = 1e-11  # as shares of the total cost
_GRADIENT_TOLERANCE = 1e-7
_CENTRING = 0.15  # each step aims at this share of the present duality gap
_BOUNDARY_SHARE = 0.99  # of the step that would take a positive variable to zero


def fit_hinge(columns: Floats, margins: Floats, costs: Floats, penalized: Floats) -> Floats:
    """The b that minimises sum(penalized * b^2) / 2 + sum(costs * max(0, 1 - margins * columns @ b))."""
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
