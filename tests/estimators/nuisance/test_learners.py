"""Every learner of the propensity removes confounding, and the user's own learner is the one that is used."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import simulate
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from blipflow.estimators import PDWOLS, BenefitScore, PlanError

Y, A, X = simulate("continuous")


class Remembering(ClassifierMixin, BaseEstimator):
    """A learner that gives its training rows one half, and any other row the logistic function of its first column."""

    def fit(self, covariates, arm):
        self.classes_, self.seen_ = np.unique(arm), covariates[:, 0]
        return self

    def predict_proba(self, covariates):
        treated = np.where(np.isin(covariates[:, 0], self.seen_), 0.5, expit(covariates[:, 0]))
        return np.column_stack([1 - treated, treated])


@pytest.mark.parametrize("learner", ["logistic", "lasso", "splines", "boosting", LogisticRegression()], ids=repr)
def test_a_learner_balances_the_confounders(learner):
    balance = PDWOLS(better="higher").fit(Y, A, X, propensity_learner=learner).balance[:2]
    assert (balance.weighted.abs() < balance.unweighted.abs() / 2).all()


def test_a_constant_propensity_trims_nobody():
    assert PDWOLS(better="higher").fit(Y, A, X, trim=0.2, propensity_learner=DummyClassifier()).n_rows == 600


def test_trimming_goes_by_the_users_learner_as_cross_fitted():
    estimator, propensity = PDWOLS(better="higher"), expit((X.x1 - X.x1.mean()) / X.x1.std(ddof=0))
    kept = propensity.between(0.25, 0.75).to_numpy()
    trimmed = estimator.fit(Y, A, X, trim=0.25, propensity_learner=Remembering())
    by_hand = estimator.fit(Y[kept], A[kept], X[kept], propensity_learner=Remembering())
    assert trimmed.n_rows == kept.sum() < 600
    assert trimmed.coefficients.equals(by_hand.coefficients)


@pytest.mark.parametrize("clip", [0.1, 0.2, 0.25])
def test_clipping_has_no_bearing_on_who_is_trimmed(clip):
    propensity = sm.Logit(A, sm.add_constant(X)).fit(disp=0).predict()
    n_kept = (np.minimum(propensity, 1 - propensity) >= 0.2).sum()
    assert PDWOLS(better="higher").fit(Y, A, X, trim=0.2, clip=clip).n_rows == n_kept < 600


def test_a_learner_beside_a_known_propensity_is_refused():
    with pytest.raises(PlanError, match="only one"):
        PDWOLS(better="higher").fit(Y, A, X, propensity=0.5, propensity_learner=DummyClassifier())


def test_a_random_forest_is_the_propensity_of_a_benefit_score():
    """Those in a middle band are seldom treated and do far better, which hides the effect from a constant model."""
    rng = np.random.default_rng(0)
    x = {"distance": rng.integers(-1, 2, 600) + rng.uniform(-0.1, 0.1, 600)}
    is_middle = abs(x["distance"]) < 0.5
    a = rng.binomial(1, np.where(is_middle, 0.1, 0.5))
    y = rng.normal(3 * is_middle + 0.3 * a)
    forest = RandomForestClassifier(10, max_depth=3, min_samples_leaf=50, random_state=0)
    estimator = BenefitScore(outcome="continuous", better="higher", penalty="none", augment=False)

    def error_in_se(learner):
        intercept = estimator.fit(y, a, confounders=x, propensity_learner=learner).coefficients.iloc[0]
        return abs(intercept.full_estimate - 0.3) / intercept.full_se

    assert error_in_se(forest) < 3 < error_in_se(DummyClassifier())
    for learner in forest, "splines":
        n_kept = estimator.fit(y, a, confounders=x, propensity_learner=learner, trim=0.25).n_rows
        assert 600 - n_kept == pytest.approx(is_middle.sum(), rel=0.1)
    assert not hasattr(forest, "estimators_"), "the user's own object was fitted"
