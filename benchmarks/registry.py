"""A simulated registry of any size."""

import numpy as np
import pandas as pd
from scipy.special import expit


def simulate(rows: int, covariates: int = 50, outcome: str = "count") -> pd.DataFrame:
    """Columns x1, x2, ..., the arm `a` and the outcome `y`. The effect varies with x1 and x3."""
    rng = np.random.default_rng(1)
    x = {f"x{k + 1}": rng.normal(size=rows) for k in range(covariates)}
    a = rng.binomial(1, expit(0.5 * x["x1"] - 0.5 * x["x2"]))
    eta = 0.3 * x["x1"] + 0.3 * x["x2"] + a * (0.2 - 0.5 * x["x1"] + 0.3 * x["x3"])
    draw = {"count": lambda: rng.poisson(np.exp(eta)), "binary": lambda: rng.binomial(1, expit(eta))}
    return pd.DataFrame(x | {"a": a, "y": draw.get(outcome, lambda: rng.normal(eta))()}, copy=False)
