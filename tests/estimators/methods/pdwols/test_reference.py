"""pdWOLS and its comparators against numbers computed outside this project.

tests/reference/pdwols/expected.json names each source.
"""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    assert_matches,
    by_term,
    known_propensity,
    path_at,
    reference_cases,
    reference_data,
    xs,
)
from numpy.testing import assert_allclose
from resamples import losses_of_every_pairing
from sklearn.linear_model import Lasso

from blipflow.estimators import PDWOLS, ALearning, QLearning, Stage

CASES = {case["name"]: case for case in reference_cases("pdwols")}
ONE, TWO = (reference_data("pdwols", CASES[name]) for name in ("one_stage_dwols", "two_stage_dwols"))
HC0 = {"bootstrap": 0, "folds": 0, "sandwich": "hc0"}
PLAIN = {"dwols": PDWOLS, "gest": ALearning, "qlearn": QLearning}


def one_stage(treatment="a", blip=("x1", "x2")):
    return [Stage(ONE[treatment], modifiers=ONE[list(blip)], confounders=ONE[xs(3)], propensity_terms=ONE[xs(2)])]


def two_stages(leavers=False):
    later = TWO.where(TWO.reached2 == 1) if leavers else TWO
    return [
        Stage(TWO.a1, modifiers=TWO[["x1"]], confounders=TWO[xs(2)], propensity_terms=TWO[xs(2)]),
        Stage(
            later.a2,
            modifiers=TWO[["a1"]].join(later.z1),
            confounders=TWO[xs(2)],
            propensity_terms=later[xs(2, "z")],
            reached=TWO.reached2 if leavers else None,
        ),
    ]


def fixed_weight_se(estimator, y, stage):
    """DTRreg's sandwich, which treats the weights and the later stages as known; and the number of rows."""
    rows = np.ones(len(y), bool) if stage.reached is None else stage.reached == 1
    treatment, terms = stage.treatment[rows], sm.add_constant(stage.propensity_terms[rows])
    propensity = sm.Logit(treatment, terms).fit(disp=0, tol=1e-12).predict()
    columns = y[rows], treatment, stage.modifiers[rows], stage.confounders[rows]
    fit = estimator.fit(*columns, propensity=propensity, inference=HC0)
    return by_term(fit, "full_se") * np.sqrt(fit.n_rows / (fit.n_rows - 1)), fit.n_rows


@pytest.mark.parametrize(
    "name", [f"{n}_stage_{m}" for n in ("one", "two") for m in PLAIN] + ["two_stage_dwols_leavers"]
)
def test_unpenalized_fits_match_dtrreg(name):
    case = CASES[name]
    estimator = PLAIN[name.split("_")[2]](outcome="continuous", better="higher", baseline="linear", penalty="none")
    if name.startswith("one"):
        y, stages = ONE.y, one_stage()
    else:
        y, stages = TWO.y_exit if "leavers" in name else TWO.y, two_stages("leavers" in name)
    fit = estimator.fit_stages(y, stages)
    for number, stage in reversed(list(enumerate(stages, 1))):
        expected = case["expected"][f"stage{number}"]
        se, rows = fixed_weight_se(estimator, y, stage)
        assert rows == expected["n"]
        assert_matches(by_term(fit, "estimate", number), expected["psi"], case)
        assert_matches(se, expected["se_psi"], case)
        blip = sm.add_constant(stage.modifiers) @ by_term(fit, "estimate", number).to_numpy()
        y = y + (blip.clip(lower=0) - stage.treatment * blip).fillna(0)


@pytest.mark.parametrize("weights", ["ipw", "overlap"])
def test_three_arms(weights):
    case = CASES[f"one_stage_three_arm_{weights}"]
    estimator = PDWOLS(better="higher", variant="paper", penalty="none", weights=weights)
    fit = partial(estimator.fit, ONE.y3, ONE.arm, ONE[["x1", "x3"]], ONE[xs(3)], reference="A", inference=HC0)
    propensity = sm.MNLogit(ONE.arm, sm.add_constant(ONE[xs(2)])).fit(disp=0, tol=1e-12).predict().T
    estimated, known = fit(propensity_terms=ONE[xs(2)]), fit(**known_propensity(propensity, ONE.arm))
    for arm in "BC":
        expected = case["expected"][f"{arm}_vs_A"]
        assert_matches(by_term(estimated, "estimate", arm=arm), expected["psi"], case)
        assert_matches(
            by_term(known, "full_se", arm=arm) * np.sqrt(len(ONE) / (len(ONE) - 1)), expected["se_psi"], case
        )


def test_q_learning_with_the_fitted_maximum():
    case = CASES["two_stage_maxq"]
    fit = QLearning(better="higher", baseline="linear", penalty="none", pseudo_outcome="maximum").fit_stages(
        TWO.y, two_stages()
    )
    for stage in (1, 2):
        assert_matches(by_term(fit, "estimate", stage), case["expected"][f"stage{stage}"]["psi"], case)
    assert by_term(fit, "full_se", 1).isna().all()


@pytest.mark.parametrize(("count", "y", "stages"), [("one", ONE.y, one_stage), ("two", TWO.y, two_stages)])
def test_stacked_standard_errors(count, y, stages):
    case = CASES[f"{count}_stage_stacked_se"]
    fit = PDWOLS(better="higher", baseline="linear", penalty="none").fit_stages(y, stages(), inference=HC0)
    for stage, expected in case["expected"].items():
        for column in ("full_se", "refit_se"):
            assert_matches(by_term(fit, column, int(stage[-1])), expected["se_psi"], case)


def convex_form(penalty, held=None, centre=0.5):
    """The blip and each row's share of the weighted squared error, by scikit-learn's lasso on the rows not held."""
    y, a, x = ONE.y.to_numpy(), ONE.a.to_numpy(), ONE[xs(10)].to_numpy()
    weights = abs(a - sm.Logit(a, sm.add_constant(x)).fit(disp=0, tol=1e-12).predict())
    training = weights if held is None else weights * ~np.asarray(held)
    mean = np.average(x, axis=0, weights=weights)
    sd = np.sqrt(np.average((x - mean) ** 2, axis=0, weights=weights))
    free, penalized = (
        np.c_[np.ones(len(y)), a - centre],
        np.c_[(x - mean) / sd, (a - centre)[:, None] * (x - mean) / sd],
    )

    def least_squares(columns, values):
        return np.linalg.solve(columns.T * training @ columns, columns.T * training @ values)

    main, blip = np.split(abs(least_squares(np.c_[free, penalized], y)[2:]), 2)
    sizes = np.r_[np.maximum(main, blip), blip]
    partial_y, partial_columns = (each - free @ least_squares(free, each) for each in (y, penalized * sizes))
    coef = sizes * Lasso(penalty, fit_intercept=False, tol=1e-12).fit(partial_columns, partial_y, training).coef_
    of_free = least_squares(free, y - penalized @ coef)
    slopes = coef[10:] / sd
    errors = weights * (y - free @ of_free - penalized @ coef) ** 2 / weights.sum()
    return pd.Series([of_free[1] - slopes @ mean, *slopes], ["(Intercept)", *xs(10)]), errors


@pytest.mark.parametrize(("coding", "centre"), [("", 0.5), ("_coded01", 0)])
def test_the_convex_form_matches_glmnet(coding, centre):
    """The rewrite gives glmnet's figures at their penalty, and ours at each of ours."""
    case = CASES[f"one_stage_convex_0.004{coding}"]
    assert_matches(convex_form(0.004, centre=centre)[0], case["expected"]["psi"], case)
    estimator = PDWOLS(better="higher", baseline="linear", penalty="lasso", centre_treatment=bool(centre))
    path = estimator.fit(ONE.y, ONE.a, ONE[xs(10)]).path
    assert path["lambda"].min() < 0.004
    for penalty, point in path.groupby("lambda"):
        assert_allclose(point.estimate, convex_form(penalty, centre=centre)[0], atol=1e-6)


def test_lasso_q_learning_matches_glmnet():
    case = CASES["one_stage_lasso_q_0.05"]
    fit = QLearning(better="higher", variant="paper").fit(ONE.y, ONE.a, ONE[xs(10)])
    assert_matches(path_at(fit, 0.05), case["expected"]["psi"], case)


@pytest.mark.parametrize("count", ["one", "two"])
def test_the_lasso_from_start_to_refit(count):
    case = CASES[f"{count}_stage_default"]
    if count == "one":
        y = ONE.y
        stages = [Stage(ONE.a, modifiers=ONE[xs(10)])]
    else:
        y = TWO.y
        history = TWO[[*xs(2), "a1", *xs(5, "z")]]
        stages = [Stage(TWO.a1, modifiers=TWO[xs(5)]), Stage(TWO.a2, modifiers=history)]
    fit = PDWOLS(better="higher", baseline="linear", penalty="lasso").fit_stages(y, stages)
    for name, expected in case["expected"].items():
        stage = int(name[-1])
        assert_matches(by_term(fit, "estimate", stage), expected["psi"], case)
        assert fit.path["lambda"][fit.path.stage == stage].max() == pytest.approx(expected["lambda_max"], rel=2e-6)


def held_out_loss(penalty, held):
    _, errors = convex_form(penalty, held)
    return errors[held].sum()


def test_cross_validation():
    """The rewrite gives the reference's loss on its four folds, and ours on our five."""
    case = CASES["one_stage_cv"]
    expected, fold = case["expected"], np.arange(len(ONE)) % 5
    loss = partial(held_out_loss, expected["lambda_min"])
    assert_allclose(sum(loss(ONE.fold == k) for k in set(ONE.fold)), expected["cv_loss_min"], **case["tolerance"])

    estimator = PDWOLS(better="higher", baseline="linear", tuning="cv")
    fit = estimator.fit(ONE.y, ONE.a, ONE[xs(10)], cluster=2 * fold + ONE.a)
    assert_matches(path_at(fit, expected["lambda_min"]), expected["psi"], case)
    ours = fit.path.criterion[np.isclose(fit.path["lambda"], expected["lambda_min"])].iloc[0]
    assert abs(losses_of_every_pairing(loss, fold, ONE.a) - ours).min() < 1e-7
    assert (fit.path.criterion[fit.path.chosen] == fit.path.criterion.min()).all()


@pytest.mark.parametrize("penalty", [0.3, 0.05])
def test_the_papers_form_matches_the_authors_code(penalty):
    case = CASES[f"one_stage_paper_form_{penalty}"]
    fit = PDWOLS(better="higher", variant="paper").fit(ONE.y, ONE.a, ONE[xs(10)])
    # Its alternating steps converge slowly, and a fit stops them sooner than the reference did.
    assert_allclose(path_at(fit, penalty)[["(Intercept)", *xs(10)]], list(case["expected"]["psi"].values()), atol=2e-3)
