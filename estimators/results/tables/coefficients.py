"""The rule's coefficients, and their path over the penalty."""

from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import column_sd
from ...core.labels import text
from ...data.cohort import StageData
from ...numerics.sandwich import critical_value
from ..results import Results
from .columns import table


def coefficient_table(results: Results) -> pd.DataFrame:
    parts = []
    critical = critical_value(results.inference.level, results.cohort.sampling.cluster)
    for index, stage in enumerate(results.stages):
        fit, sandwich = stage.fit, stage.sandwich
        full_se = np.sqrt(sandwich.full_covariance.diagonal())
        part = _terms(index, results.cohort.stages[index]) | {
            "selected": fit.refit.selected.ravel(),
            "estimate": fit.refit.coefficients.ravel(),
            "refit_se": np.sqrt(sandwich.refit_covariance.diagonal()),
            "full_estimate": sandwich.full,
            "full_se": full_se,
            "full_low": sandwich.full_centre - critical * full_se,
            "full_high": sandwich.full_centre + critical * full_se,
        }
        if fit.refit.blip.curve:  # a linear part alone would mislead
            part["estimate"] = np.where(part["selected"], np.nan, 0)
        elif fit.selection.index is not None:
            part["penalized"] = (
                results.design(index).layout.blip_coefficients(fit.path.coefs[fit.selection.index]).ravel()
            )
        if results.split and results.split.estimates:
            half, chosen = results.split.estimates[index], np.where(results.split.selected[index].ravel(), 1, np.nan)
            reach = critical_value(results.inference.level, results.split.clusters) * np.sqrt(
                half.full_covariance.diagonal()
            )
            bounds = {
                "split_estimate": half.full,
                "split_low": half.full_centre - reach,
                "split_high": half.full_centre + reach,
            }
            part |= {name: values * chosen for name, values in bounds.items()}
        if results.replicates and len(selected := results.replicates.selected[index]):
            part["selection_rate"] = selected.mean(axis=0).ravel()
        parts.append(part)
    return table("coefficients", parts)


def bootstrap_table(results: Results) -> pd.DataFrame:
    """Basic bootstrap intervals of the rule's coefficients."""
    replicates, parts = results.replicates, []
    for index, stage in enumerate(results.stages if replicates and len(replicates.coefs[0]) > 1 else ()):
        assert replicates is not None
        if not stage.fit.refit.exact:  # a shrunken estimate's bootstrap is not valid
            continue
        estimate, tail = stage.fit.refit.coefficients.ravel(), (1 - results.inference.level) / 2
        errors = replicates.coefs[index].reshape(-1, len(estimate)) - estimate
        # Smaller resamples vary more. Earlier stages keep that margin against near ties; the last needs none.
        if index == len(results.stages) - 1:
            errors *= np.sqrt(replicates.size / results.cohort.sampling.n_units)
        bounds = np.where(
            stage.fit.refit.selected.ravel(), estimate - np.quantile(errors, [1 - tail, tail], axis=0), np.nan
        )
        part = {"estimate": estimate, "low": bounds[0], "high": bounds[1], "resample_size": replicates.size}
        parts.append(_terms(index, results.cohort.stages[index]) | part)
    return table("bootstrap", parts)


def path_table(results: Results) -> pd.DataFrame:
    parts = []
    for index, stage in enumerate(results.stages):
        path, selection, decision = stage.fit.path, stage.fit.selection, results.design(index)
        if selection.index is None or selection.criterion is None:
            continue
        blips, size = decision.layout.blip_coefficients(path.coefs), len(path.lambdas)
        per_sd = np.concatenate([[np.nan], column_sd(decision.data.modifiers)])
        by_lambda = {
            "lambda": path.lambdas,
            "criterion": np.where(np.isfinite(selection.criterion), selection.criterion, np.nan),
            "chosen": np.arange(size) == selection.index,
        }
        parts.append(
            {name: np.tile(values, size) for name, values in _terms(index, decision.data).items()}
            | {name: values.repeat(blips[0].size) for name, values in by_lambda.items()}
            | {"estimate": blips.ravel(), "standardized": (blips * per_sd).ravel()}
        )
    return table("path", parts)


def _terms(index: int, stage: StageData) -> dict[str, Any]:
    terms, arms = ["Intercept", *stage.encoding.names], [text(arm) for arm in stage.arms[1:]]
    return {
        "stage": [index + 1] * len(terms) * len(arms),
        "arm": [arm for arm in arms for _ in terms],
        "term": terms * len(arms),
    }
