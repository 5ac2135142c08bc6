"""The SCAD or MCP path of a system [M, b]: by default with thresholds in standard errors, or as published.

The paper (Jaman et al. 2024) has a minorization-maximization algorithm. Each step estimates the variance and the
correlation from the residuals, replaces the penalty by a ridge E with the same slope at the present coefficients, and
solves (M + E) coef = b. At any correlation, that system is a weighted sum of blocks that are stored in one pass, and
the residuals' moments are quadratic forms in the coefficients. So neither path looks at a row.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...core.errors import ConvergenceError, DataError
from ...core.notes import Note
from ...numerics.kernel import Grid, Moments
from ...numerics.kernel.jit import compiled
from ...numerics.kernel.path import PenalizedPath
from ..step_results import Initial, LambdaPath
from .correlation import (
    AR1,
    EXCHANGEABLE,
    STRUCTURE_CODES,
    Structure,
    VisitSeries,
    clip_correlation,
    unstructured_inverse,
)
from .equations import DifferenceEquations

_PENALTY_SHAPE = 3.7  # of both penalties (Fan and Li 2001)
_N_PENALTIES = 100

# The default path
_LEAST_TOP_PENALTY = 10  # a path runs from at least this down to 1
_MOST_SWEEPS = 10_000

# The paper's algorithm
_MOST_BLOCK_VALUES = 2 * 10**7
_PATTERN_BITS = 62  # a pattern of attendance is an integer with one bit per step
_MOST_STEPS = 100
_TOLERANCE = 1e-6  # of the largest change in a coefficient
_PERTURBATION = 1e-6  # keeps the ridge finite at a coefficient of zero

# The fields of `Blocks` and of `Penalty`. numba finds the type of a plain tuple faster than a named one's.
_PlainBlocks = tuple[int, Floats, Ints, Floats, int]
_PlainPenalty = tuple[float, Floats, bool]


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
    lambdas = Grid(_N_PENALTIES, 1 / top).below(top)
    tolerances = 1e-9 * np.maximum(se, 1e-4 * np.abs(estimates))
    solved = _solve_path(matrix, right_side, factors, lambdas, tolerances=tolerances, is_mcp=is_mcp)

    n_solved = len(solved)
    coefs = np.empty((n_solved, len(penalized)))
    coefs[:, penalized] = solved
    coefs[:, free] = elimination[:, -1] - solved @ elimination[:, :-1].T
    stopped_early = n_solved < _N_PENALTIES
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
    elif size <= _PENALTY_SHAPE * threshold and is_mcp:
        size = (size - threshold) / (1 - 1 / _PENALTY_SHAPE)
    elif size <= 2 * threshold:
        size -= threshold
    elif size <= _PENALTY_SHAPE * threshold:
        size = ((_PENALTY_SHAPE - 1) * size - _PENALTY_SHAPE * threshold) / (_PENALTY_SHAPE - 2)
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


class Blocks(NamedTuple):
    """The stored sums of one data set."""

    structure: int  # one of `STRUCTURE_CODES`
    products: Floats  # (blocks, coefficients * (coefficients + 1))
    keys: Ints  # what weights each block: a number of visits, a gap, or a pattern of attendance
    forms: Floats  # of the variance, then the covariances: (forms, coefficients + 1, coefficients + 1)
    n_patients: int


def store_blocks(series: VisitSeries, structure: Structure, instruments: Floats, regressors: Floats) -> Blocks:
    """The blocks of all the sorted rows. The last column of `regressors` is the outcome."""
    if structure == "exchangeable":
        keys, products = _by_number_of_visits(series, instruments, regressors)
    elif structure == "ar1":
        keys, products = _by_gap(series, instruments, regressors)
    elif structure == "unstructured":
        keys, products = _by_pattern(series, instruments, regressors)
    else:
        keys = np.empty(0, np.int64)
        products = [instruments.T @ regressors]
    return Blocks(
        structure=STRUCTURE_CODES[structure],
        products=np.array(products).reshape(len(products), -1),
        keys=np.array(keys, np.int64),
        forms=series.moments(structure, regressors),
        n_patients=series.n_patients,
    )


def _by_number_of_visits(series: VisitSeries, instruments: Floats, regressors: Floats) -> tuple[Ints, list[Floats]]:
    """The rows' own products, then for each number of visits the products of those patients' totals."""
    sizes = series.sizes
    instrument_totals = np.add.reduceat(instruments, series.starts[:-1])
    regressor_totals = np.add.reduceat(regressors, series.starts[:-1])
    keys = np.unique(sizes)
    products: list[Floats] = [instruments.T @ regressors]
    for size in keys:
        products.append(instrument_totals[sizes == size].T @ regressor_totals[sizes == size])
    return keys, products


def _by_gap(series: VisitSeries, instruments: Floats, regressors: Floats) -> tuple[Ints, list[Floats]]:
    """The rows' own products, then for each gap those of consecutive visits: with themselves, and with each other."""
    gaps = series.gap
    keys = np.unique(gaps[gaps > 0])
    products: list[Floats] = [instruments.T @ regressors]
    for gap in keys:
        later = np.flatnonzero(gaps == gap)
        earlier = later - 1
        products.append(instruments[later].T @ regressors[later] + instruments[earlier].T @ regressors[earlier])
        products.append(instruments[later].T @ regressors[earlier] + instruments[earlier].T @ regressors[later])
    return keys, products


def _by_pattern(series: VisitSeries, instruments: Floats, regressors: Floats) -> tuple[Ints, list[Floats]]:
    """For each pattern of attendance, the products of every two of its steps."""
    rows = series.attendance()
    patterns = (rows >= 0) @ 2 ** np.arange(rows.shape[1])
    keys = np.unique(patterns)
    products = []
    for pattern in keys:
        attended = [at_step for at_step in rows[patterns == pattern].T if at_step[0] >= 0]
        products += [instruments[one].T @ regressors[other] for one in attended for other in attended]
        if len(products) * products[0].size > _MOST_BLOCK_VALUES:
            raise DataError("Patterns of attendance are too many for this correlation. Use `exchangeable`.")
    return keys, products


@compiled
def fill_block_weights(structure: int, keys: Ints, correlation: Floats, weights: Floats) -> None:
    """Overwrite `weights` with each block's entry of the inverse correlation."""
    weights[0] = 1 / (1 - correlation[0]) if structure == EXCHANGEABLE else 1.0
    block = 0
    for k, key in enumerate(keys):
        if structure == EXCHANGEABLE:
            weights[1 + k] = -correlation[0] / (1 + (key - 1) * correlation[0]) * weights[0]
        elif structure == AR1:
            rho = correlation[0] ** key
            weights[1 + 2 * k] = rho * rho / (1 - rho * rho)
            weights[2 + 2 * k] = -rho / (1 - rho * rho)
        else:
            steps = np.array([step for step in range(_PATTERN_BITS) if key >> step & 1])
            for value in unstructured_inverse(correlation, steps).flat:
                weights[block] = value
                block += 1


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
    blocks: Blocks, start: Floats, penalty: Penalty, *, fixed_correlation: float | None, most_steps: int = _MOST_STEPS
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
        return max(penalty - magnitude / _PENALTY_SHAPE, 0.0)
    return max(min(penalty, (_PENALTY_SHAPE * penalty - magnitude) / (_PENALTY_SHAPE - 1)), 0.0)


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


@dataclass(frozen=True)
class PublishedAlgorithm:
    """The paper's algorithm on one data set."""

    equations: DifferenceEquations
    structure: Structure
    fixed_correlation: float | None
    is_mcp: bool
    criterion: Literal["package", "paper", "tripled"]  # whose penalty per term

    def fit(self, start: Floats, penalty: float, most_steps: int = _MOST_STEPS) -> MinorizedFit | None:
        """The fit at one penalty, from the coefficients `start`; None if it does not converge."""
        mean_y = self.equations.origin
        centred_start = start.copy()
        centred_start[0] -= mean_y
        sd = self._penalized_sd if penalty > 0 else np.zeros(len(start))
        fit = minorize(
            self._blocks,
            centred_start,
            Penalty(penalty, sd, is_mcp=self.is_mcp),
            fixed_correlation=self.fixed_correlation,
            most_steps=most_steps,
        )
        if fit is not None:
            fit.coef[0] += mean_y
        return fit

    def path(self, initial: Initial) -> LambdaPath:
        """The fits at evenly spaced penalties from 1 down, each from the pilot. The losses are the criterion."""
        lambdas = []
        fits = []
        for penalty in np.arange(_N_PENALTIES, 0, -1) / _N_PENALTIES:
            fit = self.fit(initial.pilot.coef, penalty)
            if fit is not None:
                lambdas.append(penalty)
                fits.append(fit)
        if not fits:
            raise ConvergenceError("The paper's algorithm converged at no penalty. Use the default variant.")
        notes = ()
        if len(fits) < _N_PENALTIES:
            notes = (Note("path_incomplete", cause="skipped", failed=_N_PENALTIES - len(fits), penalties=_N_PENALTIES),)
        coefs = np.array([fit.coef for fit in fits])
        return LambdaPath(np.array(lambdas), coefs, self.dric(fits, initial.weights), notes=notes)

    def dric(self, fits: list[MinorizedFit], weights: Floats) -> Floats:
        """Each fit's doubly robust information criterion, given the rows' overlap weights."""
        decision = self.equations.decision
        centred_coefs = np.array([fit.coef for fit in fits])
        centred_coefs[:, 0] -= self.equations.origin
        mean_square = 2 * Moments.of(decision.design, self.equations.centred_y, weights).losses(centred_coefs)
        loss = mean_square * weights.sum() / decision.weight.sum()
        degrees_of_freedom = np.array([fit.degrees_of_freedom for fit in fits])
        return np.log(loss) + self._penalty_per_df * degrees_of_freedom

    @property
    def _penalty_per_df(self) -> float:
        decision = self.equations.decision
        n_blip = decision.layout.n_blip
        if self.criterion == "package":
            n_patients = self.equations.series.n_patients
            return np.log(np.log(n_patients)) * np.log(2 * n_blip) / n_patients
        as_printed = np.log(np.log(decision.n_rows)) * np.log(n_blip) / decision.n_rows
        return 3 * as_printed if self.criterion == "tripled" else as_printed

    @cached_property
    def _blocks(self) -> Blocks:
        instruments, regressors = self.equations.matrices()
        return store_blocks(self.equations.series, self.structure, instruments, regressors)

    @cached_property
    def _penalized_sd(self) -> Floats:
        """The standard deviation of each penalized coefficient's covariate; zero for the others."""
        decision = self.equations.decision
        layout = decision.layout
        sd = np.append(0, decision.basis.sd)[layout.source]
        return np.where(layout.is_blip & ~layout.free, sd, 0.0)
