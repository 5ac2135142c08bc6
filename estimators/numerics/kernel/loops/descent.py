"""Coordinate descent on a quadratic loss with an elastic-net penalty."""

import numpy as np

from ....core.arrays import Floats
from ..jit import compiled
from .cholesky import solve_in_place

_MOST_SWEEPS = 10_000


@compiled
def _set_coef(hessian: Floats, gradient: Floats, coef: Floats, j: int, value: float) -> None:
    """Set coefficient j, and bring the gradient up to date."""
    change = value - coef[j]
    row = hessian[j]
    coef[j] = value
    for k in range(len(gradient)):
        gradient[k] -= change * row[k]


@compiled
def _active_set_step(hessian: Floats, gradient: Floats, coef: Floats, l1: Floats, l2: Floats) -> None:
    """Move towards the exact solution for the nonzero coefficients, as far as the first change of sign."""
    active = np.empty(len(coef), np.int64)
    n_active = 0
    for j in range(len(coef)):
        if coef[j] != 0.0:
            active[n_active] = j
            n_active += 1

    matrix = np.empty((n_active, n_active))
    step = np.empty(n_active)
    for a in range(n_active):
        j = active[a]
        for b in range(a + 1):
            matrix[a, b] = hessian[j, active[b]]
        matrix[a, a] += l2[j]
        step[a] = gradient[j] - l2[j] * coef[j] - np.copysign(l1[j], coef[j])
    if not solve_in_place(matrix, step):
        return

    step_size = 1.0
    first_to_zero = -1
    for a in range(n_active):
        j = active[a]
        if l1[j] > 0.0 and coef[j] * (coef[j] + step_size * step[a]) < 0.0:
            step_size = -coef[j] / step[a]
            first_to_zero = a
    for a in range(n_active):
        j = active[a]
        value = 0.0 if a == first_to_zero else coef[j] + step_size * step[a]
        _set_coef(hessian, gradient, coef, j, value)


@compiled
def descend(hessian: Floats, gradient: Floats, coef: Floats, l1: Floats, l2: Floats, threshold: float) -> bool:
    """Minimise a penalized quadratic whose negative gradient at `coef` is `gradient`, updating both.

    Sweeps cover only the nonzero coefficients until those settle, and then all of them.
    Returns whether a full sweep has converged.
    """
    width = len(coef)
    full_sweep = True
    sweeps = 0  # since the last exact step
    for _ in range(_MOST_SWEEPS):
        largest_change = 0.0
        n_active = 0
        for j in range(width):
            old = coef[j]
            curvature = hessian[j, j]
            if (old == 0.0 and not full_sweep) or curvature + l2[j] <= 0.0:
                continue
            # Soft thresholding.
            target = gradient[j] + curvature * old
            excess = abs(target) - l1[j]
            new = np.copysign(excess, target) / (curvature + l2[j]) if excess > 0.0 else 0.0
            if new != old:
                _set_coef(hessian, gradient, coef, j, new)
                largest_change = max(largest_change, (curvature + l2[j]) * (new - old) ** 2)
            n_active += new != 0.0
        if largest_change <= threshold and full_sweep:
            return True
        full_sweep = largest_change <= threshold
        sweeps += 1
        # Correlated columns converge slowly; factorise once the sweeps have cost as much as that would.
        if not full_sweep and sweeps > 3 + n_active * n_active // (3 * width):
            _active_set_step(hessian, gradient, coef, l1, l2)
            full_sweep = True
            sweeps = 0
    return False
