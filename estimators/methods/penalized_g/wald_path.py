"""The default path: SCAD or MCP on the equations of the modifiers, with thresholds in standard errors.

It sees only matrices as large as the model, so its cost does not depend on the number of visits.
"""

import numpy as np

from ...core.arrays import Flags, Floats
from ...numerics.kernel import Grid
from ...numerics.kernel.jit import compiled
from ...numerics.kernel.path import PenalizedPath

PENALTY_SHAPE = 3.7  # of both penalties (Fan and Li 2001)
N_PENALTIES = 100
_LEAST_TOP_PENALTY = 10  # a path runs from at least this down to 1
_MOST_SWEEPS = 10_000


def wald_path(system: Floats, penalized: Flags, estimates: Floats, se: Floats, *, is_mcp: bool) -> PenalizedPath:
    """The solutions of the system [M, b] at each penalty.

    `estimates` and `se` are the penalized terms' unpenalized estimates, and their standard errors.
    """
    # Solve for the free coefficients in terms of the others, which leaves a system in the penalized ones alone.
    free = ~penalized
    free_columns = np.append(free, False)
    other_columns = ~free_columns  # the penalized ones, and b
    elimination = np.linalg.solve(system[np.ix_(free, free_columns)], system[np.ix_(free, other_columns)])
    reduced = system[np.ix_(penalized, other_columns)] - system[np.ix_(penalized, free_columns)] @ elimination
    matrix = np.ascontiguousarray(reduced[:, :-1])
    right_side = reduced[:, -1].copy()

    # With these factors, an estimate meets its threshold where the penalty is its Wald statistic.
    factors = _with_floor(se**2, estimates) / np.maximum(np.abs(estimates), 1e-300)
    entry_penalties = np.abs(right_side / (matrix.diagonal() * factors))
    top = np.max(entry_penalties, initial=_LEAST_TOP_PENALTY)
    lambdas = Grid(N_PENALTIES, 1 / top).below(top)
    tolerances = 1e-9 * np.maximum(se, 1e-4 * np.abs(estimates))
    solved = _solve_path(matrix, right_side, factors, lambdas, tolerances=tolerances, is_mcp=is_mcp)

    n_solved = len(solved)
    coefs = np.empty((n_solved, len(penalized)))
    coefs[:, penalized] = solved
    coefs[:, free] = elimination[:, -1] - solved @ elimination[:, :-1].T
    stopped_early = n_solved < N_PENALTIES
    return PenalizedPath(lambdas[:n_solved], coefs, np.zeros(n_solved), stopped_early)


def wald_criterion(path_coefs: Floats, estimates: Floats, covariance: Floats, penalty_per_df: float) -> Floats:
    """For each row of penalized coefficients: the Wald statistic of its dropped terms, plus a penalty per kept term."""
    by_support: dict[bytes, float] = {}  # many penalties have the same support
    criterion = []
    for dropped in path_coefs == 0:
        key = dropped.tobytes()
        if key not in by_support:
            by_support[key] = _wald_statistic(estimates, covariance, dropped) + penalty_per_df * np.sum(~dropped)
        criterion.append(by_support[key])
    return np.array(criterion)


def _wald_statistic(estimates: Floats, covariance: Floats, tested: Flags) -> float:
    """The statistic of the hypothesis that all the tested terms are zero."""
    se = np.sqrt(_with_floor(covariance.diagonal()[tested], estimates))
    z = estimates[tested] / se
    correlation = covariance[np.ix_(tested, tested)] / np.outer(se, se)
    return float(z @ np.linalg.solve(correlation + 1e-10 * np.eye(len(z)), z))


def _with_floor(variances: Floats, estimates: Floats) -> Floats:
    """The variances, kept above zero even if the outcome has no noise."""
    return np.maximum(variances, 1e-20 * (estimates @ estimates))


@compiled
def _shrink(value: float, threshold: float, is_mcp: bool) -> float:
    """The thresholding rule of MCP or SCAD."""
    size = abs(value)
    if size <= threshold:
        size = 0.0
    elif size <= PENALTY_SHAPE * threshold and is_mcp:
        size = (size - threshold) / (1 - 1 / PENALTY_SHAPE)
    elif size <= 2 * threshold:
        size -= threshold
    elif size <= PENALTY_SHAPE * threshold:
        size = ((PENALTY_SHAPE - 1) * size - PENALTY_SHAPE * threshold) / (PENALTY_SHAPE - 2)
    return np.copysign(size, value) if size else 0.0


@compiled
def _solve_path(
    matrix: Floats, right_side: Floats, factors: Floats, lambdas: Floats, tolerances: Floats, is_mcp: bool
) -> Floats:
    """Coordinate descent from each penalty's solution to the next. It ends before the first that does not converge."""
    width = len(right_side)
    coef = np.zeros(width)
    coefs = np.empty((len(lambdas), width))
    for step, penalty in enumerate(lambdas):
        converged = False
        for _ in range(_MOST_SWEEPS):
            converged = True
            for k in range(width):
                gradient = right_side[k]
                for j in range(width):
                    gradient -= matrix[k, j] * coef[j]
                updated = _shrink(coef[k] + gradient / matrix[k, k], penalty * factors[k], is_mcp)
                converged &= abs(updated - coef[k]) <= tolerances[k]
                coef[k] = updated
            if converged:
                break
        if not converged:
            return coefs[:step]
        for k in range(width):
            coefs[step, k] = coef[k]
    return coefs
