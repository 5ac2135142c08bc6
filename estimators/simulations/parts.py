"""What the studies share: covariates to draw, and what is measured of a fit."""

import numpy as np
import pandas as pd

from ..api.fit import Fit
from ..data.scores import Mean
from ..results.tables.effects import doubly_robust
from ..results.verdict import Gain

VALUE_ONLY = {"bootstrap": 0, "split": False}
_TEST_LEVEL = 0.05

Rng = np.random.Generator


def normals(rng: Rng, n: int, count: int) -> pd.DataFrame:
    """Independent standard normal columns x1, x2 and so on."""
    return pd.DataFrame(rng.normal(size=(n, count)), columns=[f"x{k + 1}" for k in range(count)])


def average_effect(fit: Fit, measure: str = "difference") -> pd.Series:
    """The first stage's doubly robust estimate and limits."""
    return doubly_robust(fit.average_effects, measure).iloc[0]


def covers(interval: pd.Series | Mean | Gain, truth: float) -> float:
    """100 if an interval holds the truth, and otherwise 0."""
    return 100.0 * (interval.low <= truth <= interval.high)


def tailoring_helps(fit: Fit) -> float:
    """100 if that is the verdict, and otherwise 0."""
    return 100.0 * (fit.verdict.name == "tailoring_helps")


def global_test_rejects(fit: Fit) -> float:
    """100 if the first stage's test of all candidates is significant, and otherwise 0."""
    return 100.0 * (fit.heterogeneity["p"].iloc[0] < _TEST_LEVEL)
