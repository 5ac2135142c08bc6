"""Weights, missing values, and inference after selection."""

import numpy as np
import pandas as pd
import pytest
from helpers import by_term, results_of, simulate, warning_names
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import chi2
from sklearn.ensemble import RandomForestRegressor

from blipflow.estimators import (
    PDR,
    PDWOLS,
    ALearning,
    BenefitScore,
    PenalizedG,
    PlanError,
    QLearning,
    Stage,
    ValueSearch,
)
from blipflow.estimators.data.resampling import Resampler, step_rng
from blipflow.estimators.simulations import STUDIES, study_cells
from blipflow.estimators.simulations.study import as_markdown, run_cell, summarise

FOLDS = {"bootstrap": 0, "split": False, "subgroups": "none"}
PLAIN = [
    PDR(outcome="count", better="higher", penalty="none"),
    PDR(outcome="binary", better="higher", penalty="none"),
    ALearning(outcome="count", better="higher"),
    ALearning(outcome="continuous", better="higher", penalty="none"),
    PDWOLS(better="higher", penalty="none"),
    QLearning(better="higher", penalty="none"),
    BenefitScore(outcome="binary", better="higher", penalty="none"),
]
each_plain = pytest.mark.parametrize("estimator", PLAIN, ids=lambda e: f"{e.name}, {e.outcome}")


@each_plain
def test_a_sampling_weight_is_so_many_copies_of_one_patient(estimator):
    y, a, x = simulate(estimator.outcome)
    weight, settings = 1 + np.arange(600) % 3, {"bootstrap": 0, "folds": 0, "split": False, "sandwich": "hc0"}
    rows = np.arange(600).repeat(weight)
    weighted = estimator.fit(y, a, x, weight=10 * weight, inference=settings).coefficients
    copied = estimator.fit(y[rows], a[rows], x.iloc[rows], cluster=rows, inference=settings).coefficients
    assert_allclose(weighted[["estimate", "full_se"]], copied[["estimate", "full_se"]], atol=1e-6)


@pytest.mark.parametrize("estimator", [PDWOLS(better="higher"), ValueSearch(better="higher")], ids=lambda e: e.name)
def test_sampling_weights_restore_the_populations_value(estimator):
    y, a, x = simulate("continuous", 30_000)
    chance = expit(x.x2 - 1).to_numpy()
    kept = np.random.default_rng(1).random(len(y)) < chance
    sample, truth = (y[kept], a[kept], x[kept]), 0.2 + np.maximum(0.3 - x.x1, 0).mean()
    weighted, plain = (
        estimator.fit(*sample, weight=w, inference=FOLDS).value.iloc[0] for w in (1 / chance[kept], None)
    )
    assert abs(weighted.estimate - truth) < 3 * weighted.se < 0.15 < abs(plain.estimate - truth)


@pytest.mark.parametrize("cell", [0, 2, 4, 6], ids=["count", "binary", "pdwols", "penalized_g"])
def test_weighting_removes_the_bias_of_complete_cases(cell):
    dropped, weighted = (run_cell(study_cells("missing")[k], range(25)).mean() for k in (cell, cell + 1))
    figure = "bias of the value of treating all"
    assert abs(weighted[figure]) < abs(dropped[figure]) / 2


def test_missing_outcomes_over_two_stages():
    rng, n = np.random.default_rng(0), 40_000
    x, (first, second), reached = rng.normal(size=n), rng.binomial(1, 0.5, (2, n)), rng.random(n) < 0.7
    z = x + first + rng.normal(size=n)
    y = np.where(rng.random(n) < expit(1.5 - reached * z), z + reached * second + rng.normal(size=n), np.nan)
    stages = [
        Stage(first, confounders=pd.DataFrame({"x": x})),
        Stage(second, confounders=pd.DataFrame({"z": z}), reached=reached),
    ]
    weighted, dropped = (
        PDWOLS(better="higher").fit_stages(y, stages, missing={"outcome": how}, inference=FOLDS)
        for how in ("weight", "drop")
    )
    assert abs(weighted.coefficients.estimate[0] - 1) < 0.06 < abs(dropped.coefficients.estimate[0] - 1)
    assert abs(weighted.value.estimate[0] - 1.7) < 0.06


def test_imputation_keeps_the_modifier_and_its_intervals_cover():
    tables, plain = [], []
    for seed in range(40):
        y, a, x = simulate("continuous", 500, seed)
        lost = np.random.default_rng(seed + 99).random(500) < expit(y - 1.2)  # at random, given the outcome
        x["group"] = pd.Series(np.where(x.pop("x4") > 0, "a", "b")).mask(np.arange(500) % 10 == 0)
        estimator, gappy = PDWOLS(better="higher"), x.assign(x1=x.x1.mask(lost))
        fit = estimator.fit(y, a, gappy, missing={"covariates": "impute", "imputations": 5})
        tables.append(fit.coefficients.iloc[1])
        plain.append(estimator.fit(y, a, x, missing="drop").coefficients.full_se[1])
    table = pd.DataFrame(tables)
    assert fit.n_rows == 500
    assert table.selected.all()
    assert abs(table.full_estimate.mean() + 1) < 0.07
    assert ((table.full_low < -1) & (table.full_high > -1)).mean() >= 0.875
    assert table.full_se.mean() > np.mean(plain)


@pytest.mark.parametrize(
    "estimator", [PDWOLS(better="higher"), PDR(outcome="count", better="higher")], ids=lambda e: e.name
)
def test_intervals_are_rubins_rules_over_separate_fits(estimator):
    y, a, x = simulate(estimator.outcome)
    settings = {"bootstrap": 0, "folds": 0, "split": False, "sandwich": "hc0"}
    fit = estimator.fit(y, a, x.mask(x.x4 > 1), missing={"covariates": "impute", "imputations": 4}, inference=settings)
    copies = np.split(results_of(fit).cohort.stages[0].modifiers, 4)
    each = pd.concat(estimator.fit(y, a, copy, inference=settings).coefficients for copy in copies).groupby(level=0)
    assert_allclose(fit.coefficients.full_estimate, each.full_estimate.mean(), atol=1e-6)
    assert_allclose(
        fit.coefficients.full_se**2,
        each.full_se.agg(lambda se: (se**2).mean()) + 1.25 * each.full_estimate.var(),
        rtol=1e-5,
    )


def test_split_intervals_are_the_other_halfs_full_model():
    y, a, x = simulate("continuous")
    estimator = PDWOLS(better="higher")
    fit = estimator.fit(y, a, x, inference={"bootstrap": 0, "folds": 0})
    first = fold_maker(results_of(fit).cohort, 1)("split", 2) == 0
    chosen, other = (estimator.fit(y[rows], a[rows], x[rows]).coefficients for rows in (first, ~first))
    assert_allclose(fit.coefficients.split_low, other.full_low.where(chosen.selected))
    assert 0 < fit.coefficients.split_low.isna().sum() < 5


def test_the_global_test_of_one_candidate_is_its_wald_test():
    y, a, x = simulate("continuous", slope=-0.2)
    fit = PDWOLS(better="higher").fit(y, a, x[["x1"]], x)
    assert_allclose(
        fit.heterogeneity.p, chi2.sf((by_term(fit, "full_estimate").x1 / by_term(fit, "full_se").x1) ** 2, 1)
    )


def test_binary_intervals_are_centred_nearer_the_truth_than_the_estimate():
    estimator = PDR(outcome="binary", better="higher", penalty="none")
    table = pd.DataFrame(estimator.fit(*simulate("binary", 400, s, -2, p=10)).coefficients.iloc[1] for s in range(150))
    assert abs((table.full_low + table.full_high).mean() / 2 + 2) < 0.08 < 0.2 < abs(table.full_estimate.mean() + 2)


def test_the_e_value_is_that_of_the_true_risk_ratio():
    rng = np.random.default_rng(0)
    x, a = rng.binomial(1, 0.5, (2, 100_000))
    y = rng.binomial(1, np.where(a == x, 0.1, 0.3))
    table = PDR(outcome="binary", better="lower").fit(y, a, x, inference=FOLDS).sensitivity
    assert_allclose(table.e_value, 3 + np.sqrt(6), rtol=0.06)
    assert (table.e_value_limit < table.e_value).all()


def test_the_targeting_curve_peaks_at_the_rule_and_a_capacity_is_judged_against_chance():
    y, a, x = simulate("continuous", 20_000)
    fit = PDWOLS(better="higher").fit(y, a, x, inference=FOLDS)
    assert abs(fit.targeting.share[fit.targeting.estimate.idxmax()] - (x.x1 < 0.3).mean()) < 0.08
    assert_allclose(fit.targeting.estimate.iloc[-1], fit.subgroups.estimate[0])
    limited = PDWOLS(better="higher", capacity=0.3).fit(y + 5 * a, a, x, inference=FOLDS)
    assert (limited.verdict.name, limited.verdict.gain.over) == ("tailoring_helps", "random 1")
    assert "At most 30%" in limited.summary()


def test_a_flexible_outcome_model_narrows_the_gain():
    y, a, x = simulate("continuous", 1500)
    y += 4 * np.cos(2 * x.x3.to_numpy())
    forest = RandomForestRegressor(20, min_samples_leaf=5, random_state=0)
    linear, *flexible = (
        PDWOLS(better="higher").fit(y, a, x, inference=FOLDS, outcome_learner=learner).value.se.iloc[-1]
        for learner in (None, "splines", "boosting", forest)
    )
    assert max(flexible) < 0.75 * linear


def test_rare_events_are_named_before_fitting():
    y, a, x = simulate("binary")
    y[np.flatnonzero(a & y)[6:]] = 0
    assert "rare_arm_or_event" in warning_names(PDR(outcome="binary", better="lower").fit(y, a, x))


def test_folds_of_clusters_differ_between_seeds():
    cohort = PDWOLS(better="higher").fit(*simulate("continuous"), cluster=np.arange(600) // 50)._results.cohort
    assert len({tuple(Resampler(cohort).folds(4, step_rng(seed, "a")) == 0) for seed in range(10)}) > 5


def test_the_bootstrap_of_subgroups_keeps_copies_of_a_patient_apart():
    rows, settings = np.arange(600), FOLDS | {"folds": 0, "subgroups": "bootstrap", "repeats": 3}
    fit = PenalizedG(better="higher", correlation="ar1").fit(
        *simulate("continuous"), id=rows // 3, time=rows % 3, inference=settings
    )
    assert list(fit.enhanced.repeats) == [3, 3, 3]


@pytest.mark.parametrize(
    "estimator",
    [
        ValueSearch(better="higher", bandwidth=1),
        BenefitScore(outcome="continuous", better="higher", score="boosted", fixed_penalty=1),
        BenefitScore(outcome="continuous", better="higher", loss="flipped", cutoff=1),
    ],
)
def test_an_option_that_would_do_nothing_is_refused(estimator):
    with pytest.raises(PlanError):
        estimator.fit(*simulate("continuous"))


@pytest.mark.parametrize("name", STUDIES)
def test_every_study_gives_a_figure_for_each_published_one(name):
    for cell in study_cells(name)[::5]:
        table = summarise(cell, run_cell(cell, range(2)))
        assert set(table.dropna().figure) >= set(cell.published)
        assert len(table) > 0
        assert cell.design in as_markdown(table)
