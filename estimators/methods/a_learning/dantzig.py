"""The Dantzig selector for the linear equations `matrix @ coef = totals`, by linear programming.

A linear program's variables are not negative, so each coefficient is written as a positive part
less a negative part. The sum of the parts is then the sum of absolute coefficients.
"""

import numpy as np

from ...core.arrays import Flags, Floats
from ...core.errors import ConvergenceError
from ...numerics.kernel import Grid

_SOLVER_ZERO = 1e-10


def path(matrix: Floats, totals: Floats, free: Flags, grid: Grid, most_terms: int) -> tuple[Floats, Floats]:
    """The λs, and one row of coefficients for each. Stops before `most_terms` is passed.

    The `free` equations hold exactly and the others to within λ, with the least sum of absolute
    penalized coefficients.
    """
    penalized = ~free
    # Solve the free equations for the free coefficients, and substitute those into the others.
    # In both of these arrays the last column is the right-hand side.
    free_rows = np.column_stack([matrix[np.ix_(free, penalized)], totals[free]])
    penalized_rows = np.column_stack([matrix[np.ix_(penalized, penalized)], totals[penalized]])
    solved = np.linalg.solve(matrix[np.ix_(free, free)], free_rows)
    reduced = penalized_rows - matrix[np.ix_(penalized, free)] @ solved
    reduced_matrix = reduced[:, :-1]
    reduced_totals = reduced[:, -1]

    lambda_max = np.abs(reduced_totals).max(initial=0)
    lambdas = grid.below(lambda_max)
    coefs = []
    for bound in lambdas:
        coef = np.zeros(len(free))
        if bound < lambda_max:
            # Solved on a scale of one, so that the solver's tolerances ignore the outcome's units.
            scaled = _within_bound(reduced_matrix, reduced_totals / lambda_max, bound / lambda_max)
            coef[penalized] = lambda_max * scaled
        if coefs and np.count_nonzero(coef) > most_terms:
            break
        coef[free] = solved[:, -1] - solved[:, :-1] @ coef[penalized]
        coefs.append(coef)
    return lambdas[: len(coefs)], np.array(coefs)


def within_budgets(matrix: Floats, totals: Floats, budgets: Floats) -> Floats:
    """The selector as ITRSelect poses it: one row of coefficients for each budget.

    They minimise the largest violation of any equation, with a sum of absolute values in the budget.
    """
    # The variables are the coefficients' parts, and last the largest violation.
    by_part = np.hstack([matrix, -matrix])
    less_violation = -np.ones((len(totals), 1))
    sum_of_parts = np.append(np.ones(by_part.shape[1]), 0)
    violation = 1 - sum_of_parts
    from_above = np.hstack([by_part, less_violation])
    from_below = np.hstack([-by_part, less_violation])
    constraints = np.vstack([from_above, from_below, sum_of_parts])
    coefs = []
    for budget in budgets:
        variables = _minimise(violation, constraints, np.r_[totals, -totals, budget])
        coefs.append(_from_parts(variables[:-1]))
    return np.array(coefs)


def _within_bound(matrix: Floats, totals: Floats, bound: float) -> Floats:
    """The coefficients of least absolute sum that meet every equation to within `bound`."""
    by_part = np.hstack([matrix, -matrix])
    constraints = np.vstack([by_part, -by_part])
    limits = np.concatenate([bound + totals, bound - totals])
    return _from_parts(_minimise(np.ones(by_part.shape[1]), constraints, limits))


def _from_parts(parts: Floats) -> Floats:
    positive, negative = np.split(parts, 2)
    return positive - negative


def _minimise(cost: Floats, constraints: Floats, limits: Floats) -> Floats:
    """The x >= 0 with the least `cost @ x`, subject to `constraints @ x <= limits`."""
    from scipy.optimize import linprog  # slow to import, and only this comparator needs it

    result = linprog(cost, constraints, limits, method="highs")
    if result.x is None:
        raise ConvergenceError("The Dantzig selector found no solution. Use fewer modifiers, or the method pdwols.")
    return np.where(result.x > _SOLVER_ZERO, result.x, 0)
