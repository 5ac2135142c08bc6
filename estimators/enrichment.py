"""Extra columns for the treatment-free model, so that it can bend with continuous covariates."""

from typing import Literal

import numpy as np

from .cohort import Covariates
from .terms import Encoding
from .terms.splines import curvature_columns, is_continuous

Baseline = Literal["linear", "squares", "splines"]


def enrich(covariates: Covariates, encoding: Encoding, baseline: Baseline) -> Covariates:
    """A covariate that the plan already bends, by a power or a spline, is left as the plan has it."""
    if baseline == "linear":
        return covariates
    columns = encoding.columns
    bent = {name for c in columns if any(p.knots or p.expression[0] == "^" for p in c.parts) for name in c.sources}
    plain = [
        k
        for k, column in enumerate(columns)
        if len(column.parts) == 1 and not bent.intersection(column.sources) and is_continuous(covariates.values[:, k])
    ]
    values, names = covariates.values.take(plain, axis=1), tuple(covariates.names[k] for k in plain)
    if baseline == "squares":
        values -= values.mean(axis=0)  # or a square far from zero would be aliased with the covariate
        values *= values
        names = tuple(f"{name}^2" for name in names)
    else:
        values, names = curvature_columns(values, names)
    return Covariates(np.hstack([covariates.values, values]), covariates.names + names, len(names))
