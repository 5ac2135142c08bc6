"""The elastic-net path for a smooth convex loss that is none of the three families, on the same coordinate descent."""

from collections.abc import Callable

import numpy as np

from ...core.arrays import Floats
from . import loops
from .design import Design
from .path import Grid, PenalizedPath

# Of the linear predictor: the mean loss, and each row's negative derivative and (a bound on) its curvature.
SmoothLoss = Callable[[Floats], tuple[float, Floats, Floats]]


def smooth_path(
    design: Design,
    loss: SmoothLoss,
    factors: Floats,
    lambdas: Floats | Grid,
    alpha: float = 1.0,
    tolerance: float = 1e-7,
) -> PenalizedPath:
    coef, current = np.zeros(design.width), loss(np.zeros(len(design.group)))
    limit, finite = tolerance**2 * max(abs(current[0]), 1e-12), np.where(np.isfinite(factors), factors, 0)

    def solve(penalty: float) -> bool:
        nonlocal coef, current
        shut = np.isinf(factors) | (np.isinf(penalty) & (factors > 0))
        weight = finite * (0 if np.isinf(penalty) else penalty)
        l1, l2 = np.where(shut, np.inf, weight * alpha), weight * (1 - alpha)

        def charge(b: Floats) -> float:
            return float(weight * alpha @ np.abs(b) + l2 @ b**2 / 2)

        hessian = np.empty(0)
        for attempt in range(500):
            hessian = design.gram(current[2]) if attempt % 5 == 0 else hessian
            trial = coef.copy()
            loops.descend(hessian, design.totals(current[1]), trial, l1, l2, 0.01 * limit)
            if np.max(hessian.diagonal() * (trial - coef) ** 2) <= limit:
                return True
            ceiling = current[0] + charge(coef) + 1e-12 * abs(current[0])
            for _ in range(30):
                if (reached := loss(design.predict(trial)))[0] + charge(trial) <= ceiling:
                    break
                trial = (trial + coef) / 2
            else:
                return False
            coef, current = trial, reached
        return False

    solve(np.inf)
    if isinstance(lambdas, Grid):
        reach = np.abs(design.totals(current[1]))[factors > 0] / factors[factors > 0]
        lambdas = lambdas.below(np.max(reach, initial=0) / max(alpha, 1e-3) * (1 + 1e-4))
    coefs, losses = [], []
    for penalty in lambdas:
        if not solve(penalty):
            break
        coefs.append(coef)
        losses.append(current[0])
    return PenalizedPath(
        lambdas[: len(coefs)], np.reshape(coefs, (-1, design.width)), np.array(losses), len(coefs) < len(lambdas)
    )
