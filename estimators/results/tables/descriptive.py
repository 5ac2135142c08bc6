"""Who received and who is recommended what, and how alike the arms are."""

import numpy as np
import pandas as pd

from ...core.arrays import column_moments
from ...core.labels import text
from ...nuisance.propensity import LEAST_PROPENSITY
from ..results import Results
from .columns import table


def allocation_table(results: Results) -> pd.DataFrame:
    parts = []
    for number, (stage, counts) in enumerate(zip(results.cohort.stages, results.allocation, strict=True), 1):
        arms = [text(arm) for arm in stage.arms]
        cells = {"recommended": np.repeat(arms, len(arms)), "received": arms * len(arms), "rows": counts.ravel()}
        parts.append({"stage": number} | cells)
    return table("allocation", parts)


def details_table(results: Results) -> pd.DataFrame:
    parts = []
    for number, stage in enumerate(results.stages, 1):
        details = dict(stage.sandwich.details)
        if (visits := results.cohort.sampling.visits) is not None:
            sizes = np.unique(visits.patient[results.cohort.sampling.each_imputation()[0]], return_counts=True)[1]
            quartiles = zip(
                ("lower quartile", "median", "upper quartile"), np.quantile(sizes, [0.25, 0.5, 0.75]), strict=True
            )
            counts = {"patients": len(sizes), "patients with one visit": np.sum(sizes == 1)}
            details = counts | {f"visits per patient, {name}": value for name, value in quartiles} | details
        parts += [{"stage": number, "name": name, "value": value} for name, value in details.items()]
    return table("details", parts)


def balance_table(results: Results) -> pd.DataFrame:
    """Standardised mean differences from the reference arm, before and after inverse-propensity weighting.

    Overlap weights would balance every term of a logistic model exactly, and so show nothing.
    """
    parts = []
    for index, stage_results in enumerate(results.stages):
        decision = results.design(index)
        own = np.flatnonzero(decision.basis.source < len(decision.data.covariates.names)) + 1
        if not len(own):
            continue
        z, propensities = decision.basis.z, np.maximum(stage_results.overlap.propensity, LEAST_PROPENSITY)
        members = decision.received * decision.weight
        plain, variance = np.array([column_moments(z, weights) for weights in members]).swapaxes(0, 1)[:, :, own]
        weighted = np.array([weights @ z / weights.sum() for weights in members / propensities])[:, own]
        for arm in range(1, decision.n_arms):
            pooled = np.maximum(np.sqrt((variance[0] + variance[arm]) / 2), 1e-9)
            parts.append({
                "stage": index + 1,
                "arm": text(decision.data.arms[arm]),
                "term": [decision.basis.names[k] for k in own],
                "unweighted": (plain[arm] - plain[0]) / pooled,
                "weighted": (weighted[arm] - weighted[0]) / pooled,
            })  # fmt: skip
    return table("balance", parts)
