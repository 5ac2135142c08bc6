"""Every cell of docs/combinations.md: "yes" does what the feature is for, and "no" gives the right reason.

A row that is an option has its check in option_properties.py, which test_option_pairs.py also runs in pairs.
"""

from functools import cache

import numpy as np
import option_properties as properties
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose
from option_properties import finds_the_best_arm, stepped_outcome, values
from option_study import ESTIMATORS, HORIZON, N_ROWS, VALUE, Study, true_effects
from scipy import stats

from blipflow.estimators import PlanError

HEADER, _, *ROWS = (
    [cell.strip() for cell in line.strip("|").split("|")]
    for line in (ROOT / "docs" / "combinations.md").read_text().splitlines()
    if line.startswith("|")
)
MOST_SE = 4  # between an estimate and the truth: some hundred are compared, so one beyond this has a chance under 1%


@cache
def study_of(method, *features):
    return Study(method, "count" if method == "pdr" else "continuous", features)


@cache
def resampled(method):
    return study_of(method).fit(inference=VALUE | {"split": True, "bootstrap": 4})


def option(feature):
    return lambda method: properties.PROPERTIES[feature](study_of(method, feature))


def outcome(kind):
    def check(method):
        """The rule is right, and the value of observed practice is the outcome's mean."""
        study = Study(method, kind)
        finds_the_best_arm(study.valued)
        data = study.complete
        observed = values(study.valued).loc["observed"]
        if kind != "survival":
            assert_allclose(observed.estimate, data.y.mean())
            return
        mean_time = np.exp(0.2 + 0.5 * data.x1 + 0.3 * data.x2 + data.a * true_effects(data)[1])
        restricted_mean = (mean_time * (1 - np.exp(-HORIZON / mean_time))).mean()
        assert abs(observed.estimate - restricted_mean) < MOST_SE * observed.se

    return check


def visits(method):
    """Patients are counted, and are the independent units."""
    study = study_of(method, "visits")
    assert study.fitted.details.set_index("name").value["patients"] == N_ROWS / 3
    finds_the_best_arm(study.fitted)
    by_patient = study.fit(cluster=study.complete.id)
    assert_allclose(by_patient.coefficients.full_se, study.fitted.coefficients.full_se)


def assert_near_the_truth(table, prefix):
    truth = table.term.map({"Intercept": 0.3, "x1": -1.2}).fillna(0)
    low = table[f"{prefix}_low"]
    high = table[f"{prefix}_high"]
    se = (high - low) / (2 * stats.norm.ppf(0.975))
    assert (abs(table[f"{prefix}_estimate"] - truth) < MOST_SE * se).all()
    assert high[table.term == "x1"].item() < 0


def full_intervals(method):
    """Every candidate has one, near the truth, and the real modifier's excludes zero."""
    assert_near_the_truth(resampled(method).coefficients, "full")


def split_intervals(method):
    """Likewise for the terms that one half selected. From half of the patients, they are wider on the whole."""
    table = resampled(method).coefficients.dropna(subset="split_low")
    assert_near_the_truth(table, "split")
    assert (table.split_high - table.split_low).sum() > (table.full_high - table.full_low).sum()


def global_test(method):
    """It finds the real modifier, and nothing once the outcome has no part that the arm could change."""
    (test,) = resampled(method).heterogeneity.itertuples()
    assert test.terms == 4
    assert test.p < 1e-6
    study = study_of(method)
    shuffled = np.random.default_rng(0).permutation(study.complete.y)
    assert study.fit(study.complete.assign(y=shuffled)).heterogeneity.p.item() > 0.01


def selection_rates(method):
    """They are shares of the four replicates, and the real modifier is in all of them."""
    rates = resampled(method).coefficients.set_index("term").selection_rate
    assert rates.isin([0, 0.25, 0.5, 0.75, 1]).all()
    assert rates["x1"] == 1


def verdict(method):
    """Tailoring helps, the benefit seen rises with that predicted, and treating everybody is the arms' contrast."""
    fit = resampled(method)
    value = values(fit).estimate
    assert fit.verdict.gain.low > 0
    assert_allclose(fit.verdict.gain.estimate, value["rule"] - max(value["always 0"], value["always 1"]))
    assert fit.calibration.rows.sum() == N_ROWS
    assert fit.calibration.estimate.iloc[0] < 0 < fit.calibration.estimate.iloc[-1]
    everybody = fit.targeting.iloc[-1]
    assert_allclose([everybody.share, everybody.estimate], [1, value["always 1"] - value["always 0"]])


def sensitivity(method):
    """The E-value of VanderWeele and Ding (2017), of the gain among those for whom the rule departs from each arm."""
    fit = resampled(method)
    table = fit.sensitivity.set_index("policy")
    assert list(table.index) == ["always 0", "always 1"]
    assert_allclose(table.e_value, table.ratio + np.sqrt(table.ratio * (table.ratio - 1)))
    assert ((table.e_value_limit > 1) & (table.e_value_limit < table.e_value)).all()
    study = study_of(method)
    if study.outcome == "continuous":
        effect = values(fit).estimate["gain over " + table.index].to_numpy() * N_ROWS / table.rows
        assert_allclose(table.ratio, np.exp(0.91 * effect / study.complete.y.std(ddof=0)))


def with_linear_baseline(study):
    """The value's outcome model has the method's baseline, and penalized G-estimation's squares would fit the bands."""
    return study.estimator(baseline="linear")


def flexible_propensity(method):
    """Splines find the seldom-treated band, and so take its confounding out of the value."""
    study = study_of(method, "named_learner")
    properties.named_learner(study)
    data = study.complete
    y = 1.0 + 10 * data.middle + data.x1.abs().round()  # the same under either arm

    def bias(learner):
        fit = study.fit(data.assign(y=y), with_linear_baseline(study), propensity_learner=learner, inference=VALUE)
        return values(fit).estimate["always 0"] - y.mean()

    assert abs(bias("splines")) < abs(bias("logistic")) / 2


def flexible_outcome_model(method):
    """The user's own learner gives an exact value, and boosting a narrower interval than a line through a step."""
    option("outcome_learner")(method)
    study = study_of(method)
    data = study.complete
    y = stepped_outcome(data)

    def width_of_effect(learner):
        fit = study.fit(data.assign(y=y + data.a), with_linear_baseline(study), inference=VALUE | {"learner": learner})
        effect = fit.subgroups.query("by == 'everybody'").iloc[0]
        assert abs(effect.estimate - 1) < effect.high - effect.low
        return effect.high - effect.low

    assert width_of_effect("boosting") < width_of_effect("linear")


FEATURES = {
    "Continuous outcome": outcome("continuous"),
    "Count outcome": outcome("count"),
    "Binary outcome": outcome("binary"),
    "Survival outcome": outcome("survival"),
    "Three or more arms": option("three_arms"),
    "Several stages": option("two_stages"),
    "Visits": visits,
    "Full-model intervals": full_intervals,
    "Split-sample intervals": split_intervals,
    "Global test": global_test,
    "Selection rates": selection_rates,
    "Verdict, calibration and targeting": verdict,
    "Sensitivity to confounding": sensitivity,
    "Least worthwhile benefit": option("cutoff"),
    "Capacity": option("capacity"),
    "Complete cases": option("complete_cases"),
    "Weights for missing outcomes": option("outcome_weights"),
    "Imputed covariates": option("imputation"),
    "Clusters": option("clusters"),
    "Sampling weights": option("sampling_weights"),
    "Trimming": option("trimming"),
    "Clipping": option("clipping"),
    "Flexible propensity": flexible_propensity,
    "Flexible outcome model": flexible_outcome_model,
}

REASONS = {
    "Continuous outcome": "The method {method} is for .* outcomes, and this one is continuous",
    "Count outcome": "The method {method} is for .* outcomes, and this one is count",
    "Binary outcome": "The method {method} is for .* outcomes, and this one is binary",
    "Survival outcome": "The method {method} is for .* outcomes, and this one is survival",
    "Three or more arms": "compares two arms, and 'a' has 3",
    "Several stages": "The method {method} is for one decision",
    "Visits": "The method {method} needs one row per patient. For visits, use penalized_g",
    "Least worthwhile benefit": "has no scale, so a `cutoff` would mean nothing",
}

FIGURES = {
    "Full-model intervals": lambda fit: fit.coefficients.full_low,
    "Split-sample intervals": lambda fit: fit.coefficients.split_low,
    "Global test": lambda fit: fit.heterogeneity.p,
}


def cells(answer):
    return [
        (feature, method)
        for feature, *row in ROWS
        for method, cell in zip(HEADER[1:], row, strict=True)
        if cell == answer
    ]


def test_the_table_has_every_method_and_feature():
    assert HEADER[1:] == list(ESTIMATORS)
    assert [row[0] for row in ROWS] == list(FEATURES)
    assert {cell for row in ROWS for cell in row[1:]} == {"yes", "no", "null"}


def marked(feature, method):
    marks = [pytest.mark.slow] if feature.startswith("Flexible") else []
    if feature == "Imputed covariates":
        marks += properties.known_fault(study_of(method, "imputation"))
    return pytest.param(feature, method, marks=marks)


@pytest.mark.parametrize(("feature", "method"), [marked(*cell) for cell in cells("yes")])
def test_yes_does_its_job(feature, method):
    FEATURES[feature](method)


@pytest.mark.parametrize(("feature", "method"), cells("no"))
def test_no_gives_its_reason(feature, method):
    reason = REASONS[feature].format(method=method)
    if (feature, method) == ("Several stages", "penalized_g"):
        reason = r"give `time` \(one row per visit\) or `stages` \(one row per patient\), not both"
    if (feature, method) == ("Survival outcome", "penalized_g"):
        reason = "A survival outcome needs one row per patient"
    with pytest.raises(PlanError, match=reason):
        FEATURES[feature](method)


@pytest.mark.parametrize(("feature", "method"), cells("null"))
def test_null_gives_a_rule_without_the_figure(feature, method):
    finds_the_best_arm(resampled(method))
    assert FIGURES[feature](resampled(method)).isna().all()
