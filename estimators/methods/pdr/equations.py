"""PDR's estimating equations: a regression whose weights balance the arms (Bian et al. 2023, U3 and U4).

sum_i D_i w_i (y_i - mu_i) = 0, where the weights depend on the coefficients.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ...core.arrays import Floats, Ints
from ...data.stage_design import StageDesign
from ...numerics.estimating_equations import Equations, predictors
from ...numerics.families import BINOMIAL
from ...numerics.kernel.jit import compiled
from ...numerics.solution import Solution


@dataclass(frozen=True)
class Point:
    """The equations at one value of the coefficients."""

    equations: Equations
    weights: Floats
    variance: Floats


class WeightedEquations:
    def __init__(self, stage: StageDesign, time: Floats, logits: Floats, balanced: bool, model: Solution) -> None:
        self.stage, self.balanced, self.support = stage, balanced, model.support
        self.blocks, self.ridge = stage.blocks(model.support), model.ridge[model.support]
        self.rows = stage.arm, stage.y * time, np.array(time), np.array(stage.outcome_weight), softmax(-logits, axis=0)

    def at(self, coef: Floats) -> Point:
        binary, eta = self.stage.family is BINOMIAL, predictors(self.blocks, coef)
        scores, slopes, in_logits, in_outcome, weights, variance = _by_row(eta, *self.rows, binary, self.balanced)
        return Point(Equations(self.blocks, scores, slopes, self.ridge, in_logits, in_outcome), weights, variance)

    def leverage(self, point: Point) -> Floats:
        return self.stage.design.columns(self.support).leverage(point.weights * point.variance, self.ridge)


@compiled
def _by_row(
    eta: Floats, arm: Ints, y: Floats, time: Floats, weight: Floats, rarity: Floats, binary: bool, balanced: bool
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """The parts of a `Point`. `eta` is the baseline and then each blip; `rarity` is proportional to 1 / P(arm)."""
    arms, n = eta.shape
    scores, slopes, in_outcome = np.zeros((arms, n)), np.zeros((arms, arms, n)), np.zeros((arms, n))
    in_logits, weights, variance = np.zeros((arms, arms - 1, n)), np.empty(n), np.empty(n)
    inverse, shares, gradient = np.empty(arms), np.empty(arms), np.empty(arms)
    for i in range(n):
        a, total = arm[i], 0.0
        for k in range(arms):  # one over each arm's mean; bounded, so that a wild trial step is merely rejected
            inverse[k] = binary + np.exp(-min(max(eta[0, i] + (eta[k, i] if k else 0.0), -300.0), 150.0))
            shares[k] = rarity[k, i] * (inverse[k] if binary or balanced else 1.0)
            total += shares[k]
        mean, w = time[i] / inverse[a], weight[i] * shares[a] / total
        gradient[0] = 0.0
        for k in range(arms):
            shares[k] = shares[k] / total - (k == a)  # now d log(weight) / d logit
            # And d log(weight) / d predictor. The baseline moves every arm's mean.
            own = shares[k] * (1 - 1 / inverse[k]) if binary else shares[k] if balanced else 0.0
            gradient[0] += own
            if k:
                gradient[k] = own if binary or balanced else -1.0 * (k == a)
        if not (binary or balanced):
            w *= inverse[a] / inverse[0]
        residual, weights[i], variance[i] = y[i] - mean, w, mean * (1 - mean) if binary else mean
        for b in (0, a):
            scores[b, i], in_outcome[b, i] = w * residual, w * time[i]
            for k in range(arms):
                slopes[b, k, i] = w * (variance[i] * (k == 0 or k == a) - residual * gradient[k])
                if k:
                    in_logits[b, k - 1, i] = w * residual * shares[k]
    return scores, slopes, in_logits, in_outcome, weights, variance
