"""Intervals and tests after selection."""

import numpy as np
import pandas as pd
import pytest
from helpers import by_term, results_of, simulate
from numpy.testing import assert_allclose
from scipy.stats import chi2

from blipflow.estimators import (
    PDR,
    PDWOLS,
)
from blipflow.estimators.data.resampling import FoldMaker

FOLDS = {"bootstrap": 0, "folds": 5}


def test_split_intervals_are_the_other_halfs_full_model():
    y, a, x = simulate("continuous")
    estimator = PDWOLS(better="higher")
    fit = estimator.fit(y, a, x, inference={"bootstrap": 0, "folds": 0})
    first = FoldMaker(results_of(fit).cohort, 1)("split", 2) == 0
    chosen, other = (estimator.fit(y[rows], a[rows], x[rows]).coefficients for rows in (first, ~first))
    assert_allclose(fit.coefficients.split_low, other.full_low.where(chosen.selected))
    assert 0 < fit.coefficients.split_low.isna().sum() < 5


def test_the_global_test_of_one_candidate_is_its_wald_test_or_a_score_test_near_it():
    y, a, x = simulate("continuous", slope=-0.2)
    by_scores, fit = (
        PDWOLS(better="higher").fit(y, a, x[["x1"]], x, inference={"bootstrap": 0, "folds": 0, "sandwich": sandwich})
        for sandwich in ("auto", "hc3")
    )
    assert_allclose(by_scores.heterogeneity.statistic, fit.heterogeneity.statistic, rtol=0.1)
    assert_allclose(
        fit.heterogeneity.p, chi2.sf((by_term(fit, "full_estimate").x1 / by_term(fit, "full_se").x1) ** 2, 1)
    )


@pytest.mark.slow
def test_binary_intervals_are_centred_nearer_the_truth_than_the_estimate():
    estimator = PDR(outcome="binary", better="higher", penalty="none", baseline="linear")
    table = pd.DataFrame(estimator.fit(*simulate("binary", 400, s, -2, p=10)).coefficients.iloc[1] for s in range(150))
    assert abs((table.full_low + table.full_high).mean() / 2 + 2) < 0.08 < 0.2 < abs(table.full_estimate.mean() + 2)


def test_copies_of_a_patient_add_no_information_when_clustered():
    y, a, x = simulate()
    rows, settings = np.arange(len(y)).repeat(4), FOLDS | {"sandwich": "hc0"}
    estimator = PDR(outcome="count", better="lower", penalty="none")
    once = estimator.fit(y, a, x, inference=settings)
    copied = estimator.fit(y[rows], a[rows], x.iloc[rows], cluster=rows, inference=settings)
    assert_allclose(copied.coefficients.full_se, once.coefficients.full_se, rtol=1e-6)
    assert_allclose(copied.value.se, once.value.se, rtol=0.1)
