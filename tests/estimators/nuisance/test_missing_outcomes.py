"""Weights for missing outcomes."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from blipflow.estimators import (
    PDWOLS,
    Stage,
)
from blipflow.estimators.simulations import study_cells
from blipflow.estimators.simulations.study import run_cell

VALUE_ONLY = {"bootstrap": 0, "split": False, "subgroups": "none"}


@pytest.mark.slow
@pytest.mark.parametrize("cell", [0, 2, 4, 6], ids=["count", "binary", "pdwols", "penalized_g"])
def test_weighting_removes_the_bias_of_complete_cases(cell):
    dropped, weighted = (run_cell(study_cells("missing")[k], range(12)).mean() for k in (cell, cell + 1))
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
