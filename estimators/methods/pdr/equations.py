"""PDR's estimating equations: a regression whose weights balance the arms.

They are sum_i D_i w_i (y_i - mu_i) = 0, for design row D_i, weight w_i and mean mu_i (Bian et al.
2023, U3 and U4). The weights depend on the coefficients.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Floats, Ints
from ...history.decision import Decision
from ...nuisance.propensity import overlap_shares
from ...numerics.estimating_equations import Equations, predictors
from ...numerics.families import BINOMIAL
from ...numerics.glm import Solution, quasi_newton
from ...numerics.kernel import Design
from ...numerics.kernel.jit import compiled

# Linear predictors are bounded, so that a wild trial step of the solver is merely rejected.
_LOWEST_PREDICTOR = -300.0
_HIGHEST_PREDICTOR = 150.0

_RowArrays = tuple[Floats, Floats, Floats, Floats, Floats, Floats]


@dataclass(frozen=True)
class Evaluation:
    """The equations at one value of the coefficients, with each row's weight and variance there."""

    equations: Equations
    weights: Floats
    variance: Floats  # of the outcome, under the model


class WeightedEquations:
    """PDR's equations as a function of the coefficients, on the support and with the ridge of `model`.

    `time` is each row's follow-up, or 1, and `logits` are the treatment model's. For counts,
    `balanced` chooses weights that balance the arms' expected counts in place of the paper's.
    """

    def __init__(self, decision: Decision, model: Solution, logits: Floats, *, time: Floats, balanced: bool) -> None:
        self._decision = decision
        self._balanced = balanced
        self._support = model.support
        self._ridge = model.ridge[model.support]
        self._y = decision.y * time
        # Copies: numba compiles read-only and strided arrays as other types.
        self._time = np.array(time)
        self._outcome_weight = np.array(decision.outcome_weight)
        self._inverse_propensity = overlap_shares(logits, decision)

    def at(self, coef: Floats) -> Evaluation:
        """The equations at these values of the supported coefficients."""
        return self._on(slice(None), self._blocks, coef)

    def weights(self, coef: Floats) -> Floats:
        """Each row's weight at these values, without the work of the derivatives."""
        *_, weights, _ = self._without_derivatives(coef)
        return weights

    def root_near(self, start: Floats, spacing: int) -> Floats | None:
        """The root, by steps with the Jacobian of evenly spaced rows; None if that fails. It allows for no ridge."""
        rows = slice(None, None, spacing)
        sample = self._on(rows, self._decision.blocks(self._support, rows), start)

        def total(coef: Floats) -> Floats:
            if self._decision.has_closed_arms:
                return self.at(coef).equations.total()
            contributions, *_ = self._without_derivatives(coef)
            return self._design.totals(contributions[0])

        return quasi_newton(total, spacing * sample.equations.jacobian(), start)

    @cached_property
    def _blocks(self) -> list[Floats]:
        return self._decision.blocks(self._support)

    @cached_property
    def _design(self) -> Design:
        return self._decision.design.columns(self._support)

    def _without_derivatives(self, coef: Floats) -> _RowArrays:
        linear_predictors = self._design.predict_each(coef)
        linear_predictors[1:] -= linear_predictors[0]
        return self._row_arrays(slice(None), linear_predictors, derivatives=False)

    def _row_arrays(self, rows: slice, linear_predictors: Floats, derivatives: bool) -> _RowArrays:
        def of(values: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(values[..., rows])

        return _by_row(
            linear_predictors=linear_predictors,
            arm=of(self._decision.arm),
            y=of(self._y),
            time=of(self._time),
            outcome_weight=of(self._outcome_weight),
            inverse_propensity=of(self._inverse_propensity),
            binary=self._decision.family is BINOMIAL,
            balanced=self._balanced,
            averaged=self._decision.is_averaged,
            derivatives=derivatives,
        )

    def _on(self, rows: slice, blocks: list[Floats], coef: Floats) -> Evaluation:
        """The equations of some rows, whose columns are `blocks`."""
        arrays = self._row_arrays(rows, predictors(blocks, coef), derivatives=True)
        contributions, jacobian_terms, logit_derivatives, outcome_derivatives, weights, variance = arrays
        if self._decision.has_closed_arms:  # every block is the treatment-free one's, times its instrument
            instruments = self._decision.instruments[:, rows]
            contributions, outcome_derivatives = instruments * contributions[0], instruments * outcome_derivatives[0]
            jacobian_terms = instruments[:, None] * jacobian_terms[0]
            logit_derivatives = instruments[:, None] * logit_derivatives[0]
        equations = Equations(
            blocks=blocks,
            contributions=contributions,
            jacobian_terms=jacobian_terms,
            ridge=self._ridge,
            logit_derivatives=logit_derivatives,
            outcome_derivatives=outcome_derivatives,
        )
        return Evaluation(equations, weights, variance)

    def leverage(self, evaluation: Evaluation) -> Floats:
        """Each row's hat value in the weighted regression."""
        return self._design.leverage(evaluation.weights * evaluation.variance, self._ridge)


@compiled
def _by_row(
    linear_predictors: Floats,
    arm: Ints,
    y: Floats,
    time: Floats,
    outcome_weight: Floats,
    inverse_propensity: Floats,
    binary: bool,
    balanced: bool,
    averaged: bool,
    derivatives: bool,
) -> _RowArrays:
    """The arrays of an `Evaluation`, shaped as in `Equations`. Without `derivatives`, theirs have no rows.

    `linear_predictors` holds the treatment-free predictor and then each arm's blip. It and
    `inverse_propensity`, which may have any scale within a row, have shape (arms, rows).

    A row's weight is its own arm's share of 1 / (propensity * mean), summed over the arms. The
    paper's weight for counts is the share of 1 / propensity, divided by the own arm's rate ratio.
    An `averaged` effect takes that share as it is, so that each arm's fitted mean is its mean in the cohort.
    """
    n_arms, n_rows = linear_predictors.shape
    n_differentiated = n_rows if derivatives else 0
    contributions = np.zeros((n_arms, n_rows))
    jacobian_terms = np.zeros((n_arms, n_arms, n_differentiated))
    logit_derivatives = np.zeros((n_arms, n_arms - 1, n_differentiated))
    outcome_derivatives = np.zeros((n_arms, n_differentiated))
    weights = np.empty(n_rows)
    variance = np.empty(n_rows)

    # For one row at a time, by arm.
    inverse_mean = np.empty(n_arms)
    share = np.empty(n_arms)
    by_logit = np.empty(n_arms)  # d log(weight) / d treatment logit
    by_predictor = np.empty(n_arms)  # d log(weight) / d linear predictor

    shares_use_means = (binary or balanced) and not averaged
    divides_by_ratio = not (binary or balanced or averaged)
    link_constant = 1.0 if binary else 0.0  # 1 / mean is this plus exp(-predictor)
    for i in range(n_rows):
        own_arm = arm[i]
        total_share = 0.0
        for k in range(n_arms):
            blip = linear_predictors[k, i] if k else 0.0
            predictor = min(max(linear_predictors[0, i] + blip, _LOWEST_PREDICTOR), _HIGHEST_PREDICTOR)
            inverse_mean[k] = link_constant + np.exp(-predictor)
            share[k] = inverse_propensity[k, i] * (inverse_mean[k] if shares_use_means else 1.0)
            total_share += share[k]
        mean = time[i] / inverse_mean[own_arm]
        weight = outcome_weight[i] * share[own_arm] / total_share
        if divides_by_ratio:
            weight *= inverse_mean[own_arm] / inverse_mean[0]
        residual = y[i] - mean
        weights[i] = weight
        variance[i] = mean * (1 - mean) if binary else mean
        # A row is in the treatment-free equations, and its own blip's.
        contributions[0, i] = contributions[own_arm, i] = weight * residual
        if not derivatives:
            continue

        by_predictor[0] = 0.0
        for k in range(n_arms):
            received = 1.0 if k == own_arm else 0.0
            by_logit[k] = share[k] / total_share - received
            if not shares_use_means:
                through_mean = 0.0
            elif binary:
                through_mean = by_logit[k] * (1 - 1 / inverse_mean[k])
            else:
                through_mean = by_logit[k]
            by_predictor[0] += through_mean  # the treatment-free predictor moves every arm's mean
            if k:
                by_predictor[k] = -received if divides_by_ratio else through_mean
        for block in (0, own_arm):
            outcome_derivatives[block, i] = weight * time[i]
            for k in range(n_arms):
                mean_derivative = variance[i] if k == 0 or k == own_arm else 0.0
                jacobian_terms[block, k, i] = weight * (mean_derivative - residual * by_predictor[k])
                if k:
                    logit_derivatives[block, k - 1, i] = weight * residual * by_logit[k]
    return contributions, jacobian_terms, logit_derivatives, outcome_derivatives, weights, variance
