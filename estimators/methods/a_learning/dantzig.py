"""The Dantzig selector for linear equations matrix @ psi = totals, by linear programming in HiGHS."""

import numpy as np

from ...core.arrays import Flags, Floats
from ...core.errors import ConvergenceError
from ...numerics.kernel import Grid


def path(matrix: Floats, totals: Floats, free: Flags, grid: Grid, most_terms: int) -> tuple[Floats, Floats]:
    """The least sum of |psi| that meets the free equations exactly, and the others within each lambda."""
    eliminate = np.linalg.solve(
        matrix[np.ix_(free, free)], np.column_stack([matrix[np.ix_(free, ~free)], totals[free]])
    )
    reduced = np.column_stack([matrix[np.ix_(~free, ~free)], totals[~free]]) - matrix[np.ix_(~free, free)] @ eliminate
    top = np.abs(reduced[:, -1]).max(initial=0)
    lambdas, blips = grid.below(top), []
    for bound in lambdas:
        psi = np.zeros(len(free))
        if bound < top:  # solved on a scale of one, so that the solver's tolerances ignore the outcome's units
            signed, target = np.hstack([reduced[:, :-1], -reduced[:, :-1]]), reduced[:, -1] / top
            limits = np.concatenate([bound / top + target, bound / top - target])
            parts = _minimise(np.ones(signed.shape[1]), np.vstack([signed, -signed]), limits)
            psi[~free] = top * np.subtract(*np.split(parts, 2))
        if blips and np.count_nonzero(psi) > most_terms:
            break
        psi[free] = eliminate[:, -1] - eliminate[:, :-1] @ psi[~free]
        blips.append(psi)
    return lambdas[: len(blips)], np.array(blips)


def within_budgets(matrix: Floats, totals: Floats, budgets: Floats) -> Floats:
    """The least violation of any equation for each budget on the sum of |psi|, as ITRSelect poses it."""
    signed, slack = np.hstack([matrix, -matrix]), -np.ones((len(totals), 1))
    spending = np.append(np.ones(signed.shape[1]), 0)
    constraints = np.vstack([np.hstack([signed, slack]), np.hstack([-signed, slack]), spending])
    solutions = [_minimise(1 - spending, constraints, np.r_[totals, -totals, budget])[:-1] for budget in budgets]
    return np.array([np.subtract(*np.split(parts, 2)) for parts in solutions])


def concordance(score: Floats, gain: Floats, weight: Floats) -> float:
    """The mean, over pairs ranked by score, of gain_i weight_j - gain_j weight_i (Fan et al. 2017)."""
    _, rank = np.unique(score, return_inverse=True)
    gains, weights = np.bincount(rank, gain), np.bincount(rank, weight)
    return float(gains @ weights.cumsum() - weights @ gains.cumsum()) / len(score) ** 2


def _minimise(cost: Floats, constraints: Floats, limits: Floats) -> Floats:
    from scipy.optimize import linprog  # slow to import, and only this comparator needs it

    result = linprog(cost, constraints, limits, method="highs")
    if result.x is None:
        raise ConvergenceError("The Dantzig selector found no solution. Use fewer modifiers, or the method pdwols.")
    return np.where(result.x > 1e-10, result.x, 0)
