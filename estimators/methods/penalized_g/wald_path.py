"""The default path: SCAD or MCP on the equations of the modifiers, with thresholds in standard errors.

It sees only matrices as large as the model, so its cost does not depend on the number of visits.
"""

import numpy as np

from ...core.arrays import Flags, Floats
from ...numerics.kernel import Grid
from ...numerics.kernel.jit import compiled
from ...numerics.kernel.path import PenalizedPath

SHAPE = 3.7  # of both penalties (Fan and Li 2001)


def wald_path(system: Floats, penalized: Flags, full: Floats, se: Floats, size: int, mcp: bool) -> PenalizedPath:
    """`full` and `se` are the unpenalized estimates of the penalized terms, and their standard errors."""
    free, columns = ~penalized, np.append(penalized, True)
    eliminate = np.linalg.solve(system[np.ix_(free, ~columns)], system[np.ix_(free, columns)])
    reduced = system[np.ix_(penalized, columns)] - system[np.ix_(penalized, ~columns)] @ eliminate
    matrix, totals = np.ascontiguousarray(reduced[:, :-1]), reduced[:, -1].copy()
    factors = np.maximum(se**2, 1e-20 * (full @ full)) / np.maximum(np.abs(full), 1e-300)
    top = max(np.max(np.abs(totals / (matrix.diagonal() * factors)), initial=0), 10)
    lambdas = Grid(size, 1 / top).below(top)
    blips = _solve_path(matrix, totals, factors, 1e-9 * np.maximum(se, 1e-4 * np.abs(full)), lambdas, mcp)
    coefs = np.empty((len(blips), len(penalized)))
    coefs[:, penalized], coefs[:, free] = blips, eliminate[:, -1] - blips @ eliminate[:, :-1].T
    return PenalizedPath(lambdas[: len(blips)], coefs, np.zeros(len(blips)), len(blips) < size)


def wald_criterion(blips: Floats, full: Floats, covariance: Floats, penalty_per_df: float) -> Floats:
    """For each row's support: the Wald statistic that the other terms are zero, plus a price per term."""
    known: dict[bytes, float] = {}
    for dropped in blips == 0:
        if (key := dropped.tobytes()) not in known:
            se = np.sqrt(np.maximum(covariance.diagonal()[dropped], 1e-20 * (full @ full)))
            z, correlation = full[dropped] / se, covariance[np.ix_(dropped, dropped)] / np.outer(se, se)
            known[key] = z @ np.linalg.solve(correlation + 1e-10 * np.eye(len(z)), z) + penalty_per_df * np.sum(
                ~dropped
            )
    return np.array([known[dropped.tobytes()] for dropped in blips == 0])


@compiled
def _solve_path(
    matrix: Floats, totals: Floats, factors: Floats, precision: Floats, lambdas: Floats, mcp: bool
) -> Floats:
    d = len(totals)
    coef, coefs = np.zeros(d), np.empty((len(lambdas), d))
    for step, penalty in enumerate(lambdas):
        for sweep in range(10_001):
            if sweep == 10_000:
                return coefs[:step]
            settled = True
            for k in range(d):
                score = totals[k]
                for j in range(d):
                    score -= matrix[k, j] * coef[j]
                target, threshold = coef[k] + score / matrix[k, k], penalty * factors[k]
                size = abs(target)
                if size <= threshold:
                    size = 0.0
                elif size <= SHAPE * threshold and mcp:
                    size = (size - threshold) / (1 - 1 / SHAPE)
                elif size <= 2 * threshold:
                    size -= threshold
                elif size <= SHAPE * threshold:
                    size = ((SHAPE - 1) * size - SHAPE * threshold) / (SHAPE - 2)
                new = np.copysign(size, target) if size else 0.0
                settled &= abs(new - coef[k]) <= precision[k]
                coef[k] = new
            if settled:
                break
        for k in range(d):
            coefs[step, k] = coef[k]
    return coefs
