"""Fits survive pickling."""

import pickle

import numpy as np
import pytest

from blipflow.estimators import PDWOLS

RNG = np.random.default_rng(4)
X = RNG.gamma(3, size=(9000, 3))
Z = np.c_[np.ones(len(X)), (X - X.mean(axis=0)) / X.std(axis=0)]
Y = 50 + Z[:, 1] + RNG.normal(size=len(X))


@pytest.mark.parametrize("baseline", ["squares", "splines"])
def test_a_fit_with_a_nonlinear_baseline_can_be_pickled(baseline):
    fit = PDWOLS(better="lower", baseline=baseline).fit(Y[:300], np.arange(300) % 2, X[:300])
    assert pickle.loads(pickle.dumps(fit)).coefficients.equals(fit.coefficients)
