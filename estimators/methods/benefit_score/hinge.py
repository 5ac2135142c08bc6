"""The weighted hinge loss with a ridge, by a primal-dual interior-point method.

Library SVMs give every row the same margin. Under A-learning each has its own, so they do not fit.
"""

import numpy as np

from ...core.arrays import Floats, weighted_product
from ...core.errors import ConvergenceError


def fit_hinge(columns: Floats, margins: Floats, costs: Floats, penalized: Floats) -> Floats:
    """Minimise sum(penalized * b^2) / 2 + sum(costs * max(0, 1 - margins * columns @ b))."""
    used = costs > 0
    x, costs = columns[used] * margins[used, None], costs[used]
    b, dual, room = np.zeros(x.shape[1]), costs / 2, costs / 2  # room is the cost less the dual
    shortfall, surplus = np.full(len(x), 2.0), np.ones(len(x))  # x b + shortfall - surplus = 1
    for _ in range(200):
        gap = dual @ surplus + room @ shortfall
        stationary = penalized * b - dual @ x
        if gap < 1e-11 * costs.sum() and np.abs(stationary).max() < 1e-7 * costs.sum():
            return b
        target = 0.15 * gap / (2 * len(x))
        stiffness = 1 / (surplus / dual + shortfall / room)
        pull = 1 - x @ b + target / dual - target / room
        normal = weighted_product(x, stiffness, x) + np.diag(penalized + 1e-12 * costs.sum())
        db = np.linalg.solve(normal, (stiffness * pull) @ x - stationary)
        ddual = stiffness * (pull - x @ db)
        moves = (
            ddual,
            -ddual,
            (target + shortfall * ddual) / room - shortfall,
            (target - surplus * ddual) / dual - surplus,
        )
        values = dual, room, shortfall, surplus
        share = 1 / max(1, max(np.max(-move / value) for move, value in zip(moves, values, strict=True)) / 0.99)
        b = b + share * db
        dual, room, shortfall, surplus = (value + share * move for move, value in zip(moves, values, strict=True))
    raise ConvergenceError("The hinge loss did not converge. Use a smooth loss, such as `flipped`.")
