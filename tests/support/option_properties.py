"""What each feature should do, whichever others are on: one check per feature, of an `option_study.Study`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from option_study import (
    CAPACITY,
    CLIP,
    CONFOUNDERS,
    CUTOFF,
    MODIFIERS,
    N_ROWS,
    TRIM,
    VALUE,
    Study,
    history,
    squares,
    true_effects,
)
from scipy import stats

from blipflow.estimators import ALearning

EXACT = {"rtol": 1e-5, "atol": 1e-6}  # two iterative solvers of the same equations
WITHIN_SITES = {"rtol": 1e-3, "atol": 2e-4}  # their intercepts and the slopes are fitted in turn, and less exactly
SHARE_OF_SE = 0.25  # for fits that differ by design in a detail: see `Study.is_exact`
MISJUDGED = 0.1  # the share of the middle band that an estimated learner may put on the wrong side of a bound


def facts(fit, name):
    """The facts of the one warning of this name about the main method."""
    (note,) = (
        note
        for note in fit.warnings
        if note.name == name and note.method is None and note.facts.get("cause", "plan") == "plan"
    )
    return note.facts


def values(fit):
    return fit.value.set_index("policy")


def assert_same_fit(fit, other):
    assert fit.n_rows == other.n_rows
    for table in ("coefficients", "value", "allocation", "balance"):
        pd.testing.assert_frame_equal(getattr(fit, table), getattr(other, table), **EXACT)


def tolerance(study):
    return WITHIN_SITES if study.has("clusters") else EXACT


def assert_estimates(fit, expected, *, exact=True, within=EXACT):
    estimates = fit.coefficients.estimate
    if exact:
        assert_allclose(estimates, expected, **within)
    else:
        assert_allclose((estimates - expected) / fit.coefficients.full_se, 0, atol=SHARE_OF_SE)


def uses_the_propensity(study):
    """The balance table and the rule both follow the propensity that was worked out by hand."""
    data = study.analysed
    weights = study.weights(data)
    received = study.propensity[np.arange(len(data)), data.a]
    inverse = weights / np.maximum(received, 0.01)

    def difference(row_weights):
        means = [np.average(data.x1, weights=row_weights * (data.a == arm)) for arm in (0, 1)]
        return means[1] - means[0]

    balance = study.fitted.balance.query("stage == 1 and arm == '1' and term == 'x1'").iloc[0]
    # The ratio is free of the standard deviation that scales both.
    by_hand = difference(inverse) / difference(weights)
    assert_allclose(balance.weighted / balance.unweighted, by_hand, **tolerance(study))

    # Value search allows for the propensity's having been estimated, so it does not equal a fit with a known one.
    # Nor does PDR for a binary outcome, whose treatment model is of the patients without the event.
    if study.n_arms == 2 and study.method != "value_search" and study.outcome != "binary":
        unset = dict.fromkeys(["propensity_learner", "propensity_terms", "trim", "clip"])
        given = study.fit_unpenalized(data, propensity=study.propensity[:, 1], **unset)
        assert_estimates(study.unpenalized, given.coefficients.estimate, within=tolerance(study))


def trimming(study):
    """Exactly the rows that the chosen propensity implies are left out, and the rest are fitted as if alone."""
    n_trimmed = len(study.eligible) - len(study.analysed)
    assert n_trimmed > 0
    assert study.fitted.n_rows == len(study.analysed)
    assert facts(study.fitted, "trimmed")["rows"].count == n_trimmed
    assert_same_fit(study.fitted, study.fit(study.analysed, trim=None))


def clipping(study):
    """Low propensities are raised and counted, and nobody is left out."""
    n_low = (study.unclipped_propensity(study.analysed).min(axis=1) < CLIP).sum()
    assert study.fitted.n_rows == len(study.analysed)
    n_clipped = facts(study.fitted, "propensity_clipped")["rows"].count
    if study.has("named_learner"):
        assert_allclose(n_clipped, n_low, rtol=MISJUDGED)
    else:
        assert n_clipped == n_low
        uses_the_propensity(study)


def named_learner(study):
    """Splines find the band of patients who are seldom treated, which a logistic regression cannot."""
    eligible = study.eligible
    bound = 0.4 / study.n_arms  # between the band's propensity and everybody else's
    assert_allclose(len(eligible) - study.fit(trim=bound, clip=None).n_rows, eligible.middle.sum(), rtol=MISJUDGED)
    logistic = study.fit(trim=bound, clip=None, propensity_learner="logistic")
    assert len(eligible) - logistic.n_rows < MISJUDGED * eligible.middle.sum()
    if study.method == "pdwols" and not study.has("clipping"):  # which lets the band's confounding back in
        data = study.complete
        confounded = study.fit_unpenalized(data.assign(y=data.y + 10 * data.middle))
        bias = (confounded.effects(data) - study.unpenalized.effects(data)).iloc[:, -1].mean()
        crude_bias = 10 * (data.middle[data.a > 0].mean() - data.middle[data.a == 0].mean())
        assert abs(bias) < abs(crude_bias) / 3


def propensity_terms(study):
    """The propensity model sees its own terms, and no others."""
    blind = study.fit(propensity_terms=study.complete[["noise"]], propensity_learner="logistic", trim=TRIM, clip=None)
    assert blind.n_rows == len(study.eligible)
    if study.has("named_learner"):
        assert study.fit(propensity_terms=study.complete[["noise"]], trim=TRIM).n_rows == len(study.eligible)
    else:
        uses_the_propensity(study)


def twice(data):
    """Every row and a copy of it, which is another patient in the same cluster."""
    return pd.concat([data, data.assign(id=data.id + N_ROWS)], ignore_index=True)


def sampling_weights(study):
    """Constant weights are no weights, and a weight of three is three copies of a row."""
    assert_same_fit(study.fit(weight=np.full(N_ROWS, 7.0)), study.fit(weight=None))
    data = study.complete
    if study.method == "value_search" or study.has("named_learner"):  # these are tuned to the number of rows
        analysed = study.analysed
        if study.outcome != "survival" and not study.has("outcome_weights"):
            mean = np.average(analysed.y, weights=analysed.weight)
            assert_allclose(values(study.valued).estimate["observed"], mean, **EXACT)
        return
    heavy = data[data.weight == 3]
    copies = pd.concat([data, twice(heavy.assign(id=heavy.id + 2 * N_ROWS))], ignore_index=True)
    copied = study.fit_unpenalized(copies, weight=None)
    assert_estimates(study.unpenalized, copied.coefficients.estimate, exact=study.is_exact, within=tolerance(study))


def effective_clusters(study):
    """Kish's effective number."""
    totals = np.bincount(study.analysed.cluster, study.weights(study.analysed))
    return totals.sum() ** 2 / (totals**2).sum()


def clusters(study):
    """Clusters are adjusted for. Errors are by cluster, so a copy of each row within it adds nothing."""
    if study.method == "value_search":  # it has no standard errors but the value's
        observed = values(study.valued).loc["observed"]
        critical = (observed.high - observed.estimate) / observed.se
        assert_allclose(critical, stats.t.ppf(0.975, effective_clusters(study) - 1))
        return
    table = study.unpenalized.coefficients
    if table.full_se.isna().all():  # nor has a Cox loss
        assert study.outcome == "survival"
        return
    critical = (table.full_high - table.full_low) / (2 * table.full_se)
    assert_allclose(critical, stats.t.ppf(0.975, effective_clusters(study) - 1))
    without = study.fit_unpenalized(cluster=None).coefficients  # these clusters confound nothing
    assert (abs(table.estimate - without.estimate) / table.full_se).max() < 2
    uncorrected = {"bootstrap": 0, "folds": 2 if study.has("outcome_learner") else 0, "split": False, "sandwich": "hc0"}
    once, doubled = (
        study.fit_unpenalized(rows, inference=uncorrected).coefficients.full_se
        for rows in (study.complete, twice(study.complete))
    )
    # Copies that counted as independent would shrink the errors by 29%. They do give more sites an indicator.
    assert_allclose(np.mean(doubled / once), 1, atol=0.08)


def complete_cases(study):
    """Dropping is fitting the complete rows, and the others are counted."""
    dropped = facts(study.fitted, "missing_dropped")["exclusions"]
    assert sum(rows.count for rows in dropped.values()) == N_ROWS - len(study.eligible) > 0
    missing = {part: "stop" if choice == "drop" else choice for part, choice in study.missing.items()}
    assert_same_fit(study.fitted, study.fit(study.eligible, missing=missing))


def outcome_weights(study):
    """Rows without an outcome stay and are counted, and the others stand for them."""
    data = study.analysed
    assert study.fitted.n_rows == len(data)
    assert facts(study.fitted, "outcomes_weighted")["rows"].count == data.loses_outcome.sum()
    # Outcomes go missing as x2 rises. One that rises steeply with x2 has a complete-case mean that is far too low.
    x2 = study.complete.x2
    steep = (3 * x2).round().clip(-6, 6) + 6
    if study.outcome == "binary":
        steep = (x2 + 0.5 * study.complete.preference > 0).astype(float)
    truth = np.average(steep[data.index], weights=study.weights(data))
    biased = np.average(steep[data.index], weights=study.weights(data) * ~data.loses_outcome)
    observed = values(study.fit(study.complete.assign(y=steep), inference=VALUE)).estimate["observed"]
    assert abs(observed - truth) < abs(biased - truth) / 2


def imputation(study):
    """Where the lost values can be told for certain, imputing them gives the fit to the data that lost none."""
    assert study.fitted.n_rows == len(study.analysed)
    imputed = facts(study.fitted, "imputed")["missing"]
    assert {name: rows.count for name, rows in imputed.items()} == {"sex": study.eligible.loses_sex.sum()}
    assert abs(study.fitted.allocation.query("stage == 1").rows.sum() - len(study.analysed)) <= study.n_arms**2 / 2
    whole = study.fit_unpenalized(study.complete.assign(loses_sex=False))
    assert_estimates(study.unpenalized, whole.coefficients.estimate, exact=study.is_exact)
    # Two copies that counted as independent would shrink the errors by 29%. As it is, each patient's copies are a
    # cluster, which brings a factor of n / (n - 1) to the variance.
    rtol = 1 / len(study.analysed) if study.is_exact else 0.02
    assert_allclose(study.unpenalized.coefficients.full_se, whole.coefficients.full_se, rtol=rtol)


def clear_cases(n_arms):
    """Patients who are far from a tie, and the best arm of each."""
    patients = pd.DataFrame({"x1": [2.0, -2.0, 2.0], "x2": [-2.0, -1.0, 2.5], "noise": 0.0, "sex": 0.0})
    effects = true_effects(patients).assign(reference=0.0)[["reference", 1, 2]].to_numpy()
    return patients, effects[:, :n_arms].argmax(axis=1)


def finds_the_best_arm(fit, n_arms=2):
    patients, best = clear_cases(n_arms)
    assert_array_equal(fit.recommend(patients), best)


def three_arms(study):
    """Each arm has effects of its own, and is recommended where it is best."""
    fit = study.fitted
    assert list(fit.coefficients.query("stage == 1").arm.unique()) == ["1", "2"]
    patients, best = clear_cases(study.n_arms)
    if rations_by_absolute_benefit(study):  # a large ratio earns no place for a patient who does well on any arm
        effects = np.column_stack([np.zeros(len(patients)), fit.effects(patients)])
        assert_array_equal(effects.argmax(axis=1), best)
        best = np.where(fit.absolute_benefit(patients) >= least_benefit_treated(study), best, 0)
    assert_array_equal(fit.recommend(patients), best)


def two_stages(study):
    """The last stage is a fit of one decision, and the first stage's rule is still the right one."""
    finds_the_best_arm(study.fitted, study.n_arms)
    if study.has("outcome_weights"):  # their model has both stages' history, which one decision lacks
        return
    data = study.analysed
    weight = data.weight if study.has("sampling_weights") else None
    cluster = data.cluster if study.has("clusters") else None
    estimator = study.estimator(penalty="none")
    alone = estimator.fit(
        data.y,
        data.second,
        data[MODIFIERS],
        history(data),
        weight=weight,
        cluster=cluster,
        propensity_learner="logistic",
    )
    last = study.unpenalized.coefficients.query("stage == 2")
    assert_allclose(last.estimate, alone.coefficients.estimate, **EXACT)
    rtol = 1 / len(data) if study.has("imputation") else EXACT["rtol"]  # see `imputation`
    assert_allclose(last.full_se, alone.coefficients.full_se, rtol=rtol)


def forced(study):
    """A modifier of nothing is in the rule, for every arm and stage."""
    noise = study.fitted.coefficients.query("term == 'noise'")
    assert noise.selected.all()
    assert (noise.estimate != 0).all()
    if study.method in ("pdwols", "penalized_g"):  # the others' tuning admits more noise unasked
        assert "noise" not in study.fit(forced=()).selected


def cutoff(study):
    """Nobody leaves the reference arm for less than the cut-off, though some would have benefited."""
    data = study.analysed
    benefit = study.fitted.benefit(data)
    treated = study.fitted.recommend(data) != 0
    assert benefit.between(0, CUTOFF).any()
    assert not treated[benefit < CUTOFF].any()
    if not study.has("capacity"):
        assert treated[benefit > CUTOFF].all()
    allocated = study.fitted.allocation.query("recommended != '0'").rows.sum()
    assert allocated == treated.sum()


def rations_by_absolute_benefit(study):
    """A cut-off keeps a capacity on the rule's own scale, which for a continuous outcome is absolute already."""
    return study.has("capacity") and study.outcome != "continuous" and not study.has("cutoff")


def least_benefit_treated(study):
    data = study.analysed
    return study.fitted.absolute_benefit(data)[study.fitted.recommend(data) != 0].min()


def capacity(study):
    """The places are filled, to within one patient and under the weights, by those who benefit most."""
    data = study.analysed
    shares = study.weights(data) / study.weights(data).sum()
    benefit = (study.fitted.absolute_benefit if rations_by_absolute_benefit(study) else study.fitted.benefit)(data)
    treated = study.fitted.recommend(data) != 0
    assert CAPACITY - shares.max() - 1e-9 <= shares @ treated <= CAPACITY + 1e-9
    assert benefit[treated].min() > benefit[~treated].max()


def baseline(study):
    """The treatment-free model has the squares, and the rule does not."""
    data = study.complete
    assert set(study.fitted.coefficients.term) == {"Intercept", *MODIFIERS}
    if study.outcome == "continuous":
        other = study.fit_unpenalized(data.assign(y=data.y + 3 * data.x2**2))
    else:
        covariates = data[MODIFIERS + CONFOUNDERS]
        by_hand = {"confounders": data[CONFOUNDERS].join(squares(covariates))}
        if not study.has("propensity_terms", "known_propensity"):
            by_hand["propensity_terms"] = study.with_gaps(data)[MODIFIERS + CONFOUNDERS]
        other = study.fit(data, study.untuned(baseline="linear"), **by_hand)
    assert_estimates(study.unpenalized, other.coefficients.estimate, exact=not study.has("named_learner"))


def stepped_outcome(data):
    """The outcome under the reference arm, in a shape that a tree can learn exactly and a linear model cannot."""
    return 1.0 + 4 * (data.distance > 0.5)


def outcome_learner(study):
    """With a learner that leaves no residuals the value is exact, whatever the propensity. The rule ignores it."""
    data = study.complete
    fit = study.fit(data.assign(y=stepped_outcome(data) + data.a))
    truth = np.average(stepped_outcome(study.analysed), weights=study.weights(study.analysed))
    always_reference = "always 0 then 0" if study.has("two_stages") else "always 0"
    assert_allclose(values(fit).estimate[always_reference], truth, **EXACT)
    assert_estimates(study.fitted, study.fit(outcome_learner=None, inference=None).coefficients.estimate)


def compare(study):
    """A method agrees with itself, and another method gets the value that it has when fitted alone."""
    if study.has_visits or study.outcome == "survival":
        rival = study.estimator(capacity=0.1)
    else:
        rival = ALearning(outcome=study.outcome, better="higher", penalty="none")
        if study.has("three_arms") and study.outcome != "continuous":
            rival = study.estimator(penalty="none")
    fit = study.fit(compare=[study.estimator(), rival], inference=VALUE)
    main, itself, other = (row for _, row in fit.comparison.iterrows())
    assert itself.agreement == 1
    pd.testing.assert_series_equal(itself, main, check_names=False)
    alone = study.fit(estimator=rival, compare=(), inference=VALUE)
    columns = ["estimate", "low", "high"]
    assert_allclose(other[columns].astype(float), values(alone).loc["rule", columns].astype(float), **EXACT)
    stages = range(1, len(fit.rule.stages) + 1)
    agreed = [fit.recommend(study.analysed, stage) == alone.recommend(study.analysed, stage) for stage in stages]
    assert_allclose(other.agreement, np.mean(agreed))


PROPERTIES = {
    "trimming": trimming,
    "clipping": clipping,
    "named_learner": named_learner,
    "own_learner": uses_the_propensity,
    "known_propensity": uses_the_propensity,
    "propensity_terms": propensity_terms,
    "sampling_weights": sampling_weights,
    "clusters": clusters,
    "complete_cases": complete_cases,
    "outcome_weights": outcome_weights,
    "imputation": imputation,
    "three_arms": three_arms,
    "two_stages": two_stages,
    "forced": forced,
    "cutoff": cutoff,
    "capacity": capacity,
    "baseline": baseline,
    "outcome_learner": outcome_learner,
    "compare": compare,
}


def known_fault(study):
    """Marks for a study that fails through a fault in blipflow. They are strict, so mending it must remove them."""
    if not (study.method == "value_search" and study.has("imputation")):
        return []
    reason = "The search's smoothing narrows with the number of stacked rows, not of patients."
    return [pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)]


def assert_properties(study: Study):
    """Every feature that is on does its job. Unpenalized pdWOLS also equals weighted least squares by hand."""
    for feature in study.features:
        PROPERTIES[feature](study)
    if study.method == "pdwols" and not (study.has("named_learner") or study.has("clusters")):
        assert_estimates(study.unpenalized, study.dwols(), exact=study.is_exact)
