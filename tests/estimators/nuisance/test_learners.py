"""Every nuisance model goes through one protocol, and the user's own learner is the one that is used."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import results_of, simulate
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression

from blipflow.estimators import PDR, PDWOLS, PlanError
from blipflow.estimators.data.resampling import FoldMaker
from blipflow.estimators.nuisance.learners import GlmLearner, Regression, flexible_learner
from blipflow.estimators.nuisance.logistic import LogisticLearner
from blipflow.estimators.nuisance.propensity import TreatmentModel
from blipflow.estimators.numerics.families import BINOMIAL
from blipflow.estimators.numerics.kernel import Design, Glm

Y, A, X = simulate("continuous")
LEARNERS = [LogisticLearner(), GlmLearner(wide=False), GlmLearner(wide=True)]
LEARNERS += map(flexible_learner, ["lasso", "splines", "boosting", LogisticRegression()])


@pytest.mark.parametrize("learner", LEARNERS, ids=repr)
def test_a_learner_recovers_the_logit_in_and_out_of_sample(learner):
    design = Design.plain(np.c_[np.ones(len(A)), X])
    regression = Regression(
        Glm(BINOMIAL, design, A.astype(float), np.ones(len(A))), np.r_[0, 2, 2, 2, 2], np.arange(600) % 3
    )
    fitted, held_out = learner.fit(regression)(design), learner.cross_predict(regression)
    for logits in (fitted, held_out):
        assert np.corrcoef(logits, X.x1 - X.x2)[0, 1] > 0.75
    assert not np.allclose(fitted, held_out)


def test_a_constant_propensity_trims_nobody():
    assert PDWOLS(better="higher").fit(Y, A, X, trim=0.2, propensity_learner=DummyClassifier()).n_rows == 600


def test_trimming_goes_by_the_users_learner_as_cross_fitted():
    estimator, learner = PDWOLS(better="higher"), LogisticRegression(C=np.inf, tol=1e-10)
    folds = FoldMaker(results_of(estimator.fit(Y, A, X)).cohort, 1)("propensity")
    z, propensity = sm.add_constant(X.to_numpy()), np.empty(600)
    for fold in range(5):
        propensity[folds == fold] = sm.Logit(A[folds != fold], z[folds != fold]).fit(disp=0).predict(z[folds == fold])
    kept = np.minimum(propensity, 1 - propensity) >= 0.25
    trimmed = estimator.fit(Y, A, X, trim=0.25, propensity_learner=learner)
    by_hand = estimator.fit(Y[kept], A[kept], X[kept], propensity_learner=learner)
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


@pytest.mark.parametrize(
    ("outcome", "models"),
    [
        ("count", ["propensity model"]),
        ("binary", ["propensity model", "treatment model among those without the event"]),
    ],
)
def test_the_propensity_is_fitted_once(outcome, models, monkeypatch):
    fitted, real = [], TreatmentModel.fit
    monkeypatch.setattr(TreatmentModel, "fit", lambda model: fitted.append(model.title) or real(model))
    PDR(outcome=outcome, better="higher").fit(*simulate(outcome))
    assert fitted == models
