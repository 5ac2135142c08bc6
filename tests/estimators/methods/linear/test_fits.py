import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import by_term, simulate, warning_names
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

from blipflow.estimators import PDR, PDWOLS, ALearning, DataError, PlanError, QLearning
from blipflow.estimators.data.resampling import Resampler, step_rng
from blipflow.estimators.simulations.pdwols import OneStage

HIGHER = {"outcome": "continuous", "better": "higher"}
each_estimator = pytest.mark.parametrize("estimator", [PDWOLS, ALearning, QLearning])


def test_dwols_is_weighted_least_squares():
    y, a, x = simulate("continuous")
    z = sm.add_constant(x).to_numpy()
    weights = abs(a - sm.Logit(a, z).fit(disp=0, tol=1e-12).predict())
    expected = sm.WLS(y, np.c_[z, z * a[:, None]], weights).fit().params[5:]
    assert_allclose(PDWOLS(**HIGHER, penalty="none").fit(y, a, x).coefficients.estimate, expected, atol=1e-8)


@pytest.mark.parametrize("scenario", [2, 3])
@pytest.mark.parametrize("estimator", [PDWOLS, ALearning])
def test_either_nuisance_model_may_be_wrong(estimator, scenario):
    rng = np.random.default_rng(0)
    fits = [estimator(**HIGHER, penalty="none").fit_stages(**OneStage(scenario).draw(rng)) for _ in range(100)]
    table = pd.concat(fit.coefficients for fit in fits).query("term == 'x1'")
    assert abs(table.full_estimate.mean() + 1.5) < 0.08
    assert ((table.full_low < -1.5) & (table.full_high > -1.5)).mean() > 0.88


@pytest.mark.parametrize(
    "estimator",
    [
        PDWOLS(**HIGHER),
        PDWOLS(**HIGHER, tuning="cv"),
        PDWOLS(**HIGHER, weights="ipw", penalize_main_effects=False),
        PDWOLS(**HIGHER, variant="paper"),
        PDWOLS(**HIGHER, variant="paper", adaptive=True, alpha=0.3, tuning="criterion"),
        PDWOLS(**HIGHER, variant="paper", standardize=True, penalize_main_effects=False),
        QLearning(**HIGHER),
        QLearning(**HIGHER, refit=True),
        ALearning(**HIGHER),
        ALearning(**HIGHER, tuning="concordance", refit=False),
    ],
    ids=lambda estimator: f"{estimator.name} {estimator.model_dump(exclude_defaults=True)}",
)
def test_every_option_finds_the_modifier_and_keeps_a_forced_term(estimator):
    y, a, x = simulate("continuous", 2000)
    # The paper's product form cannot carry a main effect across zero, so x1 gets a clear one.
    fit = estimator.fit(y + x.x1, a, x, forced=["x2"])
    assert set(fit.selected) >= {"x1", "x2"}
    assert np.mean(fit.recommend(x) == (0.3 - x.x1 > 0)) > 0.9


@each_estimator
@given(seed=st.integers(0, 10**6), scale=st.floats(1e-3, 1e4), origin=st.floats(-1e4, 1e4))
def test_units_origins_and_row_order_do_not_matter(estimator, seed, scale, origin):
    y, a, x = simulate("continuous", 300, seed)
    order = np.random.default_rng(seed).permutation(len(y))
    moved = (x * scale + origin).iloc[order]
    plain, other = estimator(**HIGHER).fit(y, a, x), estimator(**HIGHER).fit(1e6 + 1000 * y[order], a[order], moved)
    assert other.selected == plain.selected
    assert_allclose(other.benefit(moved) / 1000, plain.benefit(x).iloc[order], atol=1e-5)


@given(seed=st.integers(0, 10**6))
def test_the_reference_arm_does_not_matter_to_pdwols(seed):
    y, a, x = simulate("continuous", 300, seed, slope=-0.3)
    assert_allclose(
        *(sign * PDWOLS(**HIGHER).fit(y, a, x, reference=r).benefit(x) for r, sign in [(0, 1), (1, -1)]), atol=1e-7
    )


def test_the_standardised_product_form_is_free_of_units():
    y, a, x = simulate("continuous")
    estimator = PDWOLS(**HIGHER, variant="paper", standardize=True)
    assert_allclose(
        estimator.fit(100 * y, a, 5 + 9 * x).benefit(5 + 9 * x) / 100, estimator.fit(y, a, x).benefit(x), atol=1e-5
    )


@each_estimator
def test_more_columns_than_rows(estimator):
    y, a, x = simulate("continuous", 150, p=170, slope=-2)
    fit = estimator(**HIGHER).fit(y, a, x, inference={"bootstrap": 0, "folds": 2})
    assert "x1" in fit.selected
    assert "wide_data" in warning_names(fit)
    assert fit.coefficients.full_se.isna().all()
    with pytest.raises(DataError, match="Use fewer terms"):
        estimator(**HIGHER, penalty="none").fit(y, a, x)


@pytest.mark.parametrize("estimator", [PDWOLS, ALearning])
def test_a_bootstrap_by_row_counts_equals_one_by_copied_rows(estimator):
    y, a, x = simulate("continuous", 120, p=2)
    x["rare"] = np.arange(120) % 20 == 0  # some resamples lose it within an arm
    plain = estimator(**HIGHER, penalty="none")
    results = plain.fit(y, a, x, inference={"bootstrap": 30, "folds": 0})._results
    samples = (Resampler(results.cohort).resample(step_rng(1, "bootstrap", k)) for k in range(30))
    assert_allclose(
        results.replicates.coefs[0], [plain.fit_cohort(s, 1)[0].refit.blip.coef for s in samples], atol=1e-6
    )
    assert not results.replicates.selected[0].all()


def three_arms(outcome, n, seed):
    """The baseline is far from linear, so only the multinomial propensity is right."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x1", "x2", "x3"])
    effects = np.array([np.zeros(n), 0.3 - 0.6 * x.x1, 0.1 + 0.6 * x.x2])
    eta = np.cos(2 * x.x1).to_numpy() + effects
    logits = np.array([np.zeros(n), 0.7 * x.x1, -0.7 * x.x2]) + (np.logaddexp(0, eta) if outcome == "binary" else 0)
    arm = (rng.random(n) > softmax(logits, axis=0).cumsum(axis=0)).sum(axis=0)
    eta = eta[arm, np.arange(n)]
    y = {"continuous": rng.normal(eta), "count": rng.poisson(np.exp(eta)), "binary": rng.logistic(eta) > 0}[outcome]
    return y, np.array(["usual", "pill", "knife"])[arm], x, np.array(["usual", "pill", "knife"])[effects.argmax(axis=0)]


@pytest.mark.parametrize(
    ("estimator", "outcome"), [(PDWOLS, "continuous"), (ALearning, "continuous"), (PDR, "count"), (PDR, "binary")]
)
def test_three_arms(estimator, outcome):
    y, a, x, best = three_arms(outcome, 30_000, 0)
    fit = estimator(outcome=outcome, better="higher").fit(y, a, x, reference="usual", inference={"bootstrap": 0})
    for arm, truth in {"pill": [0.3, -0.6, 0, 0], "knife": [0.1, 0, 0.6, 0]}.items():
        assert list(by_term(fit, "selected", arm=arm)) == [bool(value) for value in truth]
        assert (abs(by_term(fit, "full_estimate", arm=arm) - truth) < 3.5 * by_term(fit, "full_se", arm=arm)).all()
    assert np.mean(fit.recommend(x) == best) > 0.93
    assert fit.verdict.name == "tailoring_helps"


@pytest.mark.parametrize(("estimator", "outcome"), [(PDWOLS, "continuous"), (PDR, "count"), (PDR, "binary")])
def test_three_arm_standard_errors_match_the_spread_of_estimates(estimator, outcome):
    plain = estimator(outcome=outcome, better="higher", penalty="none")
    table = pd.concat(plain.fit(*three_arms(outcome, 1500, s)[:3], reference="usual").coefficients for s in range(80))
    by_coefficient = table.groupby(["arm", "term"])
    assert abs((by_coefficient.full_se.mean() / by_coefficient.full_estimate.std()).mean() - 1) < 0.1


@pytest.mark.parametrize(
    "estimator",
    [
        PDWOLS(**HIGHER, variant="paper"),
        PDR(outcome="count", better="higher", variant="paper"),
        ALearning(outcome="count", better="higher"),
    ],
)
def test_forms_for_two_arms_refuse_three(estimator):
    with pytest.raises(PlanError, match="compares two arms"):
        estimator.fit(*three_arms("count", 300, 0)[:3])
