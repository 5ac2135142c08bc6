"""Estimating equations in several linear predictors, and their Newton solver.

Block b of the equations is sum_i blocks[b][i] * scores[b, i], less any ridge. Everything else is a
derivative of those per-row scores, so one solver and one sandwich serve every method.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgWarning, lu_factor, lu_solve

from ..core.arrays import Floats, weighted_product
from ..core.errors import ConvergenceError
from .glm import scatter
from .kernel import Design
from .solution import Solution

_MOST_STEPS, _FEW_ROWS = 50, 2000


@dataclass(frozen=True)
class Equations:
    blocks: list[Floats]  # the columns of each predictor; blips come last
    contributions: Floats  # (predictors, rows)
    jacobian_terms: Floats  # minus the derivative in each predictor: (predictors, predictors, rows)
    ridge: Floats
    logit_derivatives: Floats | None = None  # derivative in each treatment logit: (predictors, arms - 1, rows)
    outcome_derivatives: Floats | None = None  # derivative in the outcome: (predictors, rows)

    def total(self) -> Floats:
        return np.concatenate([score @ block for score, block in zip(self.contributions, self.blocks, strict=True)])

    def jacobian(self) -> Floats:
        return cross(self.blocks, self.jacobian_terms, self.blocks) + np.diag(self.ridge)

    def mapped(self, matrix: Floats, rows: slice, contributions: Floats | None = None) -> Floats:
        """Some rows' contributions to the equations, times the transpose of `matrix`."""
        return scaled_rows(self.blocks, self.contributions if contributions is None else contributions, rows) @ matrix.T


def cross(left: list[Floats], weights: Floats, right: list[Floats]) -> Floats:
    """The block matrix whose block (b, c) is left[b]' diag(weights[b, c]) right[c]."""
    grams: list[tuple[Floats, Floats, Floats]] = []  # columns, weights, and their Gram matrix

    def gram(columns: Floats, w: Floats) -> Floats:
        for seen, seen_weights, known in grams:
            if seen is columns and np.array_equal(seen_weights, w):
                return known
        design = Design.plain(columns)
        grams.append((columns, w, design.gram(np.maximum(w, 0)) - design.gram(np.maximum(-w, 0))))
        return grams[-1][2]

    def product(a: Floats, w: Floats, b: Floats) -> Floats:
        if not w.any():
            return np.zeros((a.shape[1], b.shape[1]))
        # A Gram matrix is symmetric, skips the other arms' rows, and often serves several blocks.
        whole = next((z for z in left if _most_of(z, a) and _most_of(z, b)), None) if len(w) >= _FEW_ROWS else None
        return weighted_product(a, w, b) if whole is None else gram(whole, w)[: a.shape[1], : b.shape[1]]

    return np.block([
        [product(a, w, b) for b, w in zip(right, row, strict=True)] for a, row in zip(left, weights, strict=True)
    ])  # fmt: skip


def _most_of(whole: Floats, part: Floats) -> bool:
    """Whether `part` is a view of at least the first half of the columns, as `Decision.blocks` often gives."""
    same_start = (part.ctypes.data, part.strides) == (whole.ctypes.data, whole.strides)
    return same_start and whole.flags.c_contiguous and part.shape[1] <= whole.shape[1] <= 2 * part.shape[1]


def split(values: Floats, blocks: list[Floats]) -> list[Floats]:
    """Cut the last axis into one piece per block."""
    return np.split(values, np.cumsum([block.shape[1] for block in blocks[:-1]], dtype=int), axis=-1)


def predictors(blocks: list[Floats], coef: Floats) -> Floats:
    return np.array([block @ piece for block, piece in zip(blocks, split(coef, blocks), strict=True)])


def scaled_rows(blocks: list[Floats], scales: Floats, rows: slice) -> Floats:
    """Some rows of the blocks side by side, each block times its own number for the row."""
    result = np.empty((len(scales[0, rows]), sum(block.shape[1] for block in blocks)))
    start = 0
    for block, scale in zip(blocks, scales, strict=True):
        np.multiply(block[rows], scale[rows, None], out=result[:, start : (start := start + block.shape[1])])
    return result


def solve(equations: Callable[[Floats], Equations], start: Solution) -> Solution:
    """The root on the start's support, or `ConvergenceError`: never a last iterate."""
    coef = start.coef[start.support]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", LinAlgWarning)  # a singular step shows as a non-finite one
        current, factors = equations(coef), None
        for _ in range(_MOST_STEPS):
            factors = factors or lu_factor(current.jacobian(), check_finite=False)
            step = lu_solve(factors, current.total() - current.ridge * coef, check_finite=False)
            if not np.isfinite(step).all():
                break
            if np.abs(step).max() < 1e-8:
                return Solution(scatter(coef + step, start.support), start.support, start.ridge)
            # These equations minimise nothing, so progress is a shorter step under the same Jacobian.
            for share in 0.5 ** np.arange(15):
                trial = coef + share * step
                current = equations(trial)
                remaining = lu_solve(factors, current.total() - current.ridge * trial, check_finite=False)
                if (shrinkage := np.linalg.norm(remaining) / np.linalg.norm(step)) < 1:
                    break
            else:
                break
            # Near the root the Jacobian hardly changes, and it is the costly part.
            coef, factors = trial, factors if shrinkage < 0.03 else None
    raise ConvergenceError(
        "The estimating equations did not converge, which usually means too many terms for the number of "
        "events. Use fewer modifiers, or a penalized method."
    )
