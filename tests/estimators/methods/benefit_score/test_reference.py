"""Numbers computed outside this project; tests/reference/benefit-score/expected.json names each source."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import by_term, reference_cases, reference_data, results_of, steps_of
from numpy.testing import assert_allclose

from blipflow.estimators import BenefitScore
from blipflow.estimators.inference.subgroups import means_by_adherence
from blipflow.estimators.methods.fitting import fit_sample
from blipflow.estimators.nuisance.censoring import weighted_sample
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
    if groups := expected.get("subgroups"):
        means = means_by_adherence(
            results_of(fit).cohort, np.where(DATA.trt, DATA.ps, 1 - DATA.ps), fit.recommend(X).to_numpy()
        )
        assert_allclose([[means[0, 0], means[1, 1]], [means[1, 0], means[0, 1]]], groups["weighted_mean_y"], atol=1e-5)
        assert_allclose(
            means[0] - means[1],
            [groups[k] for k in ("effect_recommended_0", "effect_recommended_1", "overall")],
            atol=1e-5,
        )
        assert fit.allocation.rows.to_numpy().reshape(2, 2).T.tolist() == groups["counts"]


@pytest.mark.parametrize("approach", ["weighting", "a_learning"])
def test_unpenalized_scores_and_their_sandwich(approach):
    name, contrast = f"unpenalized/{approach}", 2 if approach == "weighting" else 1
    estimator = BenefitScore(outcome="continuous", better="higher", approach=approach, variant="paper", penalty="none")
    y, settings = DATA.y - DATA.y.mean(), {"bootstrap": 0, "folds": 0, "sandwich": "hc0"}
    fit = estimator.fit(y, DATA.trt, X)
    check(by_term(fit, "estimate") / contrast, CASES[name]["expected"]["coefficients"], name)
    as_known = estimator.fit(
        y, DATA.trt, X, propensity=results_of(fit).stages[0].overlap.propensity[1], inference=settings
    )
    assert_allclose(as_known.coefficients.full_se / contrast, list(CASES[name]["expected"]["se"].values()), rtol=1e-5)


def test_cross_validation():
    expected = CASES["cv"]["expected"]
    estimator = BenefitScore(outcome="continuous", better="higher", variant="paper", custom_augmentation=given("m_y"))
    fit = estimator.fit(DATA.y, DATA.trt, X, propensity=DATA.ps)
    nuisance, initial, *_ = results_of(fit).stages[0].fit
    steps = steps_of(fit)
    steps.folds = lambda *_: DATA.fold.to_numpy() - 1
    steps.grid = np.geomspace(1, 0.002, 30)
    path = steps.path(nuisance, initial)
    selection = steps.select(nuisance, initial, path)
    assert_allclose(selection.criterion, expected["cv_error"], atol=1e-5)
    assert_allclose(path.lambdas[selection.index], expected["lambda_min"], atol=1e-5)
    coef = steps.refit(nuisance, initial, path, selection).blip.coef[0] / 2
    check(dict(zip(["(Intercept)", *X], coef, strict=True)), expected["coefficients"], "cv")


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
    results = results_of(estimator.fit(DATA.y_arm, DATA.arm, X, reference="A"))
    cohort = results.cohort
    received = cohort.stages[0].arm == np.arange(3)[:, None]
    known = np.where(received, DATA.ps_arm, (1 - DATA.ps_arm) / 2)
    cohort = replace(cohort, stages=(replace(cohort.stages[0], known_propensity=known),))
    (fit,) = fit_sample(results.method, weighted_sample(cohort), 1)
    coef = fit.blip.coef
    coef, blocks = (coef - coef.sum(axis=0) / 3, "BC") if name == "multi" else (coef, ["B-A", "C-A"])
    ours = pd.Series(coef.ravel(), [f"{block}:{term}" for block in blocks for term in ["(Intercept)", *X]])
    check(ours, CASES[name]["expected"]["coefficients"], name)


def test_restricted_means_match_the_survival_package():
    fit = BenefitScore(outcome="survival", better="higher").fit(DATA.time, DATA.trt, X, event=DATA.event, horizon=24)
    recommended = (DATA.marker > DATA.marker.median()).to_numpy(int)
    cohort, propensity = results_of(fit).cohort, np.where(DATA.trt, DATA.ps, 1 - DATA.ps)
    cells = [(recommended == group) & (DATA.trt == arm).to_numpy() for arm in (0, 1) for group in (0, 1)]
    means, influences = zip(*(cohort.outcome.crude_mean(cell, 1 / propensity) for cell in cells), strict=True)
    assert_allclose(means, np.ravel(CASES["rmst"]["expected"]["restricted_mean"]), atol=1e-5)
    # The subgroup effects average pseudo-outcomes, which estimate the same means.
    followed, others = means_by_adherence(cohort, propensity, recommended)
    gaps = np.array([followed[0], others[1], others[0], followed[1]]) - means
    assert (abs(gaps) < np.array([np.linalg.norm(each) for each in influences]) / 2).all()
