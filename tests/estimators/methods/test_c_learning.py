"""C-learning, against scikit-learn and brute force."""

import numpy as np
import pytest
from helpers import aipw_scores, simulate
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from blipflow.estimators import CLearning, PlanError


def fit_with_contrasts(**options):
    """A fit with simple models, each patient's doubly robust contrast by hand, and the covariates."""
    y, a, x = simulate("continuous")
    fit = CLearning(better="higher", baseline="linear", **options).fit(y, a, x, propensity=0.55)
    control, treated = aipw_scores(y, a, x, [0.45, 0.55])
    return fit, treated - control, x


def test_with_every_modifier_it_is_a_weighted_logistic_regression():
    fit, contrast, x = fit_with_contrasts(penalty="none")
    theirs = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(x, contrast > 0, np.abs(contrast))
    assert_allclose(fit.coefficients.estimate, [*theirs.intercept_, *theirs.coef_[0]], rtol=1e-5)


def test_as_published_no_threshold_has_less_weighted_error():
    fit, contrast, x = fit_with_contrasts(variant="paper")
    assert fit.selected == ["x1"]
    assert contrast @ fit.recommend(x) == pytest.approx(max(contrast @ (x.x1 < cut) for cut in x.x1))


@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.parametrize("penalty", ["forward", "lasso"])
def test_it_selects_the_modifier(penalty, better):
    y, a, x = simulate("count", 1500)
    fit = CLearning(outcome="count", better=better, penalty=penalty).fit(y, a, x)
    assert fit.selected == ["x1"] if penalty == "forward" else "x1" in fit.selected
    assert ((fit.recommend(x) == 1) == ((x.x1 < 0.3) == (better == "higher"))).mean() > 0.9
    assert fit.path.empty == (penalty == "forward")


def test_three_arms_are_refused():
    y, _, x = simulate("continuous")
    with pytest.raises(PlanError, match="C-learning compares two arms"):
        CLearning(better="higher").fit(y, np.arange(600) % 3, x)


@pytest.mark.parametrize(("limit", "share"), [({"cost": 3}, 0.5), ({"capacity": 0.3}, 0.3)])
def test_a_cost_or_a_capacity_tailors_where_everybody_benefits(limit, share):
    _, a, x = simulate("continuous")
    y = np.random.default_rng(1).normal(-a * (3 + 0.3 * x.x1), 0.2)
    treated = CLearning(better="lower", **limit).fit(y, a, x).recommend(x) == 1
    assert treated.mean() == pytest.approx(share, abs=0.05)
    assert x.x1[treated].min() > x.x1.quantile(1 - share) - 0.3
