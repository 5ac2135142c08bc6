"""The average effects, against statsmodels and by hand."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import SIMPLE_MODELS, aipw_scores, simulate
from numpy.testing import assert_allclose
from statsmodels.stats.contingency_tables import Table2x2

from blipflow.estimators import PDR, PDWOLS

FAMILIES = {"continuous": sm.families.Gaussian, "count": sm.families.Poisson, "binary": sm.families.Binomial}


def effects_of(outcome, *data, **arguments):
    estimator = (PDWOLS if outcome == "continuous" else PDR)(outcome=outcome, better="higher", baseline="linear")
    return estimator.fit(*data, **SIMPLE_MODELS, **arguments).average_effects.set_index(["measure", "estimator"])


@pytest.mark.parametrize("outcome", FAMILIES)
def test_each_estimator_is_the_textbooks(outcome):
    y, a, x = simulate(outcome, 2000)
    columns = sm.add_constant(x)
    propensity = sm.Logit(a, columns).fit(disp=False).predict()
    weights = np.array([(1 - a) / (1 - propensity), a / propensity])
    family = FAMILIES[outcome]()
    expected = np.array([sm.GLM(y[a == k], columns[a == k], family).fit().predict(columns) for k in (0, 1)])
    if outcome == "count":
        expected = expected.clip(max=y.max())
    means = {
        "crude": np.array([y[a == k].mean() for k in (0, 1)]),
        "regression": expected.mean(axis=1),
        "weighted": weights @ y / weights.sum(axis=1),
        "doubly robust": (expected + weights * (y - expected)).mean(axis=1),
    }
    table = effects_of(outcome, y, a, x)
    for name, (control, treated) in means.items():  # ours has a weak ridge
        assert_allclose(table.estimate["difference", name], treated - control, rtol=5e-3)
        if outcome != "continuous":
            assert_allclose(table.estimate["ratio", name], treated / control, rtol=5e-3)
    assert ("ratio" in table.index) == (outcome != "continuous")


def test_the_crude_risk_ratio_has_the_usual_interval():
    y, a, x = simulate("binary", 2000)
    counts = [[((a == arm) & (y == event)).sum() for event in (1, 0)] for arm in (1, 0)]
    ours = effects_of("binary", y, a, x).loc["ratio", "crude"]
    assert_allclose([ours.low, ours.high], Table2x2(counts).riskratio_confint(), rtol=1e-3)


def test_the_crude_rate_is_events_over_person_time():
    y, a, x = simulate("count")
    years = np.random.default_rng(1).uniform(0.5, 2, len(y))
    rates = [y[a == k].sum() / years[a == k].sum() for k in (0, 1)]
    assert_allclose(effects_of("count", y, a, x, exposure=years).estimate["ratio", "crude"], rates[1] / rates[0])


def test_the_doubly_robust_standard_error_is_that_of_its_scores():
    y, a, x = simulate("continuous", 2000)
    treated = sm.Logit(a, sm.add_constant(x)).fit(disp=False).predict()
    difference = np.diff(aipw_scores(y, a, x, [1 - treated, treated]), axis=0)
    table = effects_of("continuous", y, a, x).loc["difference"]
    assert table.se["doubly robust"] == pytest.approx(difference.std() / np.sqrt(2000), rel=0.02)
    adjusted = table.loc[["regression", "weighted", "doubly robust"]]
    assert ((adjusted.low < 0.3) & (adjusted.high > 0.3)).all()


def test_the_regressions_standard_error_is_the_delta_methods():
    y, a, x = simulate("continuous", 2000)
    z = sm.add_constant(x).to_numpy()
    control, treated = (sm.OLS(y[a == arm], z[a == arm]).fit(cov_type="HC0") for arm in (0, 1))
    of_coefficients = z.mean(axis=0) @ (control.cov_params() + treated.cov_params()) @ z.mean(axis=0)
    of_covariates = np.var(z @ (treated.params - control.params)) / 2000
    se = effects_of("continuous", y, a, x).se["difference", "regression"]
    assert se == pytest.approx(np.sqrt(of_coefficients + of_covariates), rel=0.03)
