"""Features in pairs: with both on, each still does its job, or the pair is refused with its reason.

Each function below checks one feature of a `Study`, whichever others are on. pdWOLS takes every pair, and must also
equal weighted least squares by hand. Each other method takes pairs that between them have every feature.
"""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS
from numpy.testing import assert_allclose, assert_array_equal
from option_study import (
    CAPACITY,
    CLIP,
    CUTOFF,
    MODIFIERS,
    N_ROWS,
    VALUE,
    Study,
    history,
    squares,
    true_effects,
)
from scipy import stats

from blipflow.estimators import PlanError

EXACT = {"rtol": 1e-5, "atol": 1e-6}  # two iterative solvers of the same equations
WITHIN_SITES = {"rtol": 1e-3, "atol": 2e-4}  # their intercepts and the slopes are fitted in turn, and less exactly


def facts(fit, name):
    """The facts of the one warning of this name that the plan caused."""
    (note,) = (note for note in fit.warnings if note.name == name and note.facts.get("cause", "plan") == "plan")
    return note.facts


def value(fit, policy):
    return fit.value.set_index("policy").loc[policy]


def tolerance(study):
    return WITHIN_SITES if study.has("clusters") else EXACT


def assert_same_fit(fit, other):
    assert fit.n_rows == other.n_rows
    for table in ("coefficients", "allocation", "balance"):
        pd.testing.assert_frame_equal(getattr(fit, table), getattr(other, table), **EXACT)


def assert_estimates(study, expected):
    table = study.unpenalized.coefficients
    if study.has("outcome_weights"):  # whose model has a weak ridge
        assert_allclose((table.estimate - expected) / table.full_se, 0, atol=0.25)
    else:
        assert_allclose(table.estimate, expected, **tolerance(study))


def uses_the_propensity(study):
    """The balance table and the rule both follow the propensity that was worked out by hand."""
    data = study.analysed
    weights = study.weights(data)
    inverse = weights / np.maximum(study.propensity[np.arange(len(data)), data.a], 0.01)
    weighted, unweighted = (
        np.diff([np.average(data.x1, weights=each * (data.a == arm)) for arm in (0, 1)]) for each in (inverse, weights)
    )
    balance = study.fitted.balance.query("stage == 1 and arm == '1' and term == 'x1'").iloc[0]
    # The ratio is free of the standard deviation that scales both.
    assert_allclose(balance.weighted / balance.unweighted, weighted / unweighted, **tolerance(study))

    # Value search allows for the propensity's having been estimated, so it does not equal a fit with a known one.
    # Nor does a binary outcome's, whose treatment model is of the patients without the event.
    if study.n_arms == 2 and study.method != "value_search" and study.outcome != "binary":
        unset = dict.fromkeys(["propensity_learner", "propensity_terms", "trim", "clip"])
        given = study.fit(data, study.untuned, propensity=study.propensity[:, 1], **unset)
        assert_allclose(given.effects(data), study.unpenalized.effects(data), **WITHIN_SITES)


def trimming(study):
    """Exactly the rows that the chosen propensity implies are left out, and the rest are fitted as if alone."""
    assert facts(study.fitted, "trimmed")["rows"].count == len(study.eligible) - len(study.analysed) > 0
    assert_same_fit(study.fitted, study.fit(study.analysed, trim=None))


def clipping(study):
    """Low propensities are raised and counted, and nobody is left out."""
    n_low = (study.unclipped_propensity(study.analysed).min(axis=1) < CLIP).sum()
    assert (study.fitted.n_rows, facts(study.fitted, "propensity_clipped")["rows"].count) == (
        len(study.analysed),
        n_low,
    )
    uses_the_propensity(study)


def sampling_weights(study):
    """A weight of two is two copies of a row, and the value of observed care is the weighted mean."""
    if study.is_tuned and not study.has("outcome_weights"):
        mean = np.average(study.analysed.y, weights=study.analysed.weight)
        assert_allclose(value(study.fit(inference=VALUE), "observed").estimate, mean, **EXACT)
    if not study.is_tuned:
        heavy = study.complete.query("weight == 2")
        copies = pd.concat([study.complete, heavy.assign(id=heavy.id + N_ROWS)])
        assert_estimates(study, study.fit(copies, study.untuned, weight=None).coefficients.estimate)


def clusters(study):
    """Intervals have the clusters' degrees of freedom, and a copy of each row within its cluster adds nothing."""
    totals = np.bincount(study.analysed.cluster, study.weights(study.analysed))
    critical = stats.t.ppf(0.975, totals.sum() ** 2 / (totals**2).sum() - 1)  # of Kish's effective number
    table = study.unpenalized.coefficients
    if study.is_tuned or study.outcome == "survival":  # these have no standard errors but the value's
        observed = value(study.fit(inference=VALUE), "observed")
        assert_allclose((observed.high - observed.estimate) / observed.se, critical)
        return
    assert_allclose((table.full_high - table.full_low) / (2 * table.full_se), critical)
    twice = pd.concat([study.complete, study.complete.assign(id=study.complete.id + N_ROWS)])
    # Copies that counted as independent would shrink the errors by 29%. They do give more sites an indicator.
    assert_allclose(np.mean(study.fit(twice, study.untuned).coefficients.full_se / table.full_se), 1, atol=0.1)


def complete_cases(study):
    """Dropping is fitting the complete rows, and the others are counted."""
    dropped = facts(study.fitted, "missing_dropped")["exclusions"]
    assert sum(rows.count for rows in dropped.values()) == N_ROWS - len(study.eligible) > 0
    missing = {part: "stop" if choice == "drop" else choice for part, choice in study.missing.items()}
    assert_same_fit(study.fitted, study.fit(study.eligible, missing=missing))


def outcome_weights(study):
    """Rows without an outcome stay and are counted, and the others stand for them."""
    data, x2 = study.analysed, study.complete.x2
    assert study.fitted.n_rows == len(data)
    assert facts(study.fitted, "outcomes_weighted")["rows"].count == data.loses_outcome.sum()

    # Outcomes go missing as x2 rises. One that rises steeply with x2 has a complete-case mean that is far too low.
    steep = (
        1 * (x2 + 0.5 * study.complete.preference > 0)
        if study.outcome == "binary"
        else (3 * x2).round().clip(-6, 6) + 6
    )
    truth, biased = (
        np.average(steep[data.index], weights=study.weights(data) * kept) for kept in (1, ~data.loses_outcome)
    )
    observed = value(study.fit(study.complete.assign(y=steep), inference=VALUE), "observed").estimate
    assert abs(observed - truth) < abs(biased - truth) / 2


def imputation(study):
    """Where the lost values can be told for certain, imputing them gives the fit to the data that lost none."""
    data, imputed = study.analysed, facts(study.fitted, "imputed")["missing"]
    assert {name: rows.count for name, rows in imputed.items()} == {"sex": study.eligible.loses_sex.sum()}
    assert study.fitted.allocation.query("stage == 1").rows.sum() == pytest.approx(len(data), abs=study.n_arms**2 / 2)
    whole = study.fit(study.complete.assign(loses_sex=False), study.untuned)
    if study.is_tuned:
        assert np.mean(study.fitted.recommend(data) == whole.recommend(data)) > 0.9
        return
    assert_estimates(study, whole.coefficients.estimate)
    # Two copies that counted as independent would shrink the errors by 29%. As it is, each patient's copies are a
    # cluster, which brings a factor of n / (n - 1) to the variance.
    rtol = 0.02 if study.has("outcome_weights") else 1 / len(data)
    assert_allclose(study.unpenalized.coefficients.full_se, whole.coefficients.full_se, rtol=rtol)


def finds_the_best_arm(study):
    """Of patients who are far from a tie, and whatever a capacity then leaves them."""
    patients = pd.DataFrame({"x1": [2.0, -2.0, 2.0], "x2": [-2.0, -1.0, 2.5], "noise": 0.0, "sex": 0.0})
    effects = np.column_stack([np.zeros(3), study.fitted.effects(patients)])
    assert_array_equal(effects.argmax(axis=1), true_effects(patients)[:, : study.n_arms].argmax(axis=1))
    if not study.has("capacity"):
        assert_array_equal(study.fitted.recommend(patients), effects.argmax(axis=1))


def two_stages(study):
    """The last stage is a fit of one decision, and the first stage's rule is still the right one."""
    finds_the_best_arm(study)
    if study.has("outcome_weights"):  # their model has both stages' history, which one decision lacks
        return
    data, last = study.analysed, study.unpenalized.coefficients.query("stage == 2")
    sampling = {"weight": study.weights(data), "cluster": data.cluster if study.has("clusters") else None}
    alone = study.untuned.fit(
        data.y, data.second, data[MODIFIERS], history(data), propensity_learner="logistic", **sampling
    )
    assert_allclose(last.estimate, alone.coefficients.estimate, **EXACT)
    assert_allclose(last.full_se, alone.coefficients.full_se, rtol=1 / len(data) if study.has("imputation") else 1e-5)


def forced(study):
    """A modifier of nothing is in the rule, for every arm and stage."""
    noise = study.fitted.coefficients.query("term == 'noise'")
    assert (noise.selected & (noise.estimate != 0)).all()
    if study.method in ("pdwols", "penalized_g"):  # the others' tuning admits more noise unasked
        assert "noise" not in study.fit(forced=()).selected


def cutoff(study):
    """Nobody leaves the reference arm for less than the cut-off."""
    benefit, treated = study.fitted.benefit(study.analysed), study.fitted.recommend(study.analysed) != 0
    assert benefit.between(0, CUTOFF).any() or study.method == "policy_tree"  # which has only a few effects
    assert not treated[benefit < CUTOFF].any()
    assert treated[benefit > CUTOFF].all() or study.has("capacity")
    assert study.fitted.allocation.query("recommended != '0'").rows.sum() == treated.sum() > 0


def capacity(study):
    """The places go to those who benefit most. They are filled to within one patient, or those who tie."""
    data, fit = study.analysed, study.fitted
    shares, treated = study.weights(data) / study.weights(data).sum(), fit.recommend(data) != 0
    # A cut-off keeps a capacity on the rule's own scale, which for a continuous outcome is absolute already.
    benefit = (fit.benefit if study.outcome == "continuous" or study.has("cutoff") else fit.absolute_benefit)(data)
    slack = {"policy_tree": 0.05, "r_learner": 0.01, "c_learning": 0.01}.get(study.method, shares.max())
    assert CAPACITY - slack - 1e-9 <= shares @ treated <= CAPACITY + 1e-9
    assert benefit[treated].min() > benefit[~treated].max()


def baseline(study):
    """The treatment-free model has the squares, and the rule does not."""
    data = study.complete
    assert set(study.fitted.coefficients.term) == {"Intercept", *MODIFIERS}
    if study.outcome == "continuous":
        other = study.fit(data.assign(y=data.y + 3 * data.x2**2), study.untuned)
    else:
        covariates = data[["x1", "x2", "noise", "hormone", "distance"]]
        by_hand = {"confounders": covariates.join(squares(covariates))}
        if not study.has("propensity_terms", "known_propensity"):
            lost = data.loses_sex & (study.missing["covariates"] != "stop")
            by_hand["propensity_terms"] = data[["sex"]].mask(lost).join(covariates)
        other = study.fit(data, study.untuned.model_copy(update={"baseline": "linear"}), **by_hand)
    assert_estimates(study, other.coefficients.estimate)


def outcome_learner(study):
    """With a learner that leaves no residuals the value is exact, whatever the propensity."""
    data = study.complete
    untreated = 1.0 + 4 * (data.distance > 0.5)  # a shape that a tree can learn exactly, and a line cannot
    fit = study.fit(data.assign(y=untreated + data.a), inference=VALUE)
    truth = np.average(untreated[study.analysed.index], weights=study.weights(study.analysed))
    assert_allclose(value(fit, "always 0 then 0" if study.has("two_stages") else "always 0").estimate, truth, **EXACT)


def compare(study):
    """Another method gets the value that it has when fitted alone, and its agreement with this one."""
    if study.method in ("pdwols", "policy_tree", "r_learner", "c_learning", "value_search"):
        rival = ESTIMATORS["a_learning"](outcome=study.outcome, better="higher", penalty="none", baseline="linear")
    else:
        rival = study.untuned
    fit, alone = study.fit(compare=[rival], inference=VALUE), study.fit(estimator=rival, inference=VALUE)
    columns, stages = ["estimate", "low", "high"], range(1, len(fit.rule.stages) + 1)
    assert_allclose(fit.comparison[columns], [each.value[columns].iloc[0] for each in (fit, alone)], **EXACT)
    agreed = [fit.recommend(study.analysed, stage) == alone.recommend(study.analysed, stage) for stage in stages]
    assert_allclose(fit.comparison.agreement, [1, np.mean(agreed)])


JOBS = dict.fromkeys(["own_learner", "known_propensity", "propensity_terms"], uses_the_propensity)
JOBS |= {job.__name__: job for job in (trimming, clipping, sampling_weights, clusters, complete_cases, outcome_weights)}
JOBS |= {
    job.__name__: job for job in (imputation, two_stages, forced, cutoff, capacity, baseline, outcome_learner, compare)
}
JOBS["three_arms"] = finds_the_best_arm
# Least squares by hand shows all that the other features do, but not these.
BEYOND_THE_ESTIMATES = "imputation", "forced", "cutoff", "capacity", "outcome_learner", "compare"

REFUSED = {
    ("own_learner", "known_propensity"): "A known `propensity` needs no `propensity_learner`",
    ("known_propensity", "propensity_terms"): "give only one of 'terms' and 'column'",
    ("known_propensity", "three_arms"): "A propensity column is for two arms",
    ("two_stages", "cutoff"): "A cut-off or a capacity is for one decision",
    ("two_stages", "capacity"): "A cut-off or a capacity is for one decision",
}
PAIRS = [pair for pair in combinations(JOBS, 2) if pair not in REFUSED]

# What each method and outcome does not take. The outcome learner's check needs a continuous outcome or a count.
LACKS = {
    ("pdr", "count"): "",
    ("pdr", "binary"): "two_stages outcome_learner",
    ("penalized_g", "continuous"): "three_arms two_stages",
    ("penalized_g", "count"): "three_arms two_stages",
    ("penalized_g", "binary"): "three_arms two_stages outcome_learner",
    ("benefit_score", "continuous"): "two_stages baseline",
    ("benefit_score", "survival"): "two_stages baseline outcome_weights outcome_learner",
    ("value_search", "continuous"): "three_arms two_stages baseline cutoff",
    ("a_learning", "continuous"): "baseline",
    ("a_learning", "count"): "three_arms baseline",
    ("q_learning", "continuous"): "baseline",
    ("policy_tree", "continuous"): "two_stages baseline forced",
    ("r_learner", "continuous"): "two_stages baseline",
    ("c_learning", "continuous"): "three_arms two_stages baseline cutoff",
}


def covering_studies():
    """For each method and outcome, pairs that between them have every feature. Pairs not yet used come first."""
    queue = [PAIRS[index] for index in np.random.default_rng(0).permutation(len(PAIRS))]
    for (method, outcome), lacks in LACKS.items():
        wanted = set(JOBS) - set(lacks.split())
        possible = [pair for pair in queue if set(pair) <= wanted]
        while wanted:
            pair = max(possible, key=lambda pair: len(wanted.intersection(pair)))
            wanted -= set(pair)
            queue.append(queue.pop(queue.index(pair)))
            yield Study(method, outcome, pair)


STUDIES = [*(Study("pdwols", "continuous", pair) for pair in PAIRS), *covering_studies()]


def test_every_method_is_tried():
    assert {study.method for study in STUDIES} == set(ESTIMATORS)


@pytest.mark.parametrize("study", STUDIES, ids=str)
def test_both_features_do_their_jobs(study):
    is_by_hand = study.method == "pdwols" and not study.has("clusters")
    if is_by_hand:
        assert study.unpenalized.n_rows == len(study.analysed)
        assert_estimates(study, study.dwols())
    for feature in study.features:
        if not is_by_hand or feature in BEYOND_THE_ESTIMATES:
            JOBS[feature](study)


@pytest.mark.parametrize(("pair", "reason"), REFUSED.items(), ids=["-".join(pair) for pair in REFUSED])
def test_the_pair_is_refused_with_its_reason_and_no_other(pair, reason):
    with pytest.raises(PlanError, match=reason) as refusal:
        Study("pdwols", "continuous", pair).fit()
    assert len(str(refusal.value).splitlines()) == 1


@pytest.mark.parametrize(
    "feature",
    [feature for feature in JOBS if feature not in ("known_propensity", "baseline", "own_learner", "compare")],
)
def test_stacks_remove_a_bias_whichever_feature_is_on(feature):
    """Those in the middle band are seldom treated and do far better, which no straight line can follow."""
    study = Study("pdwols", "continuous", ("band", feature))
    data = study.complete.assign(y=study.complete.y + 5 * study.complete.middle)

    def error(baseline, learner):
        fit = study.fit(data, study.estimator(penalty="none", baseline=baseline), propensity_learner=learner)
        return abs(fit.effects(data).iloc[:, -1].mean() - study.unpenalized.effects(data).iloc[:, -1].mean())

    assert error("auto", "auto") < error("linear", "logistic") / 3
