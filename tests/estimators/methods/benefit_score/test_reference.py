"""Numbers computed outside this project; tests/reference/benefit-score/expected.json names each source."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import by_term, known_propensity, reference_cases, reference_data
from numpy.testing import assert_allclose
from resamples import losses_of_every_pairing

from blipflow.estimators import BenefitScore
from blipflow.estimators.numerics.families import BINOMIAL
from blipflow.estimators.numerics.kernel import Design, Glm
from blipflow.estimators.numerics.lasso_cv import cross_validated_lasso

CASES = {case["name"]: case for case in reference_cases("benefit-score")}
DATA = reference_data("benefit-score", CASES["cv"])
X = DATA[["age", "female", "bmi", "marker", "noise1", "noise2"]]
# Their name for a loss: ours, the outcome's type and column, and the augmentation.
LOSSES = {
    "squared": ("squared", "continuous", "y", "m_y"),
    "logistic": ("logistic", "binary", "y_bin", "m_bin"),
    "poisson": ("poisson", "count", "y_count", "m_count"),
    "cox": ("cox", "survival", "time", None),
    "owl": ("outcome_weighted", "continuous", "y", None),
    "owl_flip": ("flipped", "continuous", "y", "m_y"),
    "exponential": ("exponential", "count", "y_count", None),
    "hinge": ("hinge", "continuous", "y", None),
    "hinge_flip": ("flipped_hinge", "continuous", "y", "m_y"),
}


def given(column):
    return lambda x, y: DATA[column].to_numpy()


def check(ours, expected, name):
    """A coefficient's error counts times its covariate's SD."""
    scale = [X[term].std() if (term := key.rpartition(":")[2]) in X else 1 for key in expected]
    errors = [ours[key.replace("intercept", "(Intercept)")] - value for key, value in expected.items()]
    assert np.abs(np.multiply(errors, scale)).max() < CASES[name]["tolerance"]["abs"]


@pytest.mark.parametrize("name", [name for name in CASES if name.split("/")[0] in LOSSES])
def test_each_loss_matches_personalized(name):
    (kind, approach, *form), case, expected = name.split("/"), CASES[name], CASES[name]["expected"]
    loss, outcome, column, augmentation = LOSSES[kind]
    symbol, size = re.findall(r"(lambda|C) = (\d+\.\d+)", case["what"])[0]
    fit = BenefitScore(
        outcome=outcome,
        better="higher",
        loss=loss,
        approach=approach,
        variant="default" if "invariant" in name else "paper",
        alpha=0.5 if "enet" in name else 1,
        fixed_penalty=float(size) if symbol == "lambda" else 1 / float(size),
        augment=False,
        custom_augmentation=given(augmentation) if form == ["offset"] or "flip" in kind else None,
    ).fit(
        DATA[column], DATA.trt, X, propensity=DATA.ps, **({"event": DATA.event, "horizon": 24} if kind == "cox" else {})
    )
    # We report the contrast between the arms, which under weighting is twice their score.
    contrast = 2 if approach == "weighting" else 1
    check(by_term(fit, "estimate") / contrast, expected["coefficients"], name)
    if "score_first_3_rows" in expected:
        assert_allclose(fit.benefit(X[:3]) / contrast, expected["score_first_3_rows"], atol=1e-5)
    if "effect_difference_first_3_rows" in expected:
        assert_allclose(fit.patient_effects[:3], expected["effect_difference_first_3_rows"], atol=1e-5)


def test_the_subgroup_effects_match_personalized():
    expected = CASES["squared/weighting"]["expected"]["subgroups"]
    estimator = BenefitScore(outcome="continuous", better="higher", variant="paper", fixed_penalty=0.05, augment=False)
    settings = {"bootstrap": 0, "folds": 0, "split": False, "subgroups": "splits", "repeats": 2}
    fit = estimator.fit(DATA.y, DATA.trt, X, propensity=DATA.ps, inference=settings)
    followers, others = fit.enhanced.followers, fit.enhanced.others
    assert_allclose([[followers[0], others[1]], [others[0], followers[1]]], expected["weighted_mean_y"], atol=1e-5)
    effects = [expected[key] for key in ("effect_recommended_0", "effect_recommended_1", "overall")]
    assert_allclose(fit.enhanced.apparent, effects, atol=1e-5)
    assert fit.allocation.rows.to_numpy().reshape(2, 2).T.tolist() == expected["counts"]


@pytest.mark.parametrize("approach", ["weighting", "a_learning"])
def test_unpenalized_scores_and_their_sandwich(approach):
    name, contrast = f"unpenalized/{approach}", 2 if approach == "weighting" else 1
    estimator = BenefitScore(outcome="continuous", better="higher", approach=approach, variant="paper", penalty="none")
    y, settings = DATA.y - DATA.y.mean(), {"bootstrap": 0, "folds": 0, "sandwich": "hc0"}
    fit = estimator.fit(y, DATA.trt, X)
    check(by_term(fit, "estimate") / contrast, CASES[name]["expected"]["coefficients"], name)
    as_known = estimator.fit(
        y,
        DATA.trt,
        X,
        propensity=sm.Logit(DATA.trt, sm.add_constant(X)).fit(disp=0, tol=1e-12).predict(),
        inference=settings,
    )
    assert_allclose(as_known.coefficients.full_se / contrast, list(CASES[name]["expected"]["se"].values()), rtol=1e-5)


def test_cross_validation():
    expected = CASES["cv"]["expected"]
    residual, weights = (DATA.y - DATA.m_y).to_numpy(), 1 / np.where(DATA.trt, DATA.ps, 1 - DATA.ps)

    def fit(rows=slice(None), penalty=None, cluster=None):
        estimator = BenefitScore(
            outcome="continuous", better="higher", variant="paper", fixed_penalty=penalty, augment=False
        )
        return estimator.fit(residual[rows], DATA.trt[rows], X[rows], propensity=DATA.ps[rows], cluster=cluster)

    def held_out_loss(penalty, held):
        score = fit(~held, penalty).benefit(X[held]) / 2
        return weights[held] @ (residual[held] - (2 * DATA.trt[held] - 1) * score) ** 2 / weights.sum()

    check(by_term(fit(penalty=expected["lambda_min"]), "estimate") / 2, expected["coefficients"], "cv")
    on_their_folds = sum(held_out_loss(expected["lambda_min"], (DATA.fold == k).to_numpy()) for k in set(DATA.fold))
    assert on_their_folds == pytest.approx(min(expected["cv_error"]), abs=1e-5)

    path = fit(cluster=2 * DATA.fold + DATA.trt).path
    chosen = path[path.chosen].iloc[0]
    by_hand = losses_of_every_pairing(partial(held_out_loss, chosen["lambda"]), DATA.fold, DATA.trt)
    assert chosen.criterion == path.criterion.min()
    assert abs(by_hand - chosen.criterion).min() < 1e-6


def test_the_lasso_propensity_matches_glmnet():
    expected, z = CASES["propensity"]["expected"], np.c_[np.ones(len(X)), X - X.mean()]
    glm = Glm(BINOMIAL, Design.plain(z), DATA.trt.to_numpy(float), np.ones(len(X)))
    lambdas = np.geomspace(0.2, 0.001, 30)
    fit = cross_validated_lasso(glm, DATA.fold.to_numpy() - 1, lambdas)
    assert_allclose(fit.deviance, expected["cv_error"], atol=1e-5)
    assert_allclose(lambdas[fit.deviance.argmin()], expected["lambda_min"], atol=1e-5)
    coef = [fit.coef[0] - fit.coef[1:] @ X.mean(), *fit.coef[1:]]
    check(dict(zip(["(Intercept)", *X], coef, strict=True)), expected["coefficients"], "propensity")


@pytest.mark.parametrize(
    ("name", "loss", "penalty"), [("multi", "squared", 0.025), ("multi_owl", "outcome_weighted", 0.008)]
)
def test_three_arms(name, loss, penalty):
    estimator = BenefitScore(outcome="continuous", better="higher", variant="paper", loss=loss, fixed_penalty=penalty)
    known = np.where(DATA.arm.to_numpy() == np.c_[["A", "B", "C"]], DATA.ps_arm, (1 - DATA.ps_arm) / 2)
    fit = estimator.fit(DATA.y_arm, DATA.arm, X, reference="A", **known_propensity(known, DATA.arm))
    coef = fit.coefficients.estimate.to_numpy().reshape(2, -1)
    coef, blocks = (coef - coef.sum(axis=0) / 3, "BC") if name == "multi" else (coef, ["B-A", "C-A"])
    ours = pd.Series(coef.ravel(), [f"{block}:{term}" for block in blocks for term in ["(Intercept)", *X]])
    check(ours, CASES[name]["expected"]["coefficients"], name)


def test_restricted_means_match_the_survival_package():
    """Their cells are the arms within each half of the marker, weighted by inverse propensity."""
    expected = np.array(CASES["rmst"]["expected"]["restricted_mean"])
    weights, is_high = 1 / np.where(DATA.trt, DATA.ps, 1 - DATA.ps), DATA.marker > DATA.marker.median()
    estimator = BenefitScore(outcome="survival", better="higher")
    for half, (control, treated) in zip([~is_high, is_high], expected.T, strict=True):
        data = DATA[half]
        fit = estimator.fit(data.time, data.trt, event=data.event, horizon=24, weight=weights[half])
        assert fit.average_effects.estimate[0] == pytest.approx(treated - control, abs=1e-5)

    # The subgroup effects average pseudo-outcomes, which estimate the same means.
    groups = estimator.fit(
        DATA.time, DATA.trt, X, event=DATA.event, horizon=24, propensity=DATA.ps, subgroups=[is_high]
    )
    groups = groups.planned_subgroups
    assert (abs(groups.estimate - np.diff(expected, axis=0)[0]) < (groups.high - groups.estimate) / 2).all()
