"""The bootstrap."""

import numpy as np
from helpers import SIMPLE_MODELS, by_term, cohort_of, simulate, warning_names
from numpy.testing import assert_allclose

from blipflow.estimators import (
    PDR,
    PenalizedG,
)
from blipflow.estimators.data.resampling import Resampler, step_rng

VALUE_ONLY = {"bootstrap": 0, "split": False, "subgroups": "none"}


def test_the_bootstrap_of_subgroups_keeps_copies_of_a_patient_apart():
    rows, settings = np.arange(600), VALUE_ONLY | {"folds": 0, "subgroups": "bootstrap", "repeats": 3}
    fit = PenalizedG(better="higher", correlation="ar1").fit(
        *simulate("continuous"), id=rows // 3, time=rows % 3, inference=settings
    )
    assert list(fit.enhanced.repeats) == [3, 3, 3]


def test_selection_rates_are_those_of_whole_fits_to_resamples():
    y, a, x = simulate()
    # A resample keeps the whole sample's cut points and its choice of learners, which a fit of its own would not.
    estimator, resampler, selected = (
        PDR(outcome="count", better="lower", penalty="lasso", baseline="linear"),
        Resampler(cohort_of(y, a, x)),
        [],
    )
    for number in range(20):
        sample = resampler.resample(step_rng(1, "bootstrap", number))
        fit = estimator.fit(sample.outcome.y, sample.stages[0].arm, sample.stages[0].modifiers, **SIMPLE_MODELS)
        selected.append(fit.coefficients.selected)
    rates = by_term(estimator.fit(y, a, x, inference={"bootstrap": 20, "folds": 0}, **SIMPLE_MODELS), "selection_rate")
    assert_allclose(rates, np.mean(selected, axis=0))
    assert rates.x1 == 1 > rates.x2 > 0


def test_resamples_that_cannot_be_fitted_are_reported():
    y, a, x = simulate(n=200)
    y[np.flatnonzero(a == 1)] = np.r_[1, np.zeros(a.sum() - 1)]
    fit = PDR(outcome="count", better="lower").fit(y, a, x, inference={"bootstrap": 20})
    assert warning_names(fit) >= {"bootstrap_failures", "value_unavailable"}
    assert fit.verdict.name == "not_assessed"
