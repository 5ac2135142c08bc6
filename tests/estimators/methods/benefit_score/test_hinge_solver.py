"""The interior-point solver of the hinge loss."""

import numpy as np
from helpers import simulate
from numpy.testing import assert_allclose
from sklearn.svm import SVC

from blipflow.estimators.methods.benefit_score.hinge_solver import fit_hinge


def test_the_hinge_solver_agrees_with_libsvm():
    y, a, x = simulate("continuous", 200)
    labels, costs = np.sign(y * (2 * a - 1)), abs(y)
    theirs = SVC(kernel="linear", tol=1e-9).fit(x, labels, sample_weight=costs)
    ours = fit_hinge(np.c_[np.ones(200), x], labels, costs, np.r_[0.0, np.ones(4)])
    assert_allclose(ours, np.r_[theirs.intercept_, theirs.coef_[0]], atol=1e-4)
