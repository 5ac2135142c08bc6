"""The bootstrap's shortcut for least squares, which reweights one design by each resample's counts."""

import numpy as np
import pytest
from helpers import results_of, simulate
from numpy.testing import assert_allclose

from blipflow.estimators import PDWOLS, ALearning
from blipflow.estimators.data.resampling import Resampler, step_rng
from blipflow.estimators.methods.fitting import fit_sample
from blipflow.estimators.nuisance.censoring import weighted_sample


@pytest.mark.parametrize("estimator", [PDWOLS, ALearning])
def test_a_bootstrap_by_row_counts_equals_one_by_copied_rows(estimator):
    y, a, x = simulate("continuous", 120, p=2)
    x["rare"] = np.arange(120) % 20 == 0  # some resamples lose it within an arm
    plain = estimator(outcome="continuous", better="higher", penalty="none")
    results = results_of(plain.fit(y, a, x, inference={"bootstrap": 30, "folds": 0}))

    by_copied_rows = []
    for number in range(30):
        resample = Resampler(results.cohort).resample(step_rng(1, "bootstrap", number))
        (stage_fit,) = fit_sample(results.method, weighted_sample(resample), 1)
        by_copied_rows.append(stage_fit.blip.coef)
    assert_allclose(results.replicates.coefs[0], by_copied_rows, atol=1e-6)
    assert not results.replicates.selected[0].all()
