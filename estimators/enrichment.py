"""Extra columns for the treatment-free model, so that it can bend with continuous covariates."""

from typing import Literal

import numpy as np

from .arrays import row_chunks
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
    values, names = covariates.values, tuple(covariates.names[k] for k in plain)
    if baseline == "splines":
        bends, names = curvature_columns(values.take(plain, axis=1), names)
        return Covariates(np.hstack([values, bends]), covariates.names + names, len(names))
    centre = values.mean(axis=0)[plain]  # a square far from zero would be aliased with the covariate
    enriched = np.empty((len(values), len(columns) + len(plain)))
    for rows in row_chunks(len(values)):
        enriched[rows] = np.hstack([values[rows], (values[rows, plain] - centre) ** 2])
    return Covariates(enriched, covariates.names + tuple(f"{name}^2" for name in names), len(names))
