import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import by_term, make_design, simulate, warning_names
from numpy.testing import assert_allclose
from scipy.special import expit

from blipflow.estimators import PDR
from blipflow.estimators.data.resampling import Resampler, step_rng

FOLDS = {"bootstrap": 0, "folds": 5}


def cohort_of(y, a, x, outcome="count"):
    return make_design(x.assign(y=y, a=a), outcome, better="lower", modifiers=list(x)).cohort


def test_value_agrees_with_a_slow_rewrite():
    y, a, x = simulate(n=3000, slope=-0.5)
    estimator = PDR(outcome="count", better="lower")
    folds = Resampler(cohort_of(y, a, x)).folds(5, step_rng(1, "value"))
    z, rows = np.c_[np.ones(len(y)), x], np.arange(len(y))
    scores, choices = np.empty((2, len(y))), []
    for fold in range(5):
        train, test = folds != fold, folds == fold
        choices.append(estimator.fit(y[train], a[train], x[train]).recommend(x).to_numpy())
        treated = sm.Logit(a[train], z[train]).fit(disp=0).predict(z[test])
        standard = sm.add_constant((x - x[train].mean()) / x[train].std(ddof=0)).to_numpy()
        design, coef = np.c_[standard, standard * a[:, None]][train], np.zeros(10)
        ridge = np.tile([0, *[(2 / 2.5) ** 2] * 4], 2)
        for _ in range(30):
            mean = np.exp(design @ coef)
            coef += np.linalg.solve(
                design.T * mean @ design + np.diag(ridge), design.T @ (y[train] - mean) - ridge * coef
            )
        for arm, chance in enumerate([1 - treated, treated]):
            expected = np.minimum(np.exp(standard[test] @ (coef[:5] + arm * coef[5:])), y[train].max())
            scores[arm, test] = expected + (a[test] == arm) * (y[test] - expected) / chance
    rule = scores[np.array(choices)[folds, rows], rows]
    gain, disagree = scores[0] - rule, np.ptp(choices, axis=0)
    se = np.sqrt((gain.var() + np.mean(disagree * (scores[1] - scores[0]) ** 2) / 4) / len(y))

    value = estimator.fit(y, a, x, inference=FOLDS).value.set_index("policy")
    expected = [rule.mean(), y.mean(), *scores.mean(axis=1)]
    assert_allclose(value.estimate[["rule", "observed", "always 0", "always 1"]], expected, rtol=1e-7)
    assert_allclose(value.loc["gain over always 0", ["estimate", "se"]].astype(float), [gain.mean(), se], rtol=1e-7)


@pytest.mark.parametrize(("outcome", "mean"), [("count", np.exp), ("binary", expit)])
def test_intervals_cover_the_rules_true_value(outcome, mean):
    _, _, new = simulate(outcome, 200_000, 999)
    covered = []
    for seed in range(80):
        fit = PDR(outcome=outcome, better="higher").fit(*simulate(outcome, 800, seed), inference=FOLDS)
        truth = mean(0.2 + 0.4 * new.x1 + 0.5 * new.x2 + fit.recommend(new) * (0.3 - new.x1)).mean()
        covered.append(fit.value.low[0] < truth < fit.value.high[0])
    assert np.mean(covered) > 0.88


def test_the_verdict_needs_real_heterogeneity():
    def verdict(seed, slope):
        return PDR(outcome="count", better="lower").fit(*simulate(seed=seed, slope=slope), inference=FOLDS).verdict

    assert sum(verdict(seed, 0).name == "tailoring_helps" for seed in range(40)) <= 1
    assert verdict(0, -1).name == "tailoring_helps"
    assert PDR(outcome="count", better="lower").fit(*simulate()).verdict.name == "not_assessed"


def test_resampling_follows_the_seed_and_not_the_rows_order_or_units():
    y, a, x = simulate(slope=-0.3)
    order, settings = np.random.default_rng(0).permutation(len(y)), {"bootstrap": 20, "folds": 4}
    first = PDR(outcome="count", better="lower").fit(y, a, x, inference=settings)
    second = PDR(outcome="count", better="lower").fit(y[order], a[order], 5 + 3 * x.iloc[order], inference=settings)
    other = PDR(outcome="count", better="lower", seed=2).fit(y, a, x, inference=settings)
    pd.testing.assert_frame_equal(first.value, second.value, rtol=1e-7)
    assert list(first.coefficients.selection_rate) == list(second.coefficients.selection_rate)
    assert first.value.estimate[0] != other.value.estimate[0]


def test_selection_rates_are_those_of_whole_fits_to_resamples():
    y, a, x = simulate()
    estimator, resampler, selected = PDR(outcome="count", better="lower"), Resampler(cohort_of(y, a, x)), []
    for number in range(20):
        sample = resampler.resample(step_rng(1, "bootstrap", number))
        selected.append(estimator.fit(sample.y, sample.stages[0].arm, sample.stages[0].modifiers).coefficients.selected)
    rates = by_term(estimator.fit(y, a, x, inference={"bootstrap": 20, "folds": 0}), "selection_rate")
    assert_allclose(rates, np.mean(selected, axis=0))
    assert rates.x1 == 1 > rates.x2 > 0


def test_copies_of_a_patient_add_no_information_when_clustered():
    y, a, x = simulate()
    rows, settings = np.arange(len(y)).repeat(4), FOLDS | {"sandwich": "hc0"}
    estimator = PDR(outcome="count", better="lower", penalty="none")
    once = estimator.fit(y, a, x, inference=settings)
    copied = estimator.fit(y[rows], a[rows], x.iloc[rows], cluster=rows, inference=settings)
    assert_allclose(copied.coefficients.full_se, once.coefficients.full_se, rtol=1e-6)
    assert_allclose(copied.value.se, once.value.se, rtol=0.1)


def test_folds_and_resamples_take_whole_clusters():
    y, a, x = simulate()
    cluster = np.sqrt(np.arange(len(y))).astype(int)
    cohort = cohort_of(y, a, x).take(np.arange(len(y)), cluster=cluster)
    resampler = Resampler(cohort)
    assert pd.Series(resampler.folds(5, step_rng(1, "a"))).groupby(cluster).nunique().max() == 1
    sample = resampler.resample(step_rng(1, "b"))
    members = {frozenset(x.x1[cluster == k]) for k in set(cluster)}
    drawn = pd.Series(sample.stages[0].modifiers[:, 0]).groupby(sample.cluster).agg(frozenset)
    assert len(drawn) == len(members) > drawn.nunique()
    assert set(drawn) <= members


def test_folds_spread_arms_and_events():
    y, a, x = simulate("binary")
    counts = pd.crosstab(Resampler(cohort_of(y, a, x, "binary")).folds(5, step_rng(1, "a")), [a, y])
    assert (counts.max() - counts.min()).max() <= 1


def test_resamples_that_cannot_be_fitted_are_reported():
    y, a, x = simulate(n=200)
    y[np.flatnonzero(a == 1)] = np.r_[1, np.zeros(a.sum() - 1)]
    fit = PDR(outcome="count", better="lower").fit(y, a, x, inference={"bootstrap": 20})
    assert warning_names(fit) >= {"bootstrap_failures", "value_unavailable"}
    assert fit.verdict.name == "not_assessed"
