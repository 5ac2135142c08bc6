"""Value search on simulated data."""

import numpy as np
import pytest
from helpers import simulate
from hypothesis import given, settings
from hypothesis import strategies as st
from option_study import Study

from blipflow.estimators import ValueSearch
from blipflow.estimators.simulations import direct_papers

HIGHER = {"outcome": "continuous", "better": "higher"}


@pytest.mark.slow
def test_the_search_nears_the_optimum_with_a_wrong_outcome_model():
    estimator, rng = ValueSearch(**HIGHER, main_effects=direct_papers.WRONG_MAIN_EFFECTS), np.random.default_rng(0)
    assert (
        np.mean(
            [direct_papers.true_value(estimator.fit(**direct_papers.draw_kang_schafer(rng, 1000))) for _ in range(3)]
        )
        > 21.27
    )


def test_a_guideline_is_followed_as_given_and_valued():
    estimator = ValueSearch(outcome="continuous", better="lower", rule={"Intercept": -0.3, "x1": 1})
    fit = estimator.fit(*simulate("continuous", 6000))
    _, _, x = simulate(n=10**5, seed=1)
    assert list(fit.recommend(x[:99])) == list(x.x1[:99] > 0.3)
    value, se = fit.details.value
    assert abs(value - 0.2 - np.minimum(0.3 - x.x1, 0).mean()) < 3 * se < 0.08


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), scale=st.floats(1e-2, 1e3), origin=st.floats(-1e3, 1e3))
def test_units_origins_and_row_order_do_not_matter(seed, scale, origin):
    estimator = ValueSearch(**HIGHER)
    y, a, x = simulate("continuous", 300, seed)
    moved = (x * scale + origin)[::-1]
    plain = estimator.fit(y, a, x)
    other = estimator.fit(40 * y[::-1] + 99, a[::-1], moved)
    assert list(other.recommend(moved))[::-1] == list(plain.recommend(x))


@pytest.mark.parametrize("smooth", [False, True])
def test_a_search_on_certain_imputations_is_that_on_the_whole_data(smooth):
    study = Study("value_search", "continuous", ("imputation",))
    imputed, whole = (
        study.fit(data, study.estimator(smooth=smooth)).coefficients.estimate
        for data in (study.complete, study.complete.assign(loses_sex=False))
    )
    np.testing.assert_allclose(imputed, whole, rtol=1e-5, atol=1e-6)
