"""The search for the best rule: differential evolution, on the values of a whole population of rules at once.

Every moment of an estimator is linear in the decisions: the sum if nobody is treated, plus decisions times each row's
difference. So a population costs one matrix product for its decisions and one for its moments. Those are, in order:

1. the weighted or the AIPW value;
2. for `nipwe`, the mean inverse probability weight;
3. for an improved estimator, the value's gradient in the outcome model's coefficients; the upper triangle of the
   refit's products; and, with a kernel pilot, the products for the projection on the propensity terms;
4. with the guard, the rows sent to each arm, then those of them who received it and have an outcome.

The evolution (rand/1/bin, on the unit sphere) is ours, as SciPy's spends longer on bookkeeping than these values take.
"""

from collections.abc import Callable

import numpy as np

from ...core.arrays import Flags, Floats, row_chunks
from ...numerics.kernel.jit import compiled
from ...rules.blip import where_supported
from .estimators import IMPROVED, WEIGHTING_ONLY, ValueEstimator, with_ridge

MOST_STORED = 3 * 10**7  # values; beyond that, rows' contributions are rebuilt for each population
_CHUNK_VALUES = 2 * 10**6  # for an improved estimator, whose rows have many moments
_CHUNK_ROWS = 2048  # for the others

# The evolution
_STARTING_DRAWS = 400  # random rules, whose best are the first population
_RULES_PER_CALL = 100
_LEAST_MUTATION = 0.4  # each trial draws its mutation factor between this and 0.9
_MUTATION_RANGE = 0.5
_CROSSOVER = 0.9
_DRAWS_PER_TRIAL = 5  # three parents, a coordinate and a mutation factor; then one more per coordinate


class Objective:
    """The estimated value of linear rules, each of which treats the rows where `x @ rule` is positive."""

    def __init__(
        self, estimator: ValueEstimator, x: Floats, unsupported: Flags | None, *, smooth: bool, copies: int
    ) -> None:
        """A rule is valued as it will be applied: a row whose arm is `unsupported` gets the other.

        `smooth` softens the decisions near the boundary, and adds a guard against rules that few patients followed.
        """
        self.estimator = estimator
        self.smooth = smooth
        self.n_rows = len(x)
        self.copies = copies  # of each patient among the rows, after imputation
        self.arm_given = np.array([where_supported(np.full(self.n_rows, arm), unsupported) for arm in range(2)])
        self.is_improved = estimator.name in IMPROVED
        self.refit_terms = [estimator.refit_terms(arm) for arm in range(2)] if self.is_improved else []
        self.n_outcome_columns = estimator.outcome_design.width
        self.n_propensity_terms = len(estimator.propensity_precision)
        self.n_refit_columns = self.n_outcome_columns + self.n_propensity_terms + 1  # the last is the response
        self.upper_triangle = np.triu_indices(self.n_refit_columns)

        n_moments = self._contributions(0, slice(1)).shape[1]
        chunk_rows = max(_CHUNK_VALUES // n_moments, 1) if self.is_improved else _CHUNK_ROWS
        self.chunks = list(row_chunks(self.n_rows, chunk_rows))
        self.untreated_moments = sum(self._as_applied(rows)[0].sum(axis=0) for rows in self.chunks)
        self.stored_differences = None
        if self.n_rows * n_moments <= MOST_STORED:
            self.stored_differences = [self._differences(rows) for rows in self.chunks]
        self.transposed_x = [np.ascontiguousarray(x[rows].T) for rows in self.chunks]
        self.x_covariance = np.atleast_2d(np.cov(x.T, ddof=copies))

    def __call__(self, rules: Floats) -> Floats:
        """The estimated value of each row of `rules`; minus infinity where the guard rejects it."""
        ramp_widths = self._ramp_widths(rules)
        stored = self.stored_differences
        moments = np.tile(self.untreated_moments, (len(rules), 1))
        for k, rows in enumerate(self.chunks):
            decisions = _decide(rules @ self.transposed_x[k], ramp_widths)
            moments += decisions @ (self._differences(rows) if stored is None else stored[k])
        values = self._values(moments)
        if not self.smooth:
            return values
        return np.where(self._hardly_followed(moments), -np.inf, values)

    def _ramp_widths(self, rules: Floats) -> Floats:
        """For each rule, 4 n^(-1/5) standard deviations of its index; zero without smoothing."""
        if not self.smooth:
            return np.zeros(len(rules))
        variances = ((rules @ self.x_covariance) * rules).sum(axis=1)
        return 4 * (self.n_rows / self.copies) ** -0.2 * np.sqrt(np.maximum(variances, 0))

    def _hardly_followed(self, moments: Floats) -> Flags:
        """The rules that use an arm in which few patients followed them, and so could claim any value."""
        is_used = moments[:, -4:-2] > 1e-6
        too_few = moments[:, -2:] < self.n_outcome_columns * self.copies
        return np.any(is_used & too_few, axis=1)

    def _differences(self, rows: slice) -> Floats:
        """What treating each row adds to the moments."""
        untreated, treated = self._as_applied(rows)
        return treated - untreated

    def _as_applied(self, rows: slice) -> list[Floats]:
        """Each row's part in the moments if a rule chooses the reference for it, and if it chooses treatment."""
        untreated, treated = (self._contributions(arm, rows) for arm in range(2))
        return [np.where(given[rows, None], treated, untreated) for given in self.arm_given]

    def _contributions(self, arm: int, rows: slice) -> Floats:
        """Each row's part in the moments if it is sent to an arm: shape (rows, moments)."""
        estimator = self.estimator
        ipw = estimator.ipw[arm, rows]
        y = estimator.y[rows]
        fitted = estimator.fitted[arm, rows]
        scores = ipw * y if estimator.name in WEIGHTING_ONLY else fitted + ipw * (y - fitted)
        parts: list[Floats] = [scores]
        if estimator.name == "nipwe":
            parts.append(ipw)
        if self.is_improved:
            parts += self._refit_contributions(arm, rows)
        weighted = np.column_stack(parts) * estimator.share[rows, None]
        if not self.smooth:
            return weighted
        counts = np.zeros((len(y), 4))
        counts[:, arm] = 1
        counts[:, 2 + arm] = ipw > 0
        return np.hstack([weighted, counts])

    def _refit_contributions(self, arm: int, rows: slice) -> list[Floats]:
        """The blocks of moments that only an improved estimator has."""
        estimator = self.estimator
        terms = self.refit_terms[arm]
        columns = estimator.outcome_design.values[arm, rows]
        propensity_terms = terms.propensity_terms[rows]
        gradient = (1 - estimator.ipw[arm, rows])[:, None] * columns
        stacked = np.column_stack([columns, propensity_terms, terms.response[rows]])
        first, second = self.upper_triangle
        products = terms.weights[rows, None] * stacked[:, first] * stacked[:, second]
        if estimator.pilot is None:  # the two weights are the same, so the projection's products are among these
            return [gradient, products]
        projected = np.column_stack([columns, estimator.y[rows] - estimator.fitted[arm, rows]])
        weighted_terms = terms.ipw_weights[rows, None] * propensity_terms
        projection_products = weighted_terms[:, :, None] * projected[:, None]
        return [gradient, products, projection_products.reshape(len(columns), -1)]

    def _values(self, moments: Floats) -> Floats:
        """Each rule's value, from its row of moments."""
        value = moments[:, 0]
        if self.estimator.name == "nipwe":
            mean_ipw = moments[:, 1]
            return np.where(mean_ipw > 1e-12, value / np.maximum(mean_ipw, 1e-12), -np.inf)
        if not self.is_improved:
            return value
        end_of_gradient = 1 + self.n_outcome_columns
        gradient = moments[:, 1:end_of_gradient]
        change = self._refit_changes(moments[:, end_of_gradient:])
        return value + (gradient * change).sum(axis=1)

    def _refit_changes(self, product_moments: Floats) -> Floats:
        """How each rule's refit changes the outcome model's coefficients: shape (rules, columns)."""
        n_rules = len(product_moments)
        n_columns = self.n_outcome_columns
        width = self.n_refit_columns
        propensity_terms = slice(n_columns, -1)
        columns_and_response = np.r_[:n_columns, width - 1]

        first, second = self.upper_triangle
        triangle = product_moments[:, : len(first)]
        products = np.empty((n_rules, width, width))
        products[:, first, second] = triangle
        products[:, second, first] = triangle
        if self.estimator.pilot is None:
            projection_products = products[:, propensity_terms][:, :, columns_and_response]
        else:
            end = len(first) + self.n_propensity_terms * (n_columns + 1)
            flat = product_moments[:, len(first) : end]
            projection_products = flat.reshape(n_rules, self.n_propensity_terms, n_columns + 1)

        # This map gives the columns and the response, each less its projection on the propensity terms.
        project_out = np.zeros((n_rules, width, n_columns + 1))
        project_out[:, columns_and_response] = np.eye(n_columns + 1)
        project_out[:, propensity_terms] = -self.estimator.propensity_precision @ projection_products
        reduced = project_out.swapaxes(1, 2) @ products @ project_out
        return np.linalg.solve(with_ridge(reduced[:, :-1, :-1]), reduced[:, :-1, -1:])[:, :, 0]


@compiled
def _decide(index: Floats, ramp_widths: Floats) -> Floats:
    """Overwrite each rule's index, shape (rules, rows), with its decisions: a ramp from 0 to 1, or a step."""
    for k in range(len(index)):
        if ramp_widths[k] > 1e-12:
            slope = 1 / ramp_widths[k]
            for i in range(index.shape[1]):
                index[k, i] = min(max(0.5 + index[k, i] * slope, 0.0), 1.0)
        else:
            for i in range(index.shape[1]):
                index[k, i] = 1.0 if index[k, i] > 0 else 0.0
    return index


def maximise(
    objective: Callable[[Floats], Floats], size: int, *, population: int, generations: int, rng: np.random.Generator
) -> Floats:
    """The best unit vector found, of `size` coordinates with the intercept first. `objective` values many at once."""
    rules = rng.normal(size=(max(_STARTING_DRAWS, population), size))
    rules[:2] = np.outer([1, -1], np.arange(size) == 0)  # treat everybody, and nobody
    rules /= np.linalg.norm(rules, axis=1)[:, None]
    values = np.concatenate([objective(rules[some]) for some in row_chunks(len(rules), _RULES_PER_CALL)])
    best = np.argsort(-values, kind="stable")[:population]
    rules = rules[best]
    values = values[best]
    for _ in range(generations):
        trials = _trials(rules, rng.random((population, _DRAWS_PER_TRIAL + size)))
        trial_values = objective(trials)
        accepted = trial_values >= values  # even ties, so that the population can cross plateaus
        rules[accepted] = trials[accepted]
        values[accepted] = trial_values[accepted]
    return rules[values.argmax()]


@compiled
def _trials(rules: Floats, uniforms: Floats) -> Floats:
    """A challenger of each rule: that rule crossed with a mutant of three random ones, at unit length."""
    population, size = rules.shape
    trials = np.empty((population, size))
    for k in range(population):
        draw = uniforms[k]
        base = int(draw[0] * population)
        one = int(draw[1] * population)
        other = (one + 1 + int(draw[2] * (population - 1))) % population  # never the same as `one`
        always_crossed = int(draw[3] * size)
        squared_norm = 1e-300
        for j in range(size):
            mutation = _LEAST_MUTATION + _MUTATION_RANGE * draw[4]
            mutant = rules[base, j] + mutation * (rules[one, j] - rules[other, j])
            is_crossed = draw[_DRAWS_PER_TRIAL + j] < _CROSSOVER or j == always_crossed
            trials[k, j] = mutant if is_crossed else rules[k, j]
            squared_norm += trials[k, j] ** 2
        for j in range(size):
            trials[k, j] /= np.sqrt(squared_norm)
    return trials
