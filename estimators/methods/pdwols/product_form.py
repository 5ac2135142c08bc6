"""The paper's strong heredity: psi_j = psi_0 * tau_j * beta_j, with a lasso on beta and tau.

As in Bian et al. (2023), beta_j is covariate j's main effect, psi_0 the blip's intercept and psi_j
the blip's slope in covariate j. The problem is not convex, but the fit is linear in each parameter,
so each has a soft-threshold update.
"""

import numpy as np

from ...core.arrays import Floats
from ...numerics.kernel import Grid, Moments, PenalizedPath
from ...numerics.kernel.jit import compiled

_MOST_SWEEPS = 100_000  # over the parameters, at one λ


def product_form_path(
    moments: Moments,
    factors: Floats,
    lambdas: Floats | Grid,
    *,
    n_main: int,
    most_terms: int | None = None,
    tolerance: float = 1e-8,
) -> PenalizedPath:
    """The coefficients beta and psi at each λ, for two arms. Stops before `most_terms` is passed.

    The columns are the intercept and `n_main - 1` covariates, then the arm, then the arm times the
    leading covariates. `factors` multiplies λ for each column's beta or tau.
    """
    # Centring every column takes the intercept out of the problem.
    mean = moments.mean
    y_mean = moments.cross[0] / moments.weight
    y_variance = moments.squares / moments.weight - y_mean**2
    gram = moments.gram / moments.weight - np.outer(mean, mean)

    is_interaction = np.arange(len(factors)) > n_main
    start = moments.solve((factors == 0) & ~is_interaction)
    gradient = moments.cross / moments.weight - mean * y_mean - gram @ start
    if isinstance(lambdas, Grid):
        lambdas = lambdas.below(_lambda_max(gradient, start, factors, n_main))

    coefs, failed = _solve_path(
        gram=gram,
        gradient=gradient,
        start=start,
        n_main=n_main,
        factors=factors,
        lambdas=np.array(lambdas, float),
        threshold=tolerance * y_variance,
        most_terms=most_terms or len(start),
    )
    coefs[:, 0] = y_mean - coefs[:, 1:] @ mean[1:]
    return PenalizedPath(lambdas[: len(coefs)], coefs, moments.losses(coefs), failed)


def _lambda_max(gradient: Floats, start: Floats, factors: Floats, n_main: int) -> float:
    """The least λ at which every penalized beta and tau is zero.

    Modifiers enter only once their main effects have, so those set it unless they are all free.
    """
    n_blip = len(start) - n_main
    tau_multipliers = np.abs(start[n_main] * start[1:n_blip])  # |psi_0 * beta_j|
    parameter_gradient = np.abs(gradient) * np.r_[np.ones(n_main + 1), tau_multipliers]
    penalized = factors > 0
    return np.max(parameter_gradient[penalized] / factors[penalized], initial=0)


@compiled
def _soft_threshold(gradient: float, curvature: float, old: float, penalty: float) -> float:
    """A parameter's lasso update, from the loss's negative gradient and curvature at its old value."""
    target = gradient + curvature * old
    excess = abs(target) - penalty
    if excess > 0.0 and curvature > 0.0:
        return np.copysign(excess, target) / curvature
    return 0.0


@compiled
def _solve_path(
    gram: Floats,
    gradient: Floats,
    start: Floats,
    n_main: int,
    factors: Floats,
    lambdas: Floats,
    threshold: float,
    most_terms: int,
) -> tuple[Floats, bool]:
    """Coordinate descent at each λ: one row of coefficients per λ, and whether it failed to converge.

    `gradient` is the loss's negative gradient in the coefficients at `start`, and is updated in
    place. A λ has converged when no update's curvature times squared change is up to `threshold`.
    """
    width = len(start)
    n_blip = width - n_main
    beta = start[:n_main].copy()
    psi0 = start[n_main]
    tau = np.zeros(n_blip)
    direction = np.zeros(n_blip)  # psi / psi_0
    gram_direction = np.empty(width)  # the Gram matrix's blip columns times `direction`
    coefs = np.zeros((len(lambdas), width))

    for step, penalty in enumerate(lambdas):
        largest_update = np.inf
        for _ in range(_MOST_SWEEPS):
            largest_update = 0.0

            # Each tau_j, whose column is interaction k times psi_0 * beta_j.
            for j in range(1, n_blip):
                k = n_main + j
                scale = psi0 * beta[j]
                curvature = scale * scale * gram[k, k]
                updated = _soft_threshold(scale * gradient[k], curvature, tau[j], penalty * factors[k])
                change = updated - tau[j]
                if change != 0.0:
                    tau[j] += change
                    largest_update = max(largest_update, curvature * change * change)
                    for i in range(width):
                        gradient[i] -= change * scale * gram[k, i]

            # Each beta_j, whose column is main effect j plus interaction k times psi_0 * tau_j.
            for j in range(1, n_main):
                if j < n_blip:
                    k = n_main + j
                    scale = psi0 * tau[j]
                else:  # a confounder, which has no interaction
                    k = j
                    scale = 0.0
                curvature = gram[j, j] + scale * (2 * gram[j, k] + scale * gram[k, k])
                beta_gradient = gradient[j] + scale * gradient[k]
                updated = _soft_threshold(beta_gradient, curvature, beta[j], penalty * factors[j])
                change = updated - beta[j]
                if change != 0.0:
                    beta[j] += change
                    largest_update = max(largest_update, curvature * change * change)
                    for i in range(width):
                        gradient[i] -= change * (gram[j, i] + scale * gram[k, i])

            # psi_0, which is not penalized, and scales the whole blip.
            psi0_gradient = 0.0
            curvature = 0.0
            for i in range(width):
                gram_direction[i] = 0.0
            for j in range(n_blip):
                direction[j] = tau[j] * beta[j] if j else 1.0
                if direction[j] != 0.0:
                    for i in range(width):
                        gram_direction[i] += direction[j] * gram[n_main + j, i]
            for j in range(n_blip):
                psi0_gradient += direction[j] * gradient[n_main + j]
                curvature += direction[j] * gram_direction[n_main + j]
            change = psi0_gradient / curvature
            psi0 += change
            for i in range(width):
                gradient[i] -= change * gram_direction[i]
            largest_update = max(largest_update, psi0_gradient * change)

            if largest_update < threshold:
                break

        n_terms = 0
        for j in range(width):
            coefs[step, j] = beta[j] if j < n_main else psi0 * direction[j - n_main]
            n_terms += coefs[step, j] != 0.0
        converged = largest_update < threshold
        if step > 0 and (not converged or n_terms > most_terms):
            return coefs[:step], not converged
    return coefs, False
