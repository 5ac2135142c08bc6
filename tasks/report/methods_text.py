"""The methods section, fit for a manuscript."""

import numpy as np

from ...estimators.core.errors import listed
from ...estimators.results.results import Results
from ...estimators.results.statements import Statements
from ...estimators.spec.specification import StagePlan
from ...schemas.plan import Plan
from ..storage.versions import versions


def methods_paragraphs(plan: Plan, results: Results, say: Statements) -> list[str]:
    outcome, inference = plan.outcome, plan.inference
    design = [
        f"We estimated an individualized treatment rule for {say.name(outcome.column)} (a {outcome.type} outcome; "
        f"{outcome.better} is better) from {len(results.cohort) // results.cohort.sampling.n_imputations:,} records, "
        f"modelling the {say.rule.scale} of treatment as a function of candidate effect modifiers."
    ]
    if outcome.exposure:
        design.append(
            f"Follow-up time was taken from {outcome.exposure}, and a policy's value is the mean of patients' rates."
        )
    if plan.data.weight:
        design.append(f"Records were weighted by {plan.data.weight}.")
    if results.cohort.outcome.observed is not None:
        design.append("Missing outcomes were handled by inverse-probability weighting on the covariates and arms.")
    if (copies := results.cohort.sampling.n_imputations) > 1:
        design.append(
            f"Missing covariates were imputed {copies} times by chained equations with predictive mean matching; "
            "modifiers were selected once on the stacked copies, and intervals pooled by Rubin's rules."
        )
    stages = plan.specification.stages
    for number, stage in enumerate(stages, 1):
        design.append((f"Stage {number}: " if len(stages) > 1 else "") + _models(stage, say))

    estimation = [results.method.describe(results.cohort)]
    if (form := plan.method.baseline_form) != "linear":
        estimation.append(f"The treatment-free model included {form} of the continuous covariates.")
    if len(stages) > 1:
        estimation.append("Stages were fitted from last to first, carrying each one's estimated benefit back.")
    correction = "corrected for leverage" if inference.sandwich == "hc3" else "without small-sample correction"
    variance = f"clustered by {plan.data.cluster}" if plan.data.cluster else correction
    if plan.data.time:
        variance = f"clustered by {plan.data.cluster or 'patient'} and {correction}"
    if any(np.isfinite(stage.sandwich.full).any() for stage in results.stages):
        estimation.append(
            f"Intervals for all candidates come from the unpenalized model, with {_sandwich(results)}, {variance}."
        )
    if outcome.horizon:
        estimation.append(
            f"Values are restricted mean times up to {outcome.horizon:g}, with Kaplan-Meier weights that assume "
            "censoring to be independent of the event within each arm."
        )
    if results.split and results.split.estimates:
        estimation.append("Terms selected on a random half of the patients were estimated on the other half.")
    if results.replicates:
        estimation.append(
            f"Selection rates come from {results.replicates.attempted:,} bootstrap replicates of the whole procedure"
            + (f", each of {results.replicates.size:,} patients (adaptive m-out-of-n)." if inference.adaptive else ".")
        )
    if results.held_out:
        estimation.append(
            "The mean outcome under the rule was estimated by augmented inverse-probability weighting with "
            f"{inference.folds}-fold cross-fitting, refitting the rule, the propensity and a "
            f"{inference.learner} outcome model without each fold."
        )
    if threshold := plan.disclosure.threshold:
        estimation.append(f"Counts under {threshold} were suppressed, with others from which they would follow.")
    estimation.append(f"Analyses used blipflow {versions()['blipflow']}.")
    assumptions = (
        "A causal reading assumes no unmeasured confounding, that every patient could have received every arm, and "
        "that one patient's treatment does not affect another's outcome. The coefficients further assume that the "
        "effect has the modelled form. Doubly robust estimates need the treatment model or the outcome model to be "
        "right, not both."
    )
    return [" ".join(design), " ".join(estimation), assumptions]


def _sandwich(results: Results) -> str:
    """The variance, by what was really stacked into it."""
    sandwiches = [stage.sandwich for stage in results.stages]
    stacked = any(sandwich.stacks_treatment_model for sandwich in sandwiches)
    unstacked = {part for sandwich in sandwiches for part in sandwich.treated_as_known}
    if not unstacked:
        return "a sandwich variance that allows for the estimated nuisance models" if stacked else "a sandwich variance"
    names = {
        "treatment model": "the flexible treatment model",
        "ipcw": "the weights for censoring"
        if results.cohort.outcome.declared.event
        else "the weights for missing outcomes",
        "augmentation": "the augmentation",
    }
    known = f"treats {listed([name for part, name in names.items() if part in unstacked])} as known"
    if stacked:
        return f"a sandwich variance that allows for the estimated logistic treatment model but {known}"
    return f"a sandwich variance that {known}"


def _models(stage: StagePlan, say: Statements) -> str:
    def names(terms: tuple[str, ...]) -> str:
        return listed([say.name(term) for term in terms])

    text = f"The candidates were {names(stage.candidates)}" if stage.candidates else "There were no candidates"
    text += f", with {names(stage.forced)} kept in the rule." if stage.forced else "."
    if stage.confounders:
        text += f" Models also adjusted for {names(stage.confounders)}."
    if stage.reached:
        text += f" Patients who finished earlier (by {stage.reached}) stayed in the earlier stages."
    propensity = stage.propensity
    if propensity.trim:
        text += f" Patients with a propensity under {propensity.trim:g} for any arm were excluded."
    if propensity.clip:
        text += f" Propensities under {propensity.clip:g} were raised to it."
    if propensity.known is not None:
        return f"{text} The propensity was known to be {propensity.known:g}."
    if propensity.column is not None:
        return f"{text} The propensity was given by {propensity.column} and treated as known."
    learner = propensity.learner or "logistic"
    terms = "all these covariates" if propensity.terms is None else names(propensity.terms) or "an intercept alone"
    how = "" if learner == "logistic" else f"by cross-fitted {learner} "
    return f"{text} The log odds of treatment were modelled {how}on {terms}."
