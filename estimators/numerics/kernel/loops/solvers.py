"""Newton's method for generalised linear models: proximal along a penalized path, and plain for one fit."""

import numpy as np

from ....core.arrays import Floats
from ..jit import compiled
from .cholesky import dot, solve_in_place
from .descent import descend
from .rows import GAUSSIAN, Data, DesignArrays, evaluate, gram

# The last point evaluated: its coefficients, gradient, Hessian, row curvatures and `scalars`.
State = tuple[Floats, Floats, Floats, Floats, Floats]

# The entries of `scalars`, which is an array so that it can be updated in place.
_LOSS = 0
_WASTED_PASSES = 1  # over the rows, because the Hessian was out of date

_MOST_PROXIMAL_STEPS = 200
_MOST_NEWTON_STEPS = 100
_SMALLEST_STEP_SIZE = 1e-10
_SMALLEST_CURVATURE = 1e-18  # along a step, for a BFGS update
_FEW_ROWS = 10_000  # on no more rows than this, a pass costs too little to count as wasted


@compiled
def _penalty(coef: Floats, l1: Floats, l2: Floats) -> float:
    """The elastic-net penalty of some coefficients."""
    total = 0.0
    for j in range(len(coef)):
        if coef[j] != 0.0:
            total += l1[j] * abs(coef[j]) + 0.5 * l2[j] * coef[j] ** 2
    return total


@compiled
def _bfgs_update(hessian: Floats, step: Floats, actual: Floats, modelled: Floats) -> None:
    """Update the Hessian, so that the change of gradient along `step` is the actual one, not the modelled."""
    width = len(step)
    actual_curvature = dot(step, actual, width)
    modelled_curvature = dot(step, modelled, width)
    if actual_curvature > _SMALLEST_CURVATURE and modelled_curvature > _SMALLEST_CURVATURE:
        for j in range(width):
            add = actual[j] / actual_curvature
            remove = modelled[j] / modelled_curvature
            row = hessian[j]
            for k in range(width):
                row[k] += add * actual[k] - remove * modelled[k]


@compiled
def _proximal_newton(
    family: int,
    arrays: DesignArrays,
    data: Data,
    state: State,
    l1: Floats,
    l2: Floats,
    threshold: float,
    solution: Floats,
) -> float:
    """Solve at one penalty into `solution`, and return its loss (NaN without convergence).

    `state` is updated for the next penalty to start from, so a path needs little more than one pass
    over the rows for each.
    """
    coef, gradient, hessian, curvature, scalars = state
    width = len(coef)
    z_width = arrays[0].shape[1]
    model_gradient = np.empty(width)
    new_gradient = np.empty(width)
    step = np.empty(width)
    previous_change = np.inf
    hessian_is_exact = False
    for iteration in range(_MOST_PROXIMAL_STEPS):
        # Minimise the quadratic model of the loss.
        for j in range(width):
            solution[j] = coef[j]
            model_gradient[j] = gradient[j]
        solved = descend(hessian, model_gradient, solution, l1, l2, 0.01 * threshold)
        change = 0.0
        for j in range(width):
            step[j] = solution[j] - coef[j]
            change = max(change, hessian[j, j] * step[j] ** 2)

        if family == GAUSSIAN or change <= threshold:  # the quadratic is exact, or as good as exact
            decrease = 0.5 * (dot(step, gradient, width) + dot(step, model_gradient, width))
            model_loss = scalars[_LOSS] - decrease
            if family == GAUSSIAN:
                scalars[_LOSS] = model_loss
                for j in range(width):
                    coef[j] = solution[j]
                    gradient[j] = model_gradient[j]
            return model_loss if solved else np.nan

        # A new Hessian costs some passes, so it is computed when progress is slow or as many have been wasted.
        scalars[_WASTED_PASSES] += iteration > 0 and len(curvature) > _FEW_ROWS
        passes_per_hessian = 3 + z_width / 12
        expected_ratio = 0.05 if iteration < 4 else 0.002
        slow = change > expected_ratio * previous_change
        if not hessian_is_exact and (slow or scalars[_WASTED_PASSES] > passes_per_hessian):
            exact = gram(arrays, curvature)
            for j in range(width):
                for k in range(width):
                    hessian[j, k] = exact[j, k]
            hessian_is_exact = True
            scalars[_WASTED_PASSES] = -1  # the next iteration counts a pass that was never made
            continue

        # Halve the step until the objective does not rise by more than rounding error.
        ceiling = scalars[_LOSS] + _penalty(coef, l1, l2)
        ceiling += 1e-12 * (1.0 + abs(ceiling))
        step_size = 1.0
        new_loss = evaluate(family, arrays, data, solution, new_gradient, curvature)
        while not new_loss + _penalty(solution, l1, l2) <= ceiling:
            step_size *= 0.5
            if step_size < _SMALLEST_STEP_SIZE:
                evaluate(family, arrays, data, coef, gradient, curvature)  # restores the state
                return np.nan
            for j in range(width):
                solution[j] = coef[j] + step_size * step[j]
            new_loss = evaluate(family, arrays, data, solution, new_gradient, curvature)

        # For the update, the two gradient arrays briefly hold changes of gradient along the step.
        for j in range(width):
            step[j] *= step_size
            model_gradient[j] = step_size * (gradient[j] - model_gradient[j])
            gradient[j] -= new_gradient[j]
        _bfgs_update(hessian, step, gradient, model_gradient)

        for j in range(width):
            coef[j] = solution[j]
            gradient[j] = new_gradient[j]
        scalars[_LOSS] = new_loss
        previous_change = change if step_size == 1.0 else 0.0  # after a halved step, any progress is slow
        hessian_is_exact = False
    return np.nan


@compiled
def solve_path(
    family: int,
    arrays: DesignArrays,
    data: Data,
    state: State,
    penalty: tuple[Floats, Floats, Floats],
    lambdas: Floats,
    threshold: float,
    most_terms: int,
) -> tuple[Floats, Floats, bool]:
    """Solve at each lambda in turn. Returns coefficients, losses, and whether it stopped by failing.

    `penalty` has each column's lasso and ridge penalties per unit of lambda, then its fixed ridge.
    """
    lasso, ridge, fixed_ridge = penalty
    width = len(lasso)
    coefs = np.empty((len(lambdas), width))
    losses = np.empty(len(lambdas))
    l1 = np.empty(width)
    l2 = np.empty(width)
    for k in range(len(lambdas)):
        for j in range(width):
            l1[j] = lambdas[k] * lasso[j]
            l2[j] = lambdas[k] * ridge[j] + fixed_ridge[j]
        losses[k] = _proximal_newton(family, arrays, data, state, l1, l2, threshold, coefs[k])
        n_terms = 0
        for j in range(width):
            n_terms += coefs[k, j] != 0.0
        failed = np.isnan(losses[k])
        if failed or (k > 0 and n_terms > most_terms):
            return coefs[:k], losses[:k], failed
    return coefs, losses, False


@compiled
def newton(family: int, arrays: DesignArrays, data: Data, ridge: Floats, coef: Floats, threshold: float) -> Floats:
    """Update `coef` by Newton's method until the loss stops falling. Returns the last step (NaN on failure).

    Under separation the loss flattens while some coefficients keep moving; the last step shows which.
    """
    width = len(coef)
    gradient = np.empty(width)
    curvature = np.empty(len(data[0]))
    step = np.zeros(width)
    trial = np.empty(width)
    no_l1 = np.zeros(width)
    loss = evaluate(family, arrays, data, coef, gradient, curvature)
    objective = loss + _penalty(coef, no_l1, ridge)
    for _ in range(_MOST_NEWTON_STEPS):
        hessian = gram(arrays, curvature)
        for j in range(width):
            hessian[j, j] += ridge[j]
            gradient[j] -= ridge[j] * coef[j]
            step[j] = gradient[j]
        if not solve_in_place(hessian, step):
            break
        # After a step this short, quadratic convergence leaves an error of about 1e-9.
        if family == GAUSSIAN or dot(step, gradient, width) <= threshold or dot(step, step, width) < 1e-8:
            for j in range(width):
                coef[j] += step[j]
            return step

        # Halve the step, from a full one, until the objective does not rise by more than rounding error.
        ceiling = objective + 1e-14 * abs(objective)
        step_size = 2.0
        trial_objective = np.inf
        while step_size > _SMALLEST_STEP_SIZE and not trial_objective <= ceiling:
            step_size *= 0.5
            for j in range(width):
                trial[j] = coef[j] + step_size * step[j]
            loss = evaluate(family, arrays, data, trial, gradient, curvature)
            trial_objective = loss + _penalty(trial, no_l1, ridge)
        if step_size <= _SMALLEST_STEP_SIZE:
            break
        objective = trial_objective
        for j in range(width):
            coef[j] = trial[j]
    for j in range(width):
        step[j] = np.nan
    return step
