"""Curves, follow-up and hazard ratios: against R on a simulated registry, and with small counts suppressed."""

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, VALUE_ONLY, average_effect, plan_for, reference_cases, write_study
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from without_flow import analysed

from blipflow.estimators import PDWOLS
from blipflow.schemas import load_plan

R = reference_cases("survival")
DATA = pd.read_csv(REFERENCE / "survival" / "registry.csv")
Z = 1.959963984540054


def fit_of(data=DATA, **arguments):
    estimator = PDWOLS(outcome="survival", better="lower" if "measure" in arguments else "higher")
    arguments = {"event_value": 1, "competing": [2], "horizon": 5} | arguments
    return estimator.fit(data.time, data.a, data[["x1", "x2"]], event=data.status, **arguments)


def curve(fit, arm, estimator="crude"):
    table = fit.curves[fit.curves.recommended.isna()]
    return table[(table.arm == arm) & (table.estimator == estimator)].iloc[10::10]


@pytest.mark.parametrize(
    ("case", "arguments"),
    [
        ("any_event", {"event_value": [1, 2], "competing": None}),
        ("delayed_entry", {"event_value": [1, 2], "competing": None, "entry": DATA.entry}),
        ("incidence", {}),
    ],
)
def test_crude_curves_are_those_of_survfit(case, arguments):
    fit = fit_of(**arguments)
    for arm, expected in R[case].items():
        ours = curve(fit, arm)
        assert_allclose(ours.risk, expected["risk"], rtol=1e-8)
        assert_allclose((ours.high - ours.risk) / Z, expected["se"], rtol=1e-6)
        if "at_risk" in expected:
            assert ours.at_risk.tolist() == expected["at_risk"]
    if case != "incidence":
        assert fit.average_effects.estimate[0] == pytest.approx(R[case]["1"]["mean"] - R[case]["0"]["mean"], rel=1e-7)


def test_the_crude_difference_in_mean_time_has_survfits_standard_error():
    crude = fit_of(event_value=[1, 2], competing=None).average_effects.iloc[0]
    assert (crude.high - crude.estimate) / Z == pytest.approx(np.hypot(*R["mean_se"].values()), rel=1e-6)


@pytest.mark.parametrize(
    ("case", "arguments"),
    [
        ("crude", {}),
        ("adjusted", {}),
        ("adjusted_with_entry", {"entry": DATA.entry}),
    ],
)
def test_hazard_ratios_are_those_of_coxph(case, arguments):
    ratios = fit_of(**arguments).hazard_ratios
    ours = ratios[ratios.recommended.isna() & (ratios.estimator == case.partition("_")[0])].iloc[0]
    assert np.log(ours.estimate) == pytest.approx(R[case]["log_ratio"], abs=1e-4)  # but for the ridge
    assert np.log(ours.high / ours.estimate) / Z == pytest.approx(R[case]["se"], rel=1e-4)
    if case == "adjusted":  # R's test is model-based, and ours is robust
        assert ours.p_constant == pytest.approx(R["p_constant"], abs=0.03)


def clustered_se_by_hand(cluster):
    """Of the adjusted log hazard ratio, from the score residuals of Lin and Wei (1989)."""
    x, time, event = DATA[["a", "x1", "x2"]].to_numpy(), DATA.time.to_numpy(), (DATA.status == 1).to_numpy()
    model = PHReg(time, x, event).fit()
    at_risk = (time >= time[event, None]) * np.exp(x @ model.params)  # (events, patients)
    shares = at_risk / at_risk.sum(axis=1, keepdims=True)
    residuals = shares.T @ (shares @ x) - shares.sum(axis=0)[:, None] * x
    residuals[event] += x[event] - shares @ x
    return np.linalg.norm(pd.Series(residuals @ model.cov_params()[0]).groupby(cluster).sum())


def test_the_hazard_ratios_clustered_error_is_that_of_coxph():
    """R's model has no terms for its sites. Nor has ours for clusters of one arm each, so a rewrite joins the two."""
    assert clustered_se_by_hand(DATA.site) == pytest.approx(R["adjusted_by_site"]["se"], rel=1e-4)
    cluster = DATA.site.astype(str) + DATA.a.astype(str)
    ratios = fit_of(cluster=cluster, inference={"sandwich": "hc0", "bootstrap": 0, "folds": 0}).hazard_ratios
    ours = ratios[ratios.recommended.isna() & (ratios.estimator == "adjusted")].iloc[0]
    se = np.log(ours.high / ours.estimate) / stats.t.ppf(
        0.975, len(DATA) ** 2 / (cluster.value_counts() ** 2).sum() - 1
    )
    assert se == pytest.approx(clustered_se_by_hand(cluster), rel=1e-3)


def test_the_adjusted_risks_are_near_those_of_riskregression():
    """Its models are not cross-fitted, and share one baseline hazard between the arms."""
    fit = fit_of(measure="risk", inference=VALUE_ONLY)
    effect, value = average_effect(fit), fit.value.set_index("policy").loc[["always 0", "always 1"]]
    se = (effect.high - effect.estimate) / Z
    assert effect.estimate == pytest.approx(R["ate"]["difference"], abs=se / 4)
    assert_allclose(value.estimate, R["ate"]["risk"], atol=value.se.min() / 4)
    assert se == pytest.approx(R["ate"]["se"], rel=0.05)


@pytest.mark.parametrize("entry", [None, DATA.entry])
def test_adjusted_curves_end_at_the_values_and_never_fall(entry):
    fit = fit_of(measure="risk", entry=entry, inference=VALUE_ONLY)
    value = fit.value.set_index("policy")
    for arm in "01":
        end = curve(fit, arm, "adjusted").iloc[-1]
        expected = value.loc[f"always {arm}", ["estimate", "low"]].tolist()
        # With entry, one term of the value's score is centred within each fold.
        assert_allclose(end[["risk", "low"]].tolist(), expected, atol=1e-9 if entry is None else 1e-3)
    assert fit.curves.groupby(["recommended", "arm", "estimator"], dropna=False).risk.is_monotonic_increasing.all()


def test_follow_up_accounts_for_everybody():
    fit = fit_of()
    everybody = fit.follow_up.iloc[-1]
    by_horizon = DATA.status.where(DATA.time <= 5)
    assert (everybody.events, everybody.competing) == ((by_horizon == 1).sum(), (by_horizon == 2).sum())
    assert everybody.events + everybody.competing + everybody.censored + everybody.followed == everybody.rows == 1500
    assert 0 < everybody.median_follow_up - R["median_follow_up"] < 0.1  # rounded up, as R's is one patient's time


def test_a_weight_of_two_is_a_second_copy():
    weights = 1 + (DATA.x2 > 0)
    weighted, copied = fit_of(weight=weights), fit_of(DATA.loc[DATA.index.repeat(weights)].reset_index())
    assert_allclose(curve(weighted, "1").risk, curve(copied, "1").risk)
    assert_allclose(weighted.hazard_ratios.estimate[:2], copied.hazard_ratios.estimate[:2], rtol=1e-4)


def test_no_small_count_follows_from_the_tables(tmp_path):
    data = DATA[:160]
    plain = fit_of(data)
    plan = plan_for(PDWOLS(outcome="survival", better="higher"), ["x1", "x2"], disclosure={"threshold": 10})
    plan["outcome"] |= {"column": "time", "event": "status", "event_value": 1, "competing": [2], "horizon": 5}
    fit = analysed(load_plan(write_study(tmp_path, data, **plan)))
    fates = ["events", "competing", "censored", "followed"]
    assert plain.follow_up[fates].min(axis=None) < 10 <= fit.follow_up[fates].fillna(10).min(axis=None)
    assert fit.follow_up[fates].iloc[-1].isna().all()
    for (_, arm, _), shown in fit.curves.groupby(["recommended", "arm", "estimator"], dropna=False):
        event_times = data.time[(data.status == 1) & (data.a == int(arm))]
        n_events = np.diff([np.sum(event_times <= time + 1e-9) for time in shown.dropna(subset="risk").time])
        counts = np.r_[n_events, shown.at_risk.dropna(), -shown.at_risk.dropna().diff()[1:]]
        assert n_events.sum() == np.sum(event_times <= 5)
        assert not ((counts > 0) & (counts < 10)).any()


@pytest.mark.parametrize("entry", [None, DATA.entry.round(1)])
def test_without_covariates_the_adjusted_curves_are_the_crude_ones(entry):
    time = DATA.time.round(1) + 0.1  # few enough times for each to be a step of its own
    estimator = PDWOLS(outcome="survival", better="higher")
    fit = estimator.fit(time, DATA.a, event=DATA.status, competing=2, entry=entry, horizon=5)
    for arm in "01":
        assert_allclose(curve(fit, arm, "adjusted").risk, curve(fit, arm).risk, atol=1e-6)


def test_the_curve_and_restricted_mean_by_hand():
    time, event, weight = np.tile([[1, 2, 2, 5], [1, 0, 1, 0], [1, 2, 1, 1]], 20)
    a = np.arange(80) // 40
    fit = PDWOLS(outcome="survival", better="higher").fit(time + a, a, event=event, horizon=4, weight=weight)
    crude = fit.curves.query("recommended.isna() and estimator == 'crude' and arm == '0'")
    assert_allclose(crude.risk, np.select([crude.time >= 2, crude.time >= 1], [0.4, 0.2]))
    assert fit.average_effects.estimate[0] == pytest.approx((2 + 0.8 + 0.6) - (1 + 0.8 + 2 * 0.6))
