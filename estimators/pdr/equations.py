"""PDR's estimating equations: a regression whose weights balance the arms (Bian et al. 2023, U3 and U4).

sum_i D_i w_i (y_i - mu_i) = 0, where the weights depend on the coefficients.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit

from ..arrays import Floats
from ..decision import Decision
from ..equations import Equations, predictors
from ..families import BINOMIAL
from ..nuisance import overlap_weights
from ..records import Solution
from ..sandwich import leverage


@dataclass(frozen=True)
class Point:
    """The equations at one value of the coefficients."""

    equations: Equations
    weights: Floats
    variance: Floats


class WeightedEquations:
    def __init__(self, decision: Decision, time: Floats, logits: Floats, balanced: bool, model: Solution) -> None:
        self.decision, self.time, self.logits, self.balanced = decision, time, logits, balanced
        self.y, self.offset = decision.y * time, np.log(time)
        self.blocks, self.ridge = decision.blocks(model.support), model.ridge[model.support]
        self.enters = decision.enters

    def at(self, coef: Floats) -> Point:
        family, received, enters = self.decision.family, self.decision.received, self.enters
        eta = predictors(self.blocks, coef)
        blip = (eta[1:] * received[1:]).sum(axis=0)
        eta[0] += self.offset
        mean = family.mean(eta[0] + blip)
        eta[1:] += eta[0]

        # `gradient` is d log(weight) / d predictor.
        if family is BINOMIAL or self.balanced:
            log_means = log_expit(eta) if family is BINOMIAL else eta
            weights, in_logits = overlap_weights(self.logits + log_means, received)
            gradient = in_logits * (-np.expm1(log_means) if family is BINOMIAL else 1.0)
            gradient[0] = gradient.sum(axis=0)
        else:
            weights, in_logits = overlap_weights(self.logits, received)
            weights, gradient = weights * family.mean(-blip), -received
            gradient[0] = 0

        weights = weights * self.decision.outcome_weight
        residual, variance, left = self.y - mean, family.variance(mean), enters * weights
        scores = left * residual
        slopes = left[:, None] * (variance * enters - residual * gradient)
        equations = Equations(
            self.blocks, scores, slopes, self.ridge, scores[:, None] * in_logits[1:], left * self.time
        )
        return Point(equations, weights, variance)

    def leverage(self, point: Point) -> Floats:
        return leverage(self.blocks, self.enters * point.weights * point.variance, self.enters, self.ridge)
