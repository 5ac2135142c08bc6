"""Intervals that hold at every look at a growing registry at once: an asymptotic confidence sequence.

With information I (one over the variance), I (estimate - truth) is in large samples a Brownian motion in I. Mixing its
likelihood ratios over a normal distribution of variance v (Robbins 1970; Waudby-Smith et al. 2024) bounds it for ever:

    |estimate - truth| <= se sqrt((1 + 1/r) log((1 + r) / alpha²)),    r = v I

except with probability alpha. That holds for any v, provided that it is not chosen again at each look. Here it is twice
the first look's variance, which at 95% gives 3.0 to 3.3 standard errors until the information has grown fiftyfold.
"""

import math
from statistics import NormalDist  # a cached run takes a look too, and so is spared SciPy

from scipy.special import stdtridf, stdtrit

_MIXING_VARIANCE = 2.0  # in units of the first look's variance


def always_valid_critical_value(level: float, growth: float, df: float = math.inf) -> float:
    """The standard errors that the interval spans each way, once the information is `growth` times the first.

    A variance from few clusters or imputations has `df` degrees of freedom, and Student's t then gives the same tail.
    """
    r = _MIXING_VARIANCE * growth
    normal = math.sqrt((1 + 1 / r) * math.log((1 + r) / (1 - level) ** 2))
    tail = math.erfc(normal / math.sqrt(2)) / 2
    return normal if math.isinf(df) or tail < 1e-100 else float(-stdtrit(df, tail))


def degrees_of_freedom(level: float, standard_errors: float) -> float:
    """The degrees of freedom of a usual interval that spans so many standard errors on each side."""
    if standard_errors <= NormalDist().inv_cdf((1 + level) / 2) * (1 + 1e-6):
        return math.inf
    return float(stdtridf((1 + level) / 2, standard_errors))
