"""The average effects, against statsmodels and by hand."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import SIMPLE_MODELS, simulate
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


@pytest.mark.slow
def test_the_adjusted_intervals_cover():
    covers = []
    for seed in range(200):
        table = effects_of("continuous", *simulate("continuous", 400, seed)).loc["difference"]
        covers.append((table.low < 0.3) & (table.high > 0.3))
    coverage = sum(covers) / len(covers)
    assert coverage[["regression", "doubly robust"]].between(0.91, 0.99).all()
    assert coverage["weighted"] > 0.91
