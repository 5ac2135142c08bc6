"""Weights for missing outcomes."""

import numpy as np
import pandas as pd
import pytest
from helpers import VALUE_ONLY
from scipy.special import expit

from blipflow.estimators import (
    PDWOLS,
    Stage,
)
from blipflow.estimators.simulations import study_cells
from blipflow.estimators.simulations.study import run_cell


@pytest.mark.slow
@pytest.mark.parametrize("cell", [0, 2, 4, 6], ids=["count", "binary", "pdwols", "penalized_g"])
def test_weighting_removes_the_bias_of_complete_cases(cell):
    dropped, weighted = (run_cell(study_cells("missing")[k], range(2)).mean() for k in (cell, cell + 1))
    figure = "bias of the value of treating all"
    assert abs(weighted[figure]) < abs(dropped[figure]) / 2


@pytest.mark.slow
def test_missing_outcomes_over_two_stages():
    rng, n = np.random.default_rng(0), 40_000
    x, (first, second), reached = rng.normal(size=n), rng.binomial(1, 0.5, (2, n)), rng.random(n) < 0.7
    z = x + first + rng.normal(size=n)
    y = np.where(rng.random(n) < expit(1.5 - reached * z), z + reached * second + rng.normal(size=n), np.nan)
    stages = [
        Stage(first, confounders=pd.DataFrame({"x": x})),
        Stage(second, confounders=pd.DataFrame({"z": z}), reached=reached),
    ]
    weighted, dropped = (
        PDWOLS(better="higher").fit_stages(
            y, stages, missing={"outcome": how, "unreached": "finished"}, inference=VALUE_ONLY
        )
        for how in ("weight", "drop")
    )
    assert abs(weighted.coefficients.estimate[0] - 1) < 0.06 < abs(dropped.coefficients.estimate[0] - 1)
    assert abs(weighted.value.estimate[0] - 1.7) < 0.06


@pytest.mark.parametrize("design", ["bent missing outcomes", "bent dropout between stages"])
def test_leaving_at_both_extremes_is_weighted_for(design):
    (cell,) = (cell for cell in study_cells("incomplete") if cell.design == design)
    figures = run_cell(cell, range(1)).mean()
    assert abs(figures["bias of the rule's effect"]) < 0.07
    assert abs(figures["bias of the average effect"]) < 0.08
    assert figures["worse arm %"] < 5


def test_resamples_and_folds_use_the_stack_but_a_method_as_published_does_not():
    rng, n = np.random.default_rng(0), 4000
    x, w, a = rng.normal(size=(n, 1)), rng.normal(size=n), rng.integers(2, size=n)
    y = a * np.where(abs(w) > 1, -3, 0.6) + rng.normal(size=n)
    y[rng.random(n) > np.where(abs(w) > 1, 0.15, 0.95)] = np.nan
    options = {"missing": {"outcome": "weight"}, "inference": {"bootstrap": 10, "split": False}}
    fit = PDWOLS(better="higher").fit(y, a, x, {"w": w}, **options)
    assert fit.nuisance_models.set_index("model").chosen["chance of an outcome"] == "stack"
    assert fit.bootstrap[["low", "high"]].iloc[0].mean() == pytest.approx(-0.54, abs=0.25)
    value = fit.value.set_index("policy").estimate
    assert value["rule"] == pytest.approx(value["always 0"], abs=0.03)
    assert PDWOLS(better="higher", variant="paper").fit(y, a, x, {"w": w}, **options).coefficients.estimate[0] > 0
