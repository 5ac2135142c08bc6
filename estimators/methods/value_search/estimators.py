"""Estimators of a rule's value (Pan and Zhao 2021), row by row: for one rule, with its influence.

A rule sends each row to one arm, so every quantity is first worked out for both: shape (2, rows, ...).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.special import expit

from ...core.arrays import Floats, Ints, indicators, weighted_product
from .columns import Orthonormal

Name = Literal["ipwe", "nipwe", "aipwe", "opt1", "opt2", "opt3", "opt4"]


@dataclass(frozen=True)
class ValueEstimator:
    name: Name
    y: Floats  # higher is better
    received: Floats
    share: Floats  # each row's weight in a mean
    logit: Floats
    g: Orthonormal | None  # the propensity's design, unless it is known
    h: Orthonormal  # the outcome model's
    pilot: Floats | None  # the kernel's prediction under each arm
    followed: Floats  # the weight of a row's outcome: zero if unknown

    @cached_property
    def p(self) -> Floats:
        return expit(np.array([-self.logit, self.logit]))

    @cached_property
    def inverse(self) -> Floats:
        return self.received * self.followed / self.p

    @cached_property
    def least_squares(self) -> Floats:
        return self.h.totals(self.share * self.followed * self.y * self.received)

    @cached_property
    def fitted(self) -> Floats:
        return self.h.predict(self.least_squares)

    @cached_property
    def allowed_for(self) -> Floats:
        """The propensity's columns, if the estimator allows for their being estimated; else none."""
        return self.g.values[0] if self.g and self.name in ("opt3", "opt4") else np.empty((len(self.y), 0))

    @cached_property
    def scores(self) -> Floats:
        return (self.received[1] - self.p[1])[:, None] * self.allowed_for

    @cached_property
    def precision(self) -> Floats:
        return np.linalg.inv(weighted_product(self.scores, self.share, self.scores))

    def improved(self, arm: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Under one arm: the weights w and o, u, and the response less the least-squares fit."""
        odds, p = (1 - self.p[arm]) / self.p[arm], self.p[arm]
        w, u = self.inverse[arm] * odds, ((2 * arm - 1) * p)[:, None] * self.allowed_for
        if self.pilot is None:
            return w, w, u, self.y - self.fitted[arm]
        return w, odds, u, self.pilot[arm] + self.inverse[arm] * (self.y - self.pilot[arm]) - self.fitted[arm]

    def estimate(self, rule: Ints) -> tuple[float, Floats, Floats]:
        """The value, each row's influence with the propensity held fixed, and the outcome model's coefficients."""
        rows, share, beta = np.arange(len(rule)), self.share, self.least_squares
        inverse, fitted = self.inverse[rule, rows], self.fitted[rule, rows]
        if self.name in ("ipwe", "nipwe"):
            total = share @ inverse if self.name == "nipwe" else 1
            value = float(share @ (inverse * self.y) / total)
            return value, inverse * (self.y - value) / total if self.name == "nipwe" else inverse * self.y - value, beta
        reach = self.h.totals(share * (1 - inverse) * indicators(rule, 2))
        if self.name == "aipwe":
            extra = (self.h.predict(reach) * self.received * (self.y - self.fitted)).sum(axis=0) * self.followed
        else:
            h = self.h.values[rule, rows]
            w, o, u, response = (
                np.array(both)[rule, rows] for both in zip(self.improved(0), self.improved(1), strict=True)
            )
            slopes = self.precision @ weighted_product(u, share * w, np.column_stack([h, self.y - h @ beta]))
            design, response = h - u @ slopes[:, :-1], response - u @ slopes[:, -1]
            normal = with_ridge(weighted_product(design, share * o, design))
            change, lever = np.linalg.solve(normal, np.column_stack([(share * o * response) @ design, reach])).T
            beta, residual, pull = beta + change, response - design @ change, design @ lever
            scores, extra = self.scores, o * pull * residual
            for outer, inner, slope in (
                (residual, h @ lever, slopes[:, :-1] @ lever),
                (pull, self.y - h @ beta, slopes @ np.r_[-change, 1]),
            ):
                r = self.precision @ ((share * o * outer) @ u)
                extra -= w * (u @ r) * inner - (scores @ r) * (scores @ slope)
            fitted = h @ beta
        score = fitted + inverse * (self.y - fitted)
        return float(share @ score), score - share @ score + extra, beta

    def influence(self, rule: Ints) -> tuple[float, Floats]:
        """The value, and each row's share of its error, allowing for the estimated propensity."""
        value, influence, _ = self.estimate(rule)
        if self.g:
            pull = np.linalg.solve(self.g.gram(self.share * self.p[0] * self.p[1]), self._slope(self.g, rule, value))
            influence = influence + (self.received[1] - self.p[1]) * self.g.predict(pull)[0]
        return float(value), self.share * influence

    def _slope(self, g: Orthonormal, rule: Ints, value: float) -> Floats:
        """Of the value, in the propensity's coefficients. The improved estimators' is found numerically."""
        if self.name.startswith("opt"):
            above, below = (
                np.array(
                    [replace(self, logit=self.logit + step * column).estimate(rule)[0] for column in g.values[0].T]
                )
                for step in (1e-4, -1e-4)
            )
            return (above - below) / 2e-4
        rows = np.arange(len(rule))
        weights, centre = self.share * self.inverse[rule, rows], self.fitted[rule, rows] * (self.name == "aipwe")
        if self.name == "nipwe":
            weights, centre = weights / weights.sum(), value
        return g.totals((weights * (self.y - centre) * (self.p[1] - rule))[None])


def with_ridge(normal: Floats) -> Floats:
    """Directions that a rule leaves unidentified, as when it treats everybody, keep their least-squares values."""
    size = np.trace(normal, axis1=-2, axis2=-1)[..., None, None] / normal.shape[-1]
    return normal + (1e-10 * size + 1e-300) * np.eye(normal.shape[-1])
