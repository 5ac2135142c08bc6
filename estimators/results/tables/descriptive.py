"""Who received and who is recommended what, and how alike the arms are."""

from typing import Any

import numpy as np
import pandas as pd

from ...columns.labels import text
from ...core.arrays import Ints, column_moments
from ...data.sampling import Sampling
from ..results import Results
from .columns import table
from .protection import protect_cells, protect_count, secret_terms

_LEAST_SD = 1e-9  # so that a term that is constant within the arms does not divide by zero


def allocation_table(results: Results) -> pd.DataFrame:
    """The count of rows by recommended arm and received arm."""
    parts = []
    for index, stage in enumerate(results.cohort.stages):
        arms = [text(arm) for arm in stage.arms]
        part = {
            "stage": index + 1,
            "recommended": np.repeat(arms, len(arms)),
            "received": arms * len(arms),
            "rows": results.allocation[index].ravel(),
        }
        parts.append(part)
    return protect_cells(table("allocation", parts), results)


def details_table(results: Results) -> pd.DataFrame:
    """The numbers of patients and visits, where rows are visits, and then the method's own figures."""
    of_visits = _visit_details(results)
    parts = []
    for number, stage in enumerate(results.stages, 1):
        details = of_visits | dict(stage.sandwich.details)
        parts += [{"stage": number, "name": name, "value": value} for name, value in details.items()]
    return table("details", parts)


def visits_per_patient(sampling: Sampling) -> Ints | None:
    """Each patient's number of visits; None if rows are not visits."""
    if sampling.visits is None:
        return None
    first_copy = sampling.each_imputation()[0]
    return np.unique(sampling.visits.patient[first_copy], return_counts=True)[1]


def _visit_details(results: Results) -> dict[str, float]:
    n_visits = visits_per_patient(results.cohort.sampling)
    if n_visits is None:
        return {}
    lower, median, upper = np.quantile(n_visits, [0.25, 0.5, 0.75])
    return {
        "patients": protect_count(len(n_visits), results),
        "patients with one visit": protect_count(int(np.sum(n_visits == 1)), results),
        "visits per patient, lower quartile": lower,
        "visits per patient, median": median,
        "visits per patient, upper quartile": upper,
    }


def balance_table(results: Results) -> pd.DataFrame:
    """Standardised mean differences from the reference arm, before and after inverse-propensity weighting.

    Overlap weights would balance every term of a logistic model exactly, and so show nothing.
    """
    parts = []
    for index in range(len(results.stages)):
        parts += _stage_balance(results, index)
    return table("balance", parts)


def _stage_balance(results: Results, index: int) -> list[dict[str, Any]]:
    """One part of the table for each arm after the reference."""
    design = results.design(index)
    basis = design.basis
    # The plan's own terms: not the intercept, which comes first, nor added squares and splines.
    columns = 1 + np.flatnonzero(basis.source < len(design.data.covariates.names))
    if not len(columns):
        return []
    to_population = results.to_population(index)
    arm_weights = design.received * design.weight  # (arms, rows)
    moments = [column_moments(basis.z, weights) for weights in arm_weights]
    means = [mean[columns] for mean, _ in moments]
    variances = [variance[columns] for _, variance in moments]
    weighted_means = [(weights @ basis.z / weights.sum())[columns] for weights in arm_weights * to_population]
    terms = [basis.names[column] for column in columns]
    is_secret = np.isin(terms, list(secret_terms(results, index)))  # a difference's digits would give the counts
    parts = []
    for arm in range(1, design.n_arms):
        pooled_sd = np.maximum(np.sqrt((variances[0] + variances[arm]) / 2), _LEAST_SD)
        pooled_sd[is_secret] = np.nan
        part = {
            "stage": index + 1,
            "arm": text(design.data.arms[arm]),
            "term": terms,
            "unweighted": (means[arm] - means[0]) / pooled_sd,
            "weighted": (weighted_means[arm] - weighted_means[0]) / pooled_sd,
        }
        parts.append(part)
    return parts
