"""The compiled loops of the elastic-net kernel.

They share one file because numba's cache does not notice edits to a function in another file.
`layout` is the tuple (z, group, source, multiplier) of a `Design`, and `data` is (y, weight, offset)
with weights that sum to one.
"""

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from .jit import compiled

DesignArrays = tuple[Floats, Ints, Ints, Floats]
Data = tuple[Floats, Floats, Floats]

GAUSSIAN, BINOMIAL, POISSON = 0, 1, 2
_GRAM_BLOCK = 256


@compiled
def dot(a: Floats, b: Floats, size: int) -> float:
    total = 0.0
    for j in range(size):
        total += a[j] * b[j]
    return total


@compiled
def _row(family: int, y: float, eta: float, weight: float) -> tuple[float, float, float]:
    """One row's weighted loss, residual and variance."""
    if family == GAUSSIAN:
        return 0.5 * weight * (y - eta) ** 2, weight * (y - eta), weight
    if family == POISSON:
        mean = np.exp(eta)
        return weight * (mean - y * eta), weight * (y - mean), weight * mean
    if eta == 0.0:  # where every logistic fit starts
        return weight * np.log(2.0), weight * (y - 0.5), 0.25 * weight
    small = np.exp(-abs(eta))
    large = 1.0 / (1.0 + small)
    mean = large if eta > 0 else small * large
    loss = max(eta, 0.0) + np.log(1.0 + small) - y * eta
    return weight * loss, weight * (y - mean), weight * small * large * large


@compiled
def _by_group(arrays: DesignArrays, coef: Floats) -> Floats:
    """What each group multiplies z by."""
    z, _, source, multiplier = arrays
    effective = np.zeros((len(multiplier), z.shape[1]))
    for g in range(len(multiplier)):
        for j in range(len(source)):
            effective[g, source[j]] += multiplier[g, j] * coef[j]
    return effective


@compiled
def predict(arrays: DesignArrays, coef: Floats) -> Floats:
    z, group, effective = arrays[0], arrays[1], _by_group(arrays, coef)
    result = np.empty(len(z))
    for i in range(len(z)):
        g, eta = group[i], 0.0
        for j in range(z.shape[1]):
            eta += z[i, j] * effective[g, j]
        result[i] = eta
    return result


@compiled
def evaluate(family: int, arrays: DesignArrays, data: Data, coef: Floats, score: Floats, curvature: Floats) -> float:
    """One pass over the rows. Returns the loss; fills its negative gradient and each row's curvature."""
    z, group, source, multiplier = arrays
    y, weight, offset = data
    n, q = z.shape
    groups, d = multiplier.shape
    effective, sums = _by_group(arrays, coef), np.zeros((groups, q))
    loss = 0.0
    for i in range(n):  # one row at a time, indexed in place: blocks of rows and row views both run slower
        if weight[i] == 0.0:  # held out, or absent from a resample; it must not overflow the sums either
            curvature[i] = 0.0
            continue
        g, eta = group[i], 0.0
        for j in range(q):
            eta += z[i, j] * effective[g, j]
        row_loss, residual, curvature[i] = _row(family, y[i], eta + offset[i], weight[i])
        loss += row_loss
        for j in range(q):
            sums[g, j] += residual * z[i, j]
    for j in range(d):
        score[j] = 0.0
        for g in range(groups):
            score[j] += multiplier[g, j] * sums[g, source[j]]
    return loss


@compiled
def totals(arrays: DesignArrays, values: Floats) -> Floats:
    z, group, source, multiplier = arrays
    by_group, result = np.zeros((len(multiplier), z.shape[1])), np.zeros(len(source))
    for i in range(len(z)):
        for j in range(z.shape[1]):
            by_group[group[i], j] += values[i] * z[i, j]
    for g in range(len(multiplier)):
        for j in range(len(source)):
            result[j] += multiplier[g, j] * by_group[g, source[j]]
    return result


@compiled
def gram(arrays: DesignArrays, weight: Floats) -> Floats:
    """D' diag(weight) D from one block per group, without forming D."""
    z, group, source, multiplier = arrays
    n, q = z.shape
    groups, d = multiplier.shape
    result = np.zeros((d, d))
    rows = np.empty((min(_GRAM_BLOCK, n), q))
    block = np.empty((q, q))
    for g in range(groups):
        total = np.zeros((q, q))
        filled = 0
        for i in range(n):
            if group[i] == g and weight[i] > 0.0:
                root = np.sqrt(weight[i])
                for j in range(q):
                    rows[filled, j] = root * z[i, j]
                filled += 1
            if filled == _GRAM_BLOCK or (i == n - 1 and filled > 0):
                np.dot(rows[:filled].T, rows[:filled], block)
                for j in range(q):
                    for k in range(q):
                        total[j, k] += block[j, k]
                filled = 0
        for j in range(d):
            for k in range(d):
                result[j, k] += multiplier[g, j] * multiplier[g, k] * total[source[j], source[k]]
    return result


@compiled
def solve_in_place(matrix: Floats, vector: Floats) -> bool:
    """Cholesky solve that overwrites both arguments. False if the matrix is numerically singular."""
    m = len(vector)
    for i in range(m):
        for j in range(i):
            matrix[i, j] = (matrix[i, j] - dot(matrix[i], matrix[j], j)) / matrix[j, j]
        pivot = matrix[i, i] - dot(matrix[i], matrix[i], i)
        if not pivot > 1e-13 * matrix[i, i]:
            return False
        matrix[i, i] = np.sqrt(pivot)
        vector[i] = (vector[i] - dot(matrix[i], vector, i)) / matrix[i, i]
    for i in range(m - 1, -1, -1):
        vector[i] /= matrix[i, i]
        for j in range(i):
            vector[j] -= vector[i] * matrix[i, j]
    return True


@compiled
def solve_on(matrix: Floats, vector: Floats, support: Flags, solution: Floats) -> bool:
    """Solve the equations of a support into `solution`."""
    index, m = np.empty(len(support), np.int64), 0
    for j in range(len(support)):
        if support[j]:
            index[m] = j
            m += 1
    part, right = np.empty((m, m)), np.empty(m)
    for a in range(m):
        right[a] = vector[index[a]]
        for b in range(a + 1):
            part[a, b] = matrix[index[a], index[b]]
    solved = solve_in_place(part, right)
    for a in range(m):
        solution[index[a]] = right[a]
    return solved


@compiled
def _move(hessian: Floats, score: Floats, coef: Floats, j: int, value: float) -> None:
    change, row = value - coef[j], hessian[j]
    coef[j] = value
    for k in range(len(score)):
        score[k] -= change * row[k]


@compiled
def _finish(hessian: Floats, score: Floats, coef: Floats, l1: Floats, l2: Floats) -> None:
    """Jump towards the exact solution on the active set, as far as the first change of sign."""
    active = np.empty(len(coef), np.int64)
    m = 0
    for j in range(len(coef)):
        if coef[j] != 0.0:
            active[m] = j
            m += 1
    matrix, step = np.empty((m, m)), np.empty(m)
    for a in range(m):
        j = active[a]
        for b in range(a + 1):
            matrix[a, b] = hessian[j, active[b]]
        matrix[a, a] += l2[j]
        step[a] = score[j] - l2[j] * coef[j] - np.copysign(l1[j], coef[j])
    if not solve_in_place(matrix, step):
        return
    share, blocking = 1.0, -1
    for a in range(m):
        j = active[a]
        if l1[j] > 0.0 and coef[j] * (coef[j] + share * step[a]) < 0.0:
            share, blocking = -coef[j] / step[a], a
    for a in range(m):
        j = active[a]
        _move(hessian, score, coef, j, 0.0 if a == blocking else coef[j] + share * step[a])


@compiled
def descend(hessian: Floats, score: Floats, coef: Floats, l1: Floats, l2: Floats, limit: float) -> bool:
    """Coordinate descent on a quadratic whose negative gradient at `coef` is `score`; updates both."""
    d = len(coef)
    everything, stalled = True, 0
    for _ in range(10_000):
        largest, active = 0.0, 0
        for j in range(d):
            old, curvature = coef[j], hessian[j, j]
            if (old == 0.0 and not everything) or curvature + l2[j] <= 0.0:
                continue
            target = score[j] + curvature * old
            excess = abs(target) - l1[j]
            new = np.copysign(excess, target) / (curvature + l2[j]) if excess > 0.0 else 0.0
            if new != old:
                _move(hessian, score, coef, j, new)
                largest = max(largest, (curvature + l2[j]) * (new - old) ** 2)
            active += new != 0.0
        if largest <= limit and everything:
            return True
        everything = largest <= limit
        stalled += 1
        # Correlated columns converge slowly; factorise once the sweeps have cost as much as that would.
        if not everything and stalled > 3 + active * active // (3 * d):
            _finish(hessian, score, coef, l1, l2)
            everything, stalled = True, 0
    return False


@compiled
def _penalty(coef: Floats, l1: Floats, l2: Floats) -> float:
    total = 0.0
    for j in range(len(coef)):
        if coef[j] != 0.0:
            total += l1[j] * abs(coef[j]) + 0.5 * l2[j] * coef[j] ** 2
    return total


@compiled
def _secant_update(hessian: Floats, step: Floats, actual: Floats, modelled: Floats) -> None:
    """BFGS: replace the modelled change of gradient along `step` by the actual one."""
    d = len(step)
    seen, expected = dot(step, actual, d), dot(step, modelled, d)
    if seen > 1e-18 and expected > 1e-18:
        for j in range(d):
            add, remove, row = actual[j] / seen, modelled[j] / expected, hessian[j]
            for k in range(d):
                row[k] += add * actual[k] - remove * modelled[k]


@compiled
def proximal_newton(
    family: int,
    arrays: DesignArrays,
    data: Data,
    state: tuple[Floats, Floats, Floats, Floats, Floats],
    l1: Floats,
    l2: Floats,
    limit: float,
    solution: Floats,
) -> float:
    """Solve at one penalty into `solution`, and return its loss (NaN without convergence).

    `state` is the last evaluated point: its coefficients, score, Hessian, row curvatures, and its loss beside the
    number of passes lost to a stale Hessian. It carries over to the next penalty, so a path needs little more than
    one pass over the rows for each.
    """
    coef, score, hessian, curvature, loss = state
    d = len(coef)
    model_score, new_score, step = np.empty(d), np.empty(d), np.empty(d)
    previous, fresh = np.inf, False
    for attempt in range(200):
        for j in range(d):
            solution[j], model_score[j] = coef[j], score[j]
        solved = descend(hessian, model_score, solution, l1, l2, 0.01 * limit)
        size = 0.0
        for j in range(d):
            step[j] = solution[j] - coef[j]
            size = max(size, hessian[j, j] * step[j] ** 2)
        if family == GAUSSIAN or size <= limit:  # the quadratic is exact, or as good as exact
            reached = loss[0] - 0.5 * (dot(step, score, d) + dot(step, model_score, d))
            if family == GAUSSIAN:
                loss[0] = reached
                for j in range(d):
                    coef[j], score[j] = solution[j], model_score[j]
            return reached if solved else np.nan
        loss[1] += attempt > 0 and len(curvature) > 10_000  # on fewer rows a pass costs too little to count
        # A new Hessian costs some passes, so it is bought when progress is slow or as many have been lost.
        if not fresh and (size > (0.05 if attempt < 4 else 0.002) * previous or loss[1] > 3 + arrays[0].shape[1] / 12):
            rebuilt = gram(arrays, curvature)
            for j in range(d):
                for k in range(d):
                    hessian[j, k] = rebuilt[j, k]
            fresh, loss[1] = True, -1
            continue
        ceiling = loss[0] + _penalty(coef, l1, l2)
        ceiling += 1e-12 * (1.0 + abs(ceiling))
        share = 1.0
        new_loss = evaluate(family, arrays, data, solution, new_score, curvature)
        while not new_loss + _penalty(solution, l1, l2) <= ceiling:
            share *= 0.5
            if share < 1e-10:
                evaluate(family, arrays, data, coef, score, curvature)
                return np.nan
            for j in range(d):
                solution[j] = coef[j] + share * step[j]
            new_loss = evaluate(family, arrays, data, solution, new_score, curvature)
        for j in range(d):
            step[j] *= share
            model_score[j] = share * (score[j] - model_score[j])
            score[j] -= new_score[j]
        _secant_update(hessian, step, score, model_score)
        for j in range(d):
            coef[j], score[j] = solution[j], new_score[j]
        loss[0], previous, fresh = new_loss, size if share == 1.0 else 0.0, False
    return np.nan


@compiled
def solve_path(
    family: int,
    arrays: DesignArrays,
    data: Data,
    state: tuple[Floats, Floats, Floats, Floats, Floats],
    penalty: tuple[Floats, Floats, Floats],
    lambdas: Floats,
    limit: float,
    most_terms: int,
) -> tuple[Floats, Floats, bool]:
    """Solve at each lambda in turn. Returns coefficients, losses, and whether it stopped by failing."""
    lasso, ridge, fixed_ridge = penalty
    d = len(lasso)
    coefs, losses = np.empty((len(lambdas), d)), np.empty(len(lambdas))
    l1, l2 = np.empty(d), np.empty(d)
    for k in range(len(lambdas)):
        for j in range(d):
            l1[j], l2[j] = lambdas[k] * lasso[j], lambdas[k] * ridge[j] + fixed_ridge[j]
        losses[k] = proximal_newton(family, arrays, data, state, l1, l2, limit, coefs[k])
        terms = 0
        for j in range(d):
            terms += coefs[k, j] != 0.0
        if np.isnan(losses[k]) or (k > 0 and terms > most_terms):
            return coefs[:k], losses[:k], np.isnan(losses[k])
    return coefs, losses, False


@compiled
def newton(family: int, arrays: DesignArrays, data: Data, ridge: Floats, coef: Floats, limit: float) -> Floats:
    """Plain Newton from `coef`, until the loss stops falling. Returns the last step (NaN on failure).

    Under separation the loss flattens while some coefficients keep moving; the last step shows which.
    """
    d = len(coef)
    score, curvature = np.empty(d), np.empty(len(data[0]))
    step, trial, no_l1 = np.zeros(d), np.empty(d), np.zeros(d)
    objective = evaluate(family, arrays, data, coef, score, curvature) + _penalty(coef, no_l1, ridge)
    for _ in range(100):
        hessian = gram(arrays, curvature)
        for j in range(d):
            hessian[j, j] += ridge[j]
            score[j] -= ridge[j] * coef[j]
            step[j] = score[j]
        if not solve_in_place(hessian, step):
            break
        # After a step this short, quadratic convergence leaves an error of about 1e-9.
        if family == GAUSSIAN or dot(step, score, d) <= limit or dot(step, step, d) < 1e-8:
            for j in range(d):
                coef[j] += step[j]
            return step
        share, value = 2.0, np.inf
        while share > 1e-10 and not value <= objective + 1e-14 * abs(objective):
            share *= 0.5
            for j in range(d):
                trial[j] = coef[j] + share * step[j]
            value = evaluate(family, arrays, data, trial, score, curvature) + _penalty(trial, no_l1, ridge)
        if share <= 1e-10:
            break
        objective = value
        for j in range(d):
            coef[j] = trial[j]
    for j in range(d):
        step[j] = np.nan
    return step
