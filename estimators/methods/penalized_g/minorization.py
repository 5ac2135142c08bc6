"""The paper's minorization-maximization algorithm (Jaman et al. 2024).

Each step estimates the variance and the correlation from the residuals, replaces the penalty by a ridge E with
the same slope at the present coefficients, and solves (M + E) coef = b. [M, b] is the system of `equations.py`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, Ints
from ...numerics.kernel.jit import compiled
from .blocks import Blocks, fill_block_weights
from .correlation import clip_correlation
from .wald_path import PENALTY_SHAPE

MOST_STEPS = 100
_TOLERANCE = 1e-6  # of the largest change in a coefficient
_PERTURBATION = 1e-6  # keeps the ridge finite at a coefficient of zero

# The fields of `Blocks` and of `Penalty`. numba finds the type of a plain tuple faster than a named one's.
_PlainBlocks = tuple[int, Floats, Ints, Floats, int]
_PlainPenalty = tuple[float, Floats, bool]


class Penalty(NamedTuple):
    """SCAD or MCP, on coefficients in their columns' own units: the standardised ones over `sd`."""

    size: float  # lambda
    sd: Floats  # zero for the columns that are not penalized
    is_mcp: bool


@dataclass(frozen=True)
class MinorizedFit:
    """The algorithm's fit at one penalty."""

    coef: Floats  # dropped coefficients are exactly zero
    correlation: Floats
    variance: float  # of the residuals
    system: Floats  # [M, b] at that correlation
    degrees_of_freedom: float


def minorize(
    blocks: Blocks, start: Floats, penalty: Penalty, *, fixed_correlation: float | None, most_steps: int = MOST_STEPS
) -> MinorizedFit | None:
    """The fit at one penalty, or None if it does not converge."""
    coef = start.copy()
    system = np.empty((len(start), len(start) + 1))
    moments = np.empty(len(blocks.forms))
    degrees_of_freedom = _minorize(
        (blocks.structure, blocks.products, blocks.keys, blocks.forms, blocks.n_patients),
        (penalty.size, penalty.sd, penalty.is_mcp),
        fixed_correlation=np.nan if fixed_correlation is None else fixed_correlation,
        most_steps=most_steps,
        coef=coef,
        system=system,
        moments=moments,
    )
    if np.isnan(degrees_of_freedom):
        return None
    return MinorizedFit(
        coef=coef, correlation=moments[1:], variance=moments[0], system=system, degrees_of_freedom=degrees_of_freedom
    )


@compiled
def _eliminate(matrix: Floats, size: int, solution: Floats) -> None:
    """Solve the leading `size` equations, whose right side is column `size`. Overwrites the matrix with its factors."""
    # M is near a positive definite matrix, so it needs no pivoting. Two pivots at a time halve the short loops.
    for k in range(0, size - 1, 2):
        factor = matrix[k + 1, k] / matrix[k, k]
        for j in range(k + 1, size + 1):
            matrix[k + 1, j] -= factor * matrix[k, j]
        first_reciprocal = 1 / matrix[k, k]
        second_reciprocal = 1 / matrix[k + 1, k + 1]
        for i in range(k + 2, size):
            first_factor = matrix[i, k] * first_reciprocal
            second_factor = (matrix[i, k + 1] - first_factor * matrix[k, k + 1]) * second_reciprocal
            for j in range(np.uint64(k + 2), np.uint64(size + 1)):  # unsigned, to skip the test for a negative index
                matrix[i, j] -= first_factor * matrix[k, j] + second_factor * matrix[k + 1, j]
    for i in range(size - 1, -1, -1):
        value = matrix[i, size]
        for j in range(i + 1, size):
            value -= matrix[i, j] * solution[j]
        solution[i] = value / matrix[i, i]


@compiled
def _penalty_slope(magnitude: float, penalty: float, is_mcp: bool) -> float:
    """The derivative of MCP or SCAD at a coefficient of this magnitude."""
    if is_mcp:
        return max(penalty - magnitude / PENALTY_SHAPE, 0.0)
    return max(min(penalty, (PENALTY_SHAPE * penalty - magnitude) / (PENALTY_SHAPE - 1)), 0.0)


@compiled
def _drop_small_terms(system: Floats, coef: Floats, active: Ints, penalty: _PlainPenalty, penalty_scale: float) -> int:
    """Zero each penalized coefficient for which both it and its equation's value at zero are within the penalty.

    Moves the other terms to the front of `active`, and returns their number.
    """
    penalty_size, sd, _ = penalty
    width = len(coef)
    n_kept = 0
    for k in active.copy():
        gradient = system[k, width] + system[k, k] * coef[k]
        for j in range(width):
            gradient -= system[k, j] * coef[j]
        if sd[k] > 0 and max(abs(coef[k]) / sd[k], abs(gradient) * sd[k] / penalty_scale) <= penalty_size:
            coef[k] = 0.0
        else:
            active[n_kept] = k
            n_kept += 1
    return n_kept


@compiled
def _degrees_of_freedom(system: Floats, ridge: Floats, active: Ints, work: Floats, solution: Floats) -> float:
    """trace(inv(M + E) M) on the active terms, as their number less trace(inv(M + E) E). Overwrites the last two."""
    n_active = len(active)
    degrees_of_freedom = float(n_active)
    for target in range(n_active):
        if ridge[active[target]] > 0:
            for a in range(n_active):
                for b in range(n_active):
                    work[a, b] = system[active[a], active[b]]
                work[a, a] += ridge[active[a]]
                work[a, n_active] = a == target
            _eliminate(work, n_active, solution)
            degrees_of_freedom -= solution[target] * ridge[active[target]]
    return degrees_of_freedom


@compiled
def _minorize(
    blocks: _PlainBlocks,
    penalty: _PlainPenalty,
    fixed_correlation: float,
    most_steps: int,
    coef: Floats,
    system: Floats,
    moments: Floats,
) -> float:
    """Iterate from `coef`, and return the degrees of freedom; NaN if the steps do not converge.

    Overwrites `coef`, `system` and `moments`, which are the variance and then the correlation's parameters.
    Those are estimated if `fixed_correlation` is NaN.
    """
    structure, products, keys, forms, n_patients = blocks
    penalty_size, sd, is_mcp = penalty
    width = len(coef)
    active = np.arange(width)
    n_active = width
    flat_system = system.reshape(-1)
    block_weights = np.empty(len(products))
    to_residual = np.ones(width + 1)  # [X, y] times this is the residual
    stacked_forms = forms.reshape(-1, width + 1)
    half_forms = np.empty(len(forms) * (width + 1))  # each form times `to_residual`
    ridge = np.zeros(width)
    work = np.empty((width, width + 1))
    solution = np.empty(width)
    for _ in range(2):  # the second round converges again without the dropped terms
        change = np.inf
        for _ in range(most_steps):
            # The moments of the residuals, and the system at their correlation.
            for j in range(width):
                to_residual[j] = -coef[j]
            np.dot(stacked_forms, to_residual, half_forms)
            for form in range(len(forms)):
                total = 0.0
                for j in range(width + 1):
                    total += half_forms[form * (width + 1) + j] * to_residual[j]
                if form == 0:
                    moments[form] = total
                elif np.isnan(fixed_correlation):
                    moments[form] = total / moments[0]
                else:
                    moments[form] = fixed_correlation
            fill_block_weights(structure, keys, clip_correlation(structure, moments[1:]), block_weights)
            np.dot(block_weights, products, flat_system)

            # The active terms' equations, with the ridge.
            for a in range(n_active):
                k = active[a]
                for b in range(n_active):
                    work[a, b] = system[k, b] if n_active == width else system[k, np.uint64(active[b])]
                if sd[k] > 0:
                    magnitude = float(abs(coef[k]) / sd[k])
                    slope = _penalty_slope(magnitude, penalty_size, is_mcp)
                    ridge[k] = n_patients * moments[0] * slope / (_PERTURBATION + magnitude) / sd[k] ** 2
                work[a, a] += ridge[k]
                work[a, n_active] = system[k, width]
            _eliminate(work, n_active, solution)

            change = 0.0
            for a in range(n_active):
                k = active[a]
                unit = sd[k] if sd[k] > 0 else 1.0
                change = max(change, abs(solution[a] - coef[k]) / unit)
                coef[k] = solution[a]
            if not change > _TOLERANCE:  # converged, or NaN
                break
        if not (change <= _TOLERANCE and np.isfinite(coef.sum())):
            return np.nan
        n_before = n_active
        n_active = _drop_small_terms(system, coef, active[:n_before], penalty, n_patients * moments[0])
        if n_active == n_before:
            break
    return _degrees_of_freedom(system, ridge, active[:n_active], work, solution)
