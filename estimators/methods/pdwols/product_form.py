"""The paper's strong heredity: psi_j = psi_0 * tau_j * beta_j, with a lasso on beta and tau (Bian et al. 2023).

The problem is not convex, but the fit is linear in each parameter, so each has a soft-threshold update.
"""

import numpy as np

from ...core.arrays import Floats
from ...numerics.kernel import Grid, Moments
from ...numerics.kernel.jit import compiled
from ...numerics.kernel.path import PenalizedPath


def product_form_path(
    moments: Moments, q: int, factors: Floats, lambdas: Floats | Grid, most_terms: int | None, tolerance: float = 1e-8
) -> PenalizedPath:
    """Columns are the intercept and `q - 1` covariates, then the arm, and the arm times the leading covariates.

    `factors` multiplies lambda for each column's beta or tau.
    """
    mean, mean_y = moments.mean, moments.cross[0] / moments.weight
    gram = moments.gram / moments.weight - np.outer(mean, mean)
    free = (factors == 0) & (np.arange(len(factors)) <= q)
    coef = moments.solve(free)
    score = moments.cross / moments.weight - mean * mean_y - gram @ coef
    if isinstance(lambdas, Grid):
        # Modifiers enter only once their main effects have, so these set the top unless they are all free.
        reach = np.abs(score) * np.r_[np.ones(q + 1), np.abs(coef[q] * coef[1 : len(coef) - q])]
        lambdas = lambdas.below(np.max(reach[factors > 0] / factors[factors > 0], initial=0))
    limit = tolerance * (moments.squares / moments.weight - mean_y**2)
    coefs, failed = _solve_path(gram, score, coef, q, factors, np.array(lambdas, float), limit, most_terms or len(coef))
    coefs[:, 0] = mean_y - coefs[:, 1:] @ mean[1:]
    return PenalizedPath(lambdas[: len(coefs)], coefs, moments.losses(coefs), failed)


@compiled
def _shrink(slope: float, curvature: float, old: float, threshold: float) -> float:
    target = slope + curvature * old
    excess = abs(target) - threshold
    return np.copysign(excess, target) / curvature if excess > 0.0 and curvature > 0.0 else 0.0


@compiled
def _solve_path(
    gram: Floats, score: Floats, coef: Floats, q: int, factors: Floats, lambdas: Floats, limit: float, most_terms: int
) -> tuple[Floats, bool]:
    d = len(coef)
    m = d - q
    beta, psi0, tau = coef[:q].copy(), coef[q], np.zeros(m)
    direction, along = np.zeros(m), np.empty(d)
    coefs = np.zeros((len(lambdas), d))
    for step, penalty in enumerate(lambdas):
        largest = np.inf
        for _ in range(100_000):
            largest = 0.0
            for j in range(1, m):
                scale, k = psi0 * beta[j], q + j
                curvature = scale * scale * gram[k, k]
                change = _shrink(scale * score[k], curvature, tau[j], penalty * factors[k]) - tau[j]
                if change != 0.0:
                    tau[j] += change
                    largest = max(largest, curvature * change * change)
                    for i in range(d):
                        score[i] -= change * scale * gram[k, i]
            for j in range(1, q):
                scale, k = (psi0 * tau[j], q + j) if j < m else (0.0, j)
                curvature = gram[j, j] + scale * (2 * gram[j, k] + scale * gram[k, k])
                change = _shrink(score[j] + scale * score[k], curvature, beta[j], penalty * factors[j]) - beta[j]
                if change != 0.0:
                    beta[j] += change
                    largest = max(largest, curvature * change * change)
                    for i in range(d):
                        score[i] -= change * (gram[j, i] + scale * gram[k, i])
            slope, curvature = 0.0, 0.0
            for i in range(d):
                along[i] = 0.0
            for j in range(m):
                direction[j] = tau[j] * beta[j] if j else 1.0
                if direction[j] != 0.0:
                    for i in range(d):
                        along[i] += direction[j] * gram[q + j, i]
            for j in range(m):
                slope += direction[j] * score[q + j]
                curvature += direction[j] * along[q + j]
            change = slope / curvature
            psi0 += change
            for i in range(d):
                score[i] -= change * along[i]
            largest = max(largest, slope * change)
            if largest < limit:
                break
        terms = 0
        for j in range(d):
            coefs[step, j] = beta[j] if j < q else psi0 * direction[j - q]
            terms += coefs[step, j] != 0.0
        if step > 0 and (not largest < limit or terms > most_terms):
            return coefs[:step], not largest < limit
    return coefs, False
