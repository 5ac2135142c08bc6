"""Prespecified subgroups, secondary outcomes, and Table 1."""

import numpy as np
import pandas as pd
import pytest
from helpers import VALUE_ONLY, plan_for, simulate, write_study
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from without_flow import analysed

from blipflow.estimators import PDR, PDWOLS, BlipflowError, Stage
from blipflow.schemas import load_plan

HIGHER = PDWOLS(better="higher")
Y, A, X = simulate("continuous", 4000)


def test_subgroups_have_their_true_effects_and_walds_test():
    noise = pd.Series(np.where(X.x3 > 0, "yes", "no"), name="noise").mask(X.x4 > 2)
    fit = HIGHER.fit(Y, A, X, subgroups=[noise, {"column": X.x1, "cuts": [-0.5, 0.5]}], inference=VALUE_ONLY)
    by_x1, by_noise = (fit.planned_subgroups.query("by == @name") for name in ("x1", "noise"))
    assert by_x1.group.tolist() == ["under -0.5", "-0.5 to under 0.5", "0.5 or more"]
    truth = (0.3 - X.x1).groupby(pd.cut(X.x1, [-9, -0.5, 0.5, 9]), observed=True).mean().to_numpy()
    assert (abs(by_x1.estimate - truth) < 1.5 * (by_x1.high - by_x1.estimate)).all()
    assert (by_x1.p_difference < 1e-6).all()
    assert by_noise.rows.tolist() == noise.value_counts().sort_index().tolist()
    z = np.diff(by_noise.estimate).item() / np.hypot(*(by_noise.high - by_noise.estimate) / 1.96)
    assert by_noise.p_difference.iloc[0] == pytest.approx(2 * stats.norm.sf(abs(z)), abs=0.005)
    assert by_noise.ratio.isna().all()


def test_one_rate_ratio_is_an_interaction_of_differences_alone():
    rng = np.random.default_rng(0)
    old, a = rng.integers(2, size=(2, 6000))
    fit = PDR(outcome="count", better="lower").fit(
        rng.poisson(np.exp(1.5 * old - 0.5 * a)), a, {"old": old}, subgroups=[old]
    )
    groups = fit.planned_subgroups
    assert_allclose(groups.ratio, np.exp(-0.5), rtol=0.1)
    assert groups.p_difference[0] < 1e-6 < 0.01 < groups.p_ratio[0]


def test_secondary_outcomes_are_valued_under_the_same_rule():
    rng = np.random.default_rng(1)
    risks = expit(np.add.outer([0, 1], (-2 + X.x2).to_numpy()))
    bleed = pd.Series(rng.binomial(1, np.where(A, risks[1], risks[0])), name="bleed").mask(rng.random(4000) < 0.1)
    time, lost = rng.exponential(2 + A), rng.exponential(6, 4000)
    survival = {"column": np.minimum(time, lost), "event": time < lost, "horizon": 2}
    secondary = [
        {"column": bleed, "type": "binary", "better": "lower"},
        survival | {"type": "survival", "better": "higher"},
    ]
    fit = HIGHER.fit(Y, A, X, secondary=secondary, inference=VALUE_ONLY)
    treated, lines = fit.recommend(X).to_numpy(), fit.secondary.set_index(["column", "policy"])
    for policy, arm in {"rule": treated, "always 0": 0, "always 1": 1}.items():
        truths = {"bleed": np.where(arm, risks[1], risks[0]), "secondary 2": (2 + arm) * (1 - np.exp(-2 / (2 + arm)))}
        for column, truth in truths.items():
            line = lines.loc[column, policy]
            assert abs(line.estimate - np.mean(truth)) < 3 * line.se
            assert line.difference == pytest.approx(line.estimate - lines.estimate[column, "always 0"])
    assert fit.value.equals(HIGHER.fit(Y, A, X, inference=VALUE_ONLY).value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"subgroups": [X.x1]}, "Give its subgroups' `cuts`"),
        ({"subgroups": [{"column": X.x1, "cuts": [1, 0]}]}, "must increase"),
        ({"subgroups": [{"column": np.where(A, "a", "b"), "cuts": [1]}]}, "is not a number"),
        ({"subgroups": [pd.Series(A, name="treatment")]}, "known before the decision"),
        ({"secondary": [{"column": X.x1, "type": "continuous", "better": "lower"}]}, "which is the outcome"),
        ({"secondary": [{"column": Y + 1, "type": "binary", "better": "lower"}]}, "neither 0 nor 1"),
        ({"secondary": [{"column": Y + 1, "type": "continuous"}]}, "better"),
    ],
)
def test_faults(arguments, message):
    with pytest.raises(BlipflowError, match=message):
        HIGHER.fit(Y, A, X, **arguments)


def test_they_are_for_one_decision():
    with pytest.raises(BlipflowError, match="for one decision"):
        HIGHER.fit_stages(Y, [Stage(A), Stage(1 - A)], subgroups=[X.x1 > 0])


def test_table_one_is_pandas_before_weighting_and_balanced_after():
    x = X[["x1", "x2"]].assign(site=np.where(X.x1 > 0, "north", "south"))
    table = HIGHER.fit(Y, A, x).characteristics
    x1, north = table.query("column == 'x1'"), table.query("level == 'north'")
    assert_allclose(x1["mean"], x.x1.groupby(A).mean())
    assert_allclose(x1.sd, x.x1.groupby(A).std(ddof=0))
    assert north.rows.tolist() == (x.site == "north").groupby(A).sum().tolist()
    assert np.ptp(x1.weighted_mean) < 0.03 < 0.3 < np.ptp(x1["mean"])
    assert np.ptp(north.weighted_mean) < 0.02 < 0.1 < np.ptp(north["mean"])


def test_a_notebook_shows_the_summary_and_each_figure():
    fit = HIGHER.fit(Y, A, X.rename(columns={"x1": "<b>"}), subgroups=[X.x2 > 0], inference=VALUE_ONLY)
    assert "&lt;b&gt;" in fit._repr_html_()
    assert {"balance", "calibration", "modifiers", "net_benefit", "planned_subgroups"} < set(fit.figures())
    assert "&lt;b&gt;" in fit.plot("modifiers")._repr_svg_()
    assert len(fit.plot("calibration").figure().axes) == 2
    with pytest.raises(BlipflowError, match="Did you mean 'balance'"):
        fit.plot("balanse")


def test_few_events_leave_room_for_more():
    y, a, x = simulate("binary", 2000)
    healthy = np.arange(2000) < 200
    bleed = np.arange(2000) == a.argmax()
    secondary = [{"column": bleed, "type": "binary", "better": "lower"}]
    fit = PDR(outcome="binary", better="lower").fit(
        y * ~healthy, a, x.assign(healthy=healthy), subgroups=[healthy], secondary=secondary, inference=VALUE_ONLY
    )
    group = fit.planned_subgroups.iloc[1]
    assert group.low < -0.03 and group.high > 0.03  # Newcombe's interval for 0 of 100 in each arm is about 0.037
    assert np.isnan([group.ratio, group.p_difference]).all()
    never = fit.secondary.set_index("policy").loc["always 0"]
    assert (never.estimate, never.low) == (0, 0)
    assert never.high == pytest.approx(3 / np.sum(a == 0), rel=0.05)


def test_a_rare_value_of_a_number_is_suppressed_in_table_one(tmp_path):
    x = X.assign(dialysis=1 + (np.arange(4000) < 12))
    plan = write_study(tmp_path, x.assign(y=Y, a=A), **plan_for(HIGHER, x, disclosure={"threshold": 10}))
    table = analysed(load_plan(plan)).characteristics
    assert table.groupby("column")["mean"].count().to_dict() == {"dialysis": 0, "x1": 2, "x2": 2, "x3": 2, "x4": 2}
