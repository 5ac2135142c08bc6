"""The bootstrap."""

import numpy as np
import pytest
from helpers import SIMPLE_MODELS, VALUE_ONLY, by_term, simulate, warning_names
from numpy.testing import assert_allclose
from resamples import samples_fitted

from blipflow.estimators import (
    PDR,
    PDWOLS,
    ALearning,
    Inference,
    PenalizedG,
)


def test_the_bootstrap_of_subgroups_keeps_copies_of_a_patient_apart():
    rows, settings = np.arange(600), VALUE_ONLY | {"folds": 0, "subgroups": "bootstrap", "repeats": 3}
    fit = PenalizedG(better="higher", correlation="ar1").fit(
        *simulate("continuous"), id=rows // 3, time=rows % 3, inference=settings
    )
    assert list(fit.enhanced.repeats) == [3, 3, 3]


def test_selection_rates_are_those_of_whole_fits_to_resamples():
    y, a, x = simulate()
    # A resample keeps the whole sample's cut points and its choice of learners, which a fit of its own would not.
    estimator = PDR(outcome="count", better="lower", penalty="lasso", baseline="linear")
    selected = [
        estimator.fit(y[rows], a[rows], x.iloc[rows], **SIMPLE_MODELS).coefficients.selected
        for rows in samples_fitted(y, a, x, {"bootstrap": 20}, "count", "lower")
    ]
    rates = by_term(estimator.fit(y, a, x, inference={"bootstrap": 20, "folds": 0}, **SIMPLE_MODELS), "selection_rate")
    assert_allclose(rates, np.mean(selected, axis=0))
    assert rates.x1 == 1 > rates.x2 > 0


@pytest.mark.parametrize("estimator", [PDWOLS, ALearning])
def test_intervals_are_the_basic_ones_of_whole_fits_to_resamples(estimator):
    y, a, x = simulate("continuous", 120, p=2)
    x["rare"] = 1.0 * (np.arange(120) % 20 == 0)  # some resamples lose it within an arm
    plain = estimator(outcome="continuous", better="higher", penalty="none", baseline="linear")
    fit = plain.fit(y, a, x, inference={"bootstrap": 30, "folds": 0}, **SIMPLE_MODELS)
    estimates = [
        plain.fit(y[rows], a[rows], x.iloc[rows], **SIMPLE_MODELS).coefficients.estimate
        for rows in samples_fitted(y, a, x, {"bootstrap": 30})
    ]
    limits = 2 * fit.coefficients.estimate.to_numpy() - np.quantile(estimates, [0.975, 0.025], axis=0)
    assert_allclose(fit.bootstrap[["low", "high"]].T, limits, atol=1e-6)
    assert by_term(fit, "selection_rate").rare < 1


def test_large_data_get_fewer_replicates_unless_a_number_is_given():
    assert [Inference().replicates_for(cells) for cells in (5_000_000, 10_000_000, 10**9)] == [200, 100, 20]
    assert Inference(bootstrap=500).replicates_for(10**9) == 500


def test_resamples_that_cannot_be_fitted_are_reported():
    y, a, x = simulate(n=200)
    y[np.flatnonzero(a == 1)] = np.r_[1, np.zeros(a.sum() - 1)]
    fit = PDR(outcome="count", better="lower").fit(y, a, x, inference={"bootstrap": 20})
    assert warning_names(fit) >= {"bootstrap_failures", "value_unavailable"}
    assert fit.verdict.name == "not_assessed"
