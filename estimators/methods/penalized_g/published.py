"""The paper's minorization-maximization algorithm and its doubly robust information criterion (Jaman et al.).

The two-sided [M, b] is a weighted sum of blocks stored in one pass, and the moments of the residuals are quadratic
forms, so no step looks at a row.
"""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.errors import DataError
from ...numerics.kernel.jit import compiled
from .correlation import CODES, Series, Structure, clip, unstructured_inverse
from .wald_path import SHAPE

_MOST_BLOCK_VALUES = 2 * 10**7


@dataclass(frozen=True)
class Blocks:
    code: int
    products: Floats  # (blocks, coefficients * (coefficients + 1))
    keys: Ints  # what weights each block: a number of visits, a gap, or a pattern of attendance
    forms: Floats  # of the variance, then the covariances: (forms, coefficients + 1, coefficients + 1)
    patients: int

    @classmethod
    def of(cls, series: Series, structure: Structure, left: Floats, right: Floats) -> "Blocks":
        """`left` is D, and `right` is [X, y]."""
        products, keys = [left.T @ right], []
        if structure == "exchangeable":
            totals = [np.add.reduceat(values, series.starts[:-1]) for values in (left, right)]
            keys = np.unique(series.sizes)
            products += [totals[0][series.sizes == size].T @ totals[1][series.sizes == size] for size in keys]
        elif structure == "ar1":
            gaps = series.gap
            keys = np.unique(gaps[gaps > 0])
            for now in (np.flatnonzero(gaps == gap) for gap in keys):
                products.append(left[now].T @ right[now] + left[now - 1].T @ right[now - 1])
                products.append(left[now].T @ right[now - 1] + left[now - 1].T @ right[now])
        elif structure == "unstructured":
            rows, products = series.attendance(), []
            patterns = (rows >= 0) @ 2 ** np.arange(rows.shape[1])
            keys = np.unique(patterns)
            for key in keys:
                attended = [visit for visit in rows[patterns == key].T if visit[0] >= 0]
                products += [left[a].T @ right[b] for a in attended for b in attended]
                if len(products) * products[0].size > _MOST_BLOCK_VALUES:
                    raise DataError("Patterns of attendance are too many for this correlation. Use `exchangeable`.")
        flat = np.array(products).reshape(len(products), -1)
        return cls(
            CODES[structure], flat, np.array(keys, np.int64), series.moments(structure, right), len(series.sizes)
        )


@dataclass(frozen=True)
class Fitted:
    coef: Floats
    alpha: Floats
    variance: float
    system: Floats
    degrees: float


def minorize(
    blocks: Blocks, start: Floats, penalty: float, sd: Floats, mcp: bool, fixed: float | None, most_steps: int = 100
) -> Fitted | None:
    """The fit at one penalty, or None if it does not converge. `sd` is zero for columns that are not penalized.

    The penalty applies to coefficients in their columns' own units: the standardised ones over `sd`.
    """
    coef, system = start.copy(), np.empty((len(start), len(start) + 1))
    moments, alpha = np.empty(len(blocks.forms)), np.nan if fixed is None else fixed
    stored = blocks.code, blocks.products, blocks.keys, blocks.forms, blocks.patients
    degrees = _minorize(stored, coef, system, moments, penalty, sd, mcp, alpha, most_steps)
    return None if np.isnan(degrees) else Fitted(coef, moments[1:], moments[0], system, degrees)


@compiled
def _block_weights(code: int, keys: Ints, alpha: Floats, weights: Floats) -> None:
    weights[0], at = 1 / (1 - alpha[0]) if code == 1 else 1.0, 0
    for k, key in enumerate(keys):
        if code == 1:
            weights[1 + k] = -alpha[0] / (1 + (key - 1) * alpha[0]) * weights[0]
        elif code == 2:
            rho = alpha[0] ** key
            weights[1 + 2 * k], weights[2 + 2 * k] = rho * rho / (1 - rho * rho), -rho / (1 - rho * rho)
        else:
            for value in unstructured_inverse(alpha, np.array([s for s in range(62) if key >> s & 1])).flat:
                weights[at] = value
                at += 1


@compiled
def _eliminate(matrix: Floats, size: int, solution: Floats) -> None:
    """Solve the leading `size` equations, whose right side is column `size`. Overwrites the matrix with its factors."""
    # M is near a positive definite matrix, so it needs no pivoting. Two pivots at a time halve the short loops.
    for k in range(0, size - 1, 2):
        factor = matrix[k + 1, k] / matrix[k, k]
        for j in range(k + 1, size + 1):
            matrix[k + 1, j] -= factor * matrix[k, j]
        first, second = 1 / matrix[k, k], 1 / matrix[k + 1, k + 1]
        for i in range(k + 2, size):
            one = matrix[i, k] * first
            two = (matrix[i, k + 1] - one * matrix[k, k + 1]) * second
            for j in range(np.uint64(k + 2), np.uint64(size + 1)):
                matrix[i, j] -= one * matrix[k, j] + two * matrix[k + 1, j]
    for i in range(size - 1, -1, -1):
        value = matrix[i, size]
        for j in range(i + 1, size):
            value -= matrix[i, j] * solution[j]
        solution[i] = value / matrix[i, i]


@compiled
def _minorize(
    stored: tuple[int, Floats, Ints, Floats, int],
    coef: Floats,
    system: Floats,
    moments: Floats,
    penalty: float,
    sd: Floats,
    mcp: bool,
    fixed: float,
    most_steps: int,
) -> float:
    """Returns the degrees of freedom, or NaN. Dropped coefficients are exactly zero."""
    code, products, keys, forms, patients = stored
    d = len(coef)
    flat, index, size = system.reshape(-1), np.arange(d), d
    weights, residual, diagonal = np.empty(len(products)), np.ones(d + 1), np.zeros(d)
    stacked, halves = forms.reshape(-1, d + 1), np.empty(len(forms) * (d + 1))
    work, solution = np.empty((d, d + 1)), np.empty(d)
    for _ in range(2):  # the second round converges again without the dropped terms
        change = np.inf
        for _ in range(most_steps):
            for j in range(d):
                residual[j] = -coef[j]
            np.dot(stacked, residual, halves)
            for f in range(len(forms)):
                total = 0.0
                for j in range(d + 1):
                    total += halves[f * (d + 1) + j] * residual[j]
                moments[f] = total if f == 0 else total / moments[0] if np.isnan(fixed) else fixed
            _block_weights(code, keys, clip(code, moments[1:]), weights)
            np.dot(weights, products, flat)
            for a in range(size):
                k = index[a]
                for b in range(size):
                    work[a, b] = system[k, b] if size == d else system[k, np.uint64(index[b])]
                if sd[k] > 0:
                    raw = abs(coef[k]) / sd[k]
                    slope = penalty - raw / SHAPE if mcp else min(penalty, (SHAPE * penalty - raw) / (SHAPE - 1))
                    diagonal[k] = patients * moments[0] * max(slope, 0.0) / (1e-6 + raw) / sd[k] ** 2
                work[a, a] += diagonal[k]
                work[a, size] = system[k, d]
            _eliminate(work, size, solution)
            change = 0.0
            for a in range(size):
                k = index[a]
                change = max(change, abs(solution[a] - coef[k]) / (sd[k] if sd[k] > 0 else 1.0))
                coef[k] = solution[a]
            if not change > 1e-6:
                break
        if not (change <= 1e-6 and np.isfinite(coef.sum())):
            return np.nan
        kept, before = 0, size
        for k in index[:before].copy():
            score = system[k, d] + system[k, k] * coef[k]
            for j in range(d):
                score -= system[k, j] * coef[j]
            if sd[k] > 0 and max(abs(coef[k]) / sd[k], abs(score) * sd[k] / (patients * moments[0])) <= penalty:
                coef[k] = 0.0
            else:
                index[kept] = k
                kept += 1
        size = kept
        if size == before:
            break
    degrees = float(size)  # trace(inv(M + E) M) is the size less trace(inv(M + E) E)
    for target in range(size):
        if diagonal[index[target]] > 0:
            for a in range(size):
                for b in range(size):
                    work[a, b] = system[index[a], index[b]]
                work[a, a] += diagonal[index[a]]
                work[a, size] = a == target
            _eliminate(work, size, solution)
            degrees -= solution[target] * diagonal[index[target]]
    return degrees
