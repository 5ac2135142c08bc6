"""Table 1: the patients of each arm, as observed and after weighting."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ...columns.labels import text
from ...core.arrays import Floats
from ..results import Results
from .columns import table
from .protection import secret_columns, secret_stages


def characteristics_table(results: Results) -> pd.DataFrame:
    """A number's mean and standard deviation, and a level's count and share, in the data's own columns."""
    lines = table("characteristics", (part for index in range(len(results.stages)) for part in _stage(results, index)))
    secret = [secret_columns(results, index) for index in range(len(results.stages))]
    keys = zip(lines["stage"], lines["column"], strict=True)
    hidden = pd.Series([column in secret[stage - 1] for stage, column in keys], dtype=bool)
    hidden |= lines["stage"].isin(secret_stages(results)) & lines["level"].notna()
    lines.loc[hidden, ["rows", "mean", "sd", "weighted_mean", "weighted_sd"]] = np.nan
    return lines


def _stage(results: Results, index: int) -> Iterator[dict[str, Any]]:
    design = results.design(index)
    stage, encoding = design.data, design.data.sources.encoding
    observed = design.received * design.cohort.sampling.weights
    to_population = results.to_population(index)
    weighted = design.received * design.weight * to_population
    observed, weighted = (weights / weights.sum(axis=1, keepdims=True) for weights in (observed, weighted))

    for name in stage.sources.held:
        values = stage.sources.values(name, stage.covariates)
        line = {"stage": index + 1, "column": name, "arm": [text(arm) for arm in stage.arms]}
        levels = ("0", "1") if name in encoding.flags else encoding.levels.get(name)
        if levels is None:
            yield line | _moments(values, observed, "") | _moments(values, weighted, "weighted_")
        for position, level in enumerate(levels or ()):
            has = 1.0 * (values == position)
            rows = (design.received @ has / design.sampling.n_imputations).round()
            yield line | {"level": level, "rows": rows, "mean": observed @ has, "weighted_mean": weighted @ has}


def _moments(values: Floats, shares: Floats, prefix: str) -> dict[str, Floats]:
    centred = values - values.mean()
    mean = shares @ centred
    return {f"{prefix}mean": values.mean() + mean, f"{prefix}sd": np.sqrt(np.maximum(shares @ centred**2 - mean**2, 0))}
