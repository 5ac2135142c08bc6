"""Features in pairs: with both on, each still does its job, or the pair is refused with its reason.

option_properties.py says what each job is. pdWOLS takes every pair, and the other methods a covering subset.
"""

from itertools import combinations

import numpy as np
import pytest
from helpers import warning_names
from option_properties import (
    MISJUDGED,
    PROPERTIES,
    assert_estimates,
    assert_properties,
    assert_same_fit,
    finds_the_best_arm,
    known_fault,
)
from option_study import TRIM, Study
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier

from blipflow.estimators import PlanError

ONE_ARGUMENT = ("named_learner", "own_learner")  # both are `propensity_learner`, so they cannot be on together
PAIRS = [pair for pair in combinations(PROPERTIES, 2) if pair != ONE_ARGUMENT]

ONE_DECISION = "A cut-off or a capacity is for one decision"
REFUSED = {
    ("named_learner", "known_propensity"): "give only one of 'column' and 'learner'",
    ("own_learner", "known_propensity"): "A known `propensity` needs no `propensity_learner`",
    ("known_propensity", "propensity_terms"): "give only one of 'terms' and 'column'",
    ("known_propensity", "three_arms"): "A propensity column is for two arms",
    ("two_stages", "cutoff"): ONE_DECISION,
    ("two_stages", "capacity"): ONE_DECISION,
}

# What each method and outcome does not take. The outcome learner's check needs a continuous outcome or a count.
LACKS = {
    ("pdr", "count"): [],
    ("pdr", "binary"): ["two_stages", "outcome_learner"],
    ("penalized_g", "continuous"): ["three_arms", "two_stages"],
    ("penalized_g", "count"): ["three_arms", "two_stages"],
    ("penalized_g", "binary"): ["three_arms", "two_stages", "outcome_learner"],
    ("benefit_score", "continuous"): ["two_stages", "baseline"],
    ("benefit_score", "survival"): ["two_stages", "baseline", "outcome_weights", "outcome_learner"],
    ("value_search", "continuous"): ["three_arms", "two_stages", "baseline", "cutoff"],
    ("a_learning", "continuous"): ["baseline"],
    ("a_learning", "count"): ["three_arms", "baseline"],
    ("q_learning", "continuous"): ["baseline"],
}

QUICK = [
    ("trimming", "own_learner"),
    ("trimming", "imputation"),
    ("clipping", "imputation"),
    ("sampling_weights", "capacity"),
    ("clusters", "two_stages"),
    ("propensity_terms", "three_arms"),
    ("complete_cases", "outcome_weights"),
    ("forced", "baseline"),
    ("known_propensity", "outcome_learner"),
    ("cutoff", "compare"),
]


def covering_studies():
    """For each method and outcome, pairs that between them have every feature. Pairs not yet used come first."""
    rng = np.random.default_rng(0)
    shuffled = [PAIRS[index] for index in rng.permutation(len(PAIRS))]
    unused = [pair for pair in shuffled if pair not in REFUSED]
    for (method, outcome), lacks in LACKS.items():
        covered = set()
        possible = [pair for pair in unused if not set(pair) & set(lacks)]
        for n_new in (2, 1):
            for pair in possible:
                if len(set(pair) - covered) == n_new:
                    covered |= set(pair)
                    unused.remove(pair)
                    unused.append(pair)
                    yield Study(method, outcome, pair)
        assert covered == set(PROPERTIES) - set(lacks)


def case(study):
    is_quick = study.method == "pdwols" and study.features in QUICK
    marks = [] if is_quick else [pytest.mark.slow]
    return pytest.param(study, id=str(study), marks=marks + known_fault(study))


PDWOLS_STUDIES = [Study("pdwols", "continuous", pair) for pair in PAIRS if pair not in REFUSED]


@pytest.mark.parametrize("study", [case(study) for study in (*PDWOLS_STUDIES, *covering_studies())])
def test_both_features_do_their_jobs(study):
    assert_properties(study)


@pytest.mark.slow
@pytest.mark.parametrize("feature", sorted(set(PROPERTIES) - {*ONE_ARGUMENT, "known_propensity", "baseline"}))
def test_stacks_remove_a_bias_whichever_feature_is_on(feature):
    """Those in the middle band are seldom treated and do far better, which no straight line can follow."""
    study = Study("pdwols", "continuous", ("named_learner", feature))
    data = study.complete.assign(y=study.complete.y + 5 * study.complete.middle)

    def error(baseline, learner):
        estimator = study.estimator(penalty="none", baseline=baseline)
        fit = study.fit(data, estimator, propensity_learner=learner)
        return abs(fit.effects(data).iloc[:, -1].mean() - study.unpenalized.effects(data).iloc[:, -1].mean())

    assert error("auto", "auto") < error("linear", "logistic") / 3


@pytest.mark.parametrize(("pair", "reason"), REFUSED.items(), ids=["-".join(pair) for pair in REFUSED])
def test_the_pair_is_refused_with_its_reason(pair, reason):
    with pytest.raises(PlanError, match=reason):
        Study("pdwols", "continuous", pair).fit()


def test_a_refused_pair_is_given_no_other_reason():
    with pytest.raises(PlanError) as refusal:
        Study("pdwols", "continuous", ("named_learner", "known_propensity")).fit()
    assert len(str(refusal.value).splitlines()) == 1


def test_an_unsmoothed_search_on_certain_imputations_is_that_on_the_whole_data():
    study = Study("value_search", "continuous", ("imputation",))
    estimator = study.estimator(smooth=False)
    whole = study.fit(study.complete.assign(loses_sex=False), estimator)
    assert_estimates(study.fit(estimator=estimator), whole.coefficients.estimate)


@pytest.mark.parametrize("method", ["pdwols", "benefit_score"])
def test_a_constant_propensity_trims_nobody(method):
    study = Study(method, "continuous", ("trimming",))
    assert study.fitted.n_rows < len(study.complete)
    fit = study.fit(propensity_learner=DummyClassifier())
    assert "trimmed" not in warning_names(fit)
    assert_same_fit(fit, study.fit(propensity_learner=DummyClassifier(), trim=None))


@pytest.mark.slow
def test_a_random_forest_is_the_propensity_of_a_benefit_score():
    """Those in the middle band are seldom treated and do far better, which hides the effect from a constant model."""
    study = Study("benefit_score", "continuous", ("own_learner",))
    data = study.complete.assign(y=study.complete.y + 3 * study.complete.middle)
    forest = RandomForestClassifier(10, max_depth=3, max_features=None, min_samples_leaf=50, random_state=0)
    estimator = study.estimator(penalty="none", augment=False)  # so that all rests on the propensity

    def error_in_se(learner):
        intercept = study.fit(data, estimator, propensity_learner=learner).coefficients.iloc[0]
        return (intercept.full_estimate - 0.3) / intercept.full_se

    assert abs(error_in_se(forest)) < 3 < abs(error_in_se(DummyClassifier()))

    trimmed = study.fit(data, propensity_learner=forest, trim=TRIM)
    assert len(data) - trimmed.n_rows == pytest.approx(data.middle.sum(), rel=MISJUDGED)
    finds_the_best_arm(trimmed)
    assert not hasattr(forest, "estimators_"), "the user's own object was fitted"
