"""The rule's coefficients, their intervals, and their path over the penalty."""

from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints, column_sd
from ...core.labels import text
from ...inference.bootstrap import Replicates
from ...inference.sample_splitting import Split
from ...inference.standard_errors import Sandwich
from ...numerics.sandwich import critical_value
from ..results import Results
from .columns import INTERCEPT, table


def coefficient_table(results: Results) -> pd.DataFrame:
    """The blip coefficients of the rule, of the model with every candidate, and of the split sample."""
    level = results.inference.level
    parts = []
    for index, stage in enumerate(results.stages):
        sandwich = stage.sandwich
        low, high = _wald_interval(sandwich, level, results.cohort.sampling.cluster)
        part = _term_columns(results, index) | _rule_columns(results, index)
        part |= {
            "refit_se": np.sqrt(sandwich.refit_covariance.diagonal()),
            "full_estimate": sandwich.full,
            "full_se": np.sqrt(sandwich.full_covariance.diagonal()),
            "full_low": low,
            "full_high": high,
        }
        if results.split and results.split.estimates:
            part |= _split_columns(results.split, index, level)
        if results.replicates and len(results.replicates.selected[index]):
            part["selection_rate"] = results.replicates.selected[index].mean(axis=0).ravel()
        parts.append(part)
    return table("coefficients", parts)


def _rule_columns(results: Results, index: int) -> dict[str, Any]:
    """What the rule selected, its coefficients, and those at the chosen penalty."""
    fit = results.stages[index].fit
    selected = fit.refit.selected.ravel()
    if fit.refit.blip.curve is not None:  # its linear part, if it has one, would mislead alone
        return {"selected": selected, "estimate": np.where(selected, np.nan, 0)}
    columns = {"selected": selected, "estimate": fit.refit.coefficients.ravel()}
    if fit.selection.index is not None:
        penalized = fit.path.coefs[fit.selection.index]
        columns["penalized"] = results.design(index).layout.blip_coefficients(penalized).ravel()
    return columns


def _split_columns(split: Split, index: int, level: float) -> dict[str, Floats]:
    """The second half's estimates and intervals, for the terms that the first half selected."""
    sandwich = split.estimates[index]
    selected = split.selected[index].ravel()
    low, high = _wald_interval(sandwich, level, split.clusters)
    columns = {"split_estimate": sandwich.full, "split_low": low, "split_high": high}
    return {name: np.where(selected, values, np.nan) for name, values in columns.items()}


def _wald_interval(sandwich: Sandwich, level: float, clusters: Ints | None) -> tuple[Floats, Floats]:
    """The lower and upper limits of the coefficients of the model with every candidate."""
    half_width = critical_value(level, clusters) * np.sqrt(sandwich.full_covariance.diagonal())
    return sandwich.full_centre - half_width, sandwich.full_centre + half_width


def bootstrap_table(results: Results) -> pd.DataFrame:
    """Basic bootstrap intervals of the rule's coefficients."""
    replicates = results.replicates
    if replicates is None or len(replicates.coefs[0]) < 2:
        return table("bootstrap", [])
    parts = []
    for index, stage in enumerate(results.stages):
        if stage.fit.refit.exact:  # a shrunken estimate's bootstrap is not valid
            parts.append(_term_columns(results, index) | _bootstrap_columns(results, replicates, index))
    return table("bootstrap", parts)


def _bootstrap_columns(results: Results, replicates: Replicates, index: int) -> dict[str, Any]:
    refit = results.stages[index].fit.refit
    estimate = refit.coefficients.ravel()
    errors = replicates.coefs[index].reshape(-1, len(estimate)) - estimate
    # Smaller resamples vary more. Earlier stages keep that margin against near ties; the last needs none.
    if index == len(results.stages) - 1:
        errors *= np.sqrt(replicates.size / results.cohort.sampling.n_units)
    tail = (1 - results.inference.level) / 2
    limits = estimate - np.quantile(errors, [1 - tail, tail], axis=0)
    low, high = np.where(refit.selected.ravel(), limits, np.nan)
    return {"estimate": estimate, "low": low, "high": high, "resample_size": replicates.size}


def path_table(results: Results) -> pd.DataFrame:
    """The blip coefficients at each penalty, per unit and per standard deviation of their term."""
    parts = []
    for index, stage in enumerate(results.stages):
        path = stage.fit.path
        selection = stage.fit.selection
        if selection.index is None or selection.criterion is None:
            continue
        design = results.design(index)
        blips = design.layout.blip_coefficients(path.coefs)  # (lambdas, arms - 1, 1 + modifiers)
        term_sd = np.concatenate([[np.nan], column_sd(design.data.modifiers)])
        n_lambdas = len(path.lambdas)
        by_lambda = {
            "lambda": path.lambdas,
            "criterion": np.where(np.isfinite(selection.criterion), selection.criterion, np.nan),
            "chosen": np.arange(n_lambdas) == selection.index,
        }
        part = {name: np.tile(values, n_lambdas) for name, values in _term_columns(results, index).items()}
        part |= {name: values.repeat(blips[0].size) for name, values in by_lambda.items()}
        part |= {"estimate": blips.ravel(), "standardized": (blips * term_sd).ravel()}
        parts.append(part)
    return table("path", parts)


def _term_columns(results: Results, index: int) -> dict[str, Any]:
    """The `stage`, `arm` and `term` of each of a stage's blip coefficients."""
    stage = results.cohort.stages[index]
    terms = [INTERCEPT, *stage.encoding.names]
    arms = [text(arm) for arm in stage.arms[1:]]
    return {
        "stage": [index + 1] * len(terms) * len(arms),
        "arm": [arm for arm in arms for _ in terms],
        "term": terms * len(arms),
    }
