"""A frozen rule in new patients: its value and calibration against a slow rewrite, and the two populations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import plan_for, simulate, write_study
from resamples import value_folds
from without_flow import QUICK, published, without_drawing

from blipflow.estimators import PDWOLS
from blipflow.flows import validate

TERMS = ["x1", "x2"]


def patients(seed, slope=-1.0, n=800):
    y, a, x = simulate("continuous", n, seed, slope, p=2)
    return x.assign(y=y, a=a, w=1.0 + np.arange(n) % 3, falls=np.sin(np.arange(n)))


def run_of(folder, old=None, weight=None, options=(), **changes):
    """Lower is better, so the rule gives the drug where x1 is high."""
    plan = plan_for(PDWOLS(better="lower", **dict(options)), TERMS, inference=QUICK | {"folds": 3})
    plan["data"]["weight"] = weight
    return published(
        write_study(folder, patients(0) if old is None else old, **plan | changes, propensity={"learner": "logistic"})
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_of(tmp_path_factory.mktemp("run"))


def validation(run, new, folder):
    """The verdict, and a function that reads a table."""
    new.to_csv(folder / "new.csv", index=False)
    with without_drawing():
        summary = validate(run.path, folder / "new.csv", out=folder / "out")
    return summary.verdict, lambda name: pd.read_parquet(folder / "out" / "tables" / f"{name}.parquet")


def scores_by_hand(new, weight):
    """Each arm's AIPW score, from statsmodels on the same folds."""
    folds, x = value_folds(new.y, new.a, new[TERMS], 3, better="lower", weight=weight), sm.add_constant(new[TERMS])
    scores = np.zeros((2, len(new)))
    for fold in range(3):
        held = folds == fold
        treated = sm.GLM(new.a[~held], x[~held], sm.families.Binomial(), var_weights=weight[~held]).fit().predict(x)
        for arm, propensity in enumerate([1 - treated, treated]):
            rows = ~held & (new.a == arm)
            expected = sm.WLS(new.y[rows], x[rows], weight[rows]).fit().predict(x)
            scores[arm, held] = (expected + (new.a == arm) * (new.y - expected) / propensity)[held]
    return scores


@pytest.mark.parametrize("weighted", [False, True])
def test_values_and_calibration_are_those_of_a_plain_rewrite(weighted, run, tmp_path):
    run, new = run_of(tmp_path, weight="w") if weighted else run, patients(1)
    weight = new.w if weighted else np.ones(800)
    verdict, table = validation(run, new, tmp_path)
    scores = scores_by_hand(new, weight)
    of_rule = np.where(run.rule.recommend(new) == 1, scores[1], scores[0])

    def fitted(y, x=None):
        return sm.WLS(y, np.ones(800) if x is None else sm.add_constant(x), weight).fit(cov_type="HC0")

    gains = {"observed": new.y.to_numpy(), "always 0": scores[0], "always 1": scores[1]}
    by_hand = {"rule": of_rule} | {f"gain over {policy}": score - of_rule for policy, score in gains.items()}
    for policy, score in by_hand.items():
        ours = table("value").set_index("policy").loc[policy]
        assert (ours.estimate, ours.se) == pytest.approx((*fitted(score).params, *fitted(score).bse), rel=2e-3)
    assert verdict == "confirmed"

    predicted, seen = run.rule.absolute_benefit(new).to_numpy(), scores[0] - scores[1]
    expected = run.rule.expected(new).to_numpy()[np.arange(800), new.a]
    overall = table("calibration_overall").set_index("kind")
    for kind, (x, y) in {"benefit": (predicted, seen), "outcome": (expected, new.y.to_numpy())}.items():
        slope = np.asarray(fitted(y, x).conf_int())[1]
        assert list(overall.loc[kind, ["slope_low", "slope_high"]]) == pytest.approx(slope, rel=2e-3)
        assert overall.excess[kind] == pytest.approx(np.average(y - x, weights=weight), abs=1e-4)
    if not weighted:
        by_fifth = pd.Series(seen).groupby(pd.qcut(predicted, 5), observed=True).mean()
        assert list(table("calibration").query("kind == 'benefit'").estimate) == pytest.approx(list(by_fifth), abs=1e-4)


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (patients(1, slope=1.0), "worse"),
        (patients(1, slope=-0.3), "not_confirmed"),
        (patients(1).query("x1 < 0"), "not_tailored"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_verdict(new, expected, run, tmp_path):
    verdict, table = validation(run, new, tmp_path)
    assert verdict == expected
    assert (table("calibration_overall").slope_high[0] < 0) == (expected == "worse")


def test_a_negative_control_that_fails_in_the_new_patients_overrules_it(tmp_path):
    confounded = patients(1).assign(falls=lambda new: new.a + new.falls)
    assert validation(run_of(tmp_path, negative_controls=["falls"]), confounded, tmp_path)[0] == "control_failed"


def test_a_rule_that_overruns_its_capacity_gains_nothing_by_that_alone(tmp_path):
    """Here the drug helps everybody alike, and more patients are past the frozen cut-off."""
    new = patients(1, slope=0).assign(x1=lambda new: new.x1 + 1, y=lambda new: new.y - 2 * new.a)
    run = run_of(tmp_path, options={"capacity": 0.2})
    verdict, table = validation(run, new, tmp_path)
    value = table("value").set_index("policy").estimate
    share_by_lottery = (value["random 1"] - value["always 0"]) / -1.7
    assert 0.5 < run.rule.recommend(new).mean() == pytest.approx(share_by_lottery, abs=0.06)
    assert verdict == "not_confirmed"


def test_gains_are_net_of_the_rules_cost(tmp_path):
    run, new = run_of(tmp_path, options={"cost": 0.3}), patients(1)
    value = validation(run, new, tmp_path)[1]("value").set_index("policy").estimate
    gross = value["always 0"] - value["rule"]
    assert value["gain over always 0"] == pytest.approx(gross - 0.3 * run.rule.recommend(new).mean())


# The two populations

OLD = patients(0).assign(age=np.arange(800.0) % 100, site=(["North"] * 60 + ["South"] * 40) * 8)
OLD.loc[99, "site"] = "Mr Smith's"
NEW = patients(1).assign(age=OLD.age + 20, site=(["north"] * 30 + ["south"] * 70) * 8)


def populations(folder, new, **changes):
    table = validation(run_of(folder, OLD, confounders=["age", "site"], **changes), new, folder)[1]("populations")
    return table.set_index(table.level.fillna(table.column))


def test_standardised_differences_with_rare_labels_pooled(tmp_path):
    table = populations(tmp_path, NEW)
    assert {"age", "(rare)", "North", "South"} < set(table.index)
    assert "Mr Smith's" not in table.index
    assert table.difference["age"] == pytest.approx(20 / OLD.age.std(ddof=0))
    assert table.difference["North"] == pytest.approx(-0.3 / np.sqrt((0.6 * 0.4 + 0.3 * 0.7) / 2))


def test_small_counts_cannot_be_worked_out_even_from_imputed_copies(tmp_path):
    new = NEW.assign(
        age=[51] * 3 + [50] * 797, x2=NEW.x2.mask(NEW.index % 20 == 0), w=np.where(NEW.site == "north", 3, 1)
    )
    missing = {"covariates": "impute", "imputations": 5}
    table = populations(tmp_path, new, weight="w", missing=missing, disclosure={"threshold": 10})
    table = table.loc[["age", "(rare)", "North", "South"]]
    assert list(table.run_mean.notna()) == [True, False, False, False]
    assert list(table["mean"].notna()) == [False, True, True, True]
    assert table["mean"]["North"] == pytest.approx(90 / 160)
    assert table.difference.isna().all()
