"""Can the arms be compared? Propensities, and the balance that weighting by them achieves."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..core.arrays import Floats
from ..core.counts import Rows, counted
from ..core.errors import DataError, quoted
from ..core.notes import Note, Result
from ..data.resampling import fold_maker
from ..data.stage_design import StageDesign
from ..methods.step_results import Nuisance
from .propensity import TreatmentModel, overlap_weights, softmax

LEAST_PROPENSITY = 0.01
_FEW_CLUSTERS, _FEW_EVENTS = 30, 10
_TOO_TELLING = 0.75  # a covariate's correlation with an event


@dataclass(frozen=True)
class Overlap(Result):
    propensity: Floats  # (arms, rows)
    weights: Floats  # overlap weights


def assess_overlap(decision: StageDesign, seed: int) -> Overlap:
    model = TreatmentModel.of(decision, fold_maker(decision.cohort, seed))
    nuisance = model.fit()
    logits = model.logits(nuisance)
    _require_overlap(decision, model, nuisance, model.unclipped(nuisance))
    propensity, notes = softmax(logits), [*decision.stage.notes, *nuisance.notes]
    copies = decision.cohort.copies
    if extreme := int((propensity.min(axis=0) < LEAST_PROPENSITY).sum()):
        message = (
            f"For {Rows(-(-extreme // copies), extreme / decision.n)} some arm had a propensity under "
            f"{LEAST_PROPENSITY:.0%}. Effects in such patients rest on the model more than on the data."
        )
        notes.append(Note("poor_overlap", message))
    if model.clip and (raised := int((softmax(model.unclipped(nuisance)).min(axis=0) < model.clip).sum())):
        message = f"As the plan asks, {counted(raised // copies, 'row')} had a propensity raised to {model.clip:g}."
        notes.append(Note("propensity_clipped", message))
    notes += _outcome_notes(decision)
    expected, seen = propensity.mean(axis=1), decision.arm_sizes / decision.n
    if model.known is not None and (np.abs(seen - expected) > 0.02 + 2 / np.sqrt(decision.n)).any():
        arm = int(np.abs(seen - expected).argmax())
        message = (
            f"The propensity given for '{decision.stage.arms[arm]}' averages {expected[arm]:.0%}, but {seen[arm]:.0%} "
            "received it. Check that it is the probability of the arm that is not the reference."
        )
        notes.append(Note("propensity_mismatch", message))
    if (time := decision.cohort.exposure) is not None:
        brief = time < np.median(time) / 5
        # A rate's variance grows as follow-up shrinks; the sum of squares shows who supplies it.
        if (decision.y[brief] ** 2).sum() > 0.5 * (decision.y**2).sum():
            message = (
                f"{counted(int(brief.sum()), 'row')} with very short follow-up supply most of the variation in rates, "
                "and can sway the rule and its value. Exclude them, or fit the rule with `method.exposure: offset`."
            )
            notes.append(Note("short_follow_up", message))
    cluster = decision.cohort.cluster
    if cluster is not None and (clusters := len(np.unique(cluster))) < _FEW_CLUSTERS:
        notes.append(Note("few_clusters", f"With only {clusters} clusters, intervals may be too narrow."))
    return Overlap(propensity, overlap_weights(logits, decision.received)[0], notes=tuple(notes))


def _outcome_notes(decision: StageDesign) -> Iterator[Note]:
    cohort = decision.cohort
    known = np.ones(decision.n, bool) if cohort.observed is None else cohort.observed
    if not known.all() and decision.index == 0:
        message = (
            f"The outcome is missing in {counted(int((~known).sum()) // cohort.copies, 'row')}. The others are "
            f"weighted to stand for them (by at most {cohort.followed.max():.0f}), which assumes that it is "
            "missing at random."
        )
        yield Note("outcomes_weighted", message)
    if cohort.outcome.type in ("binary", "survival"):
        event = cohort.survival.event if cohort.survival else decision.y
        weights = known / known.sum()
        centred = event - weights @ event
        telling = np.abs((weights * centred) @ decision.basis.z) > _TOO_TELLING * np.sqrt(weights @ centred**2)
        if telling.any():
            message = (
                f"The outcome follows {quoted(np.compress(telling, decision.basis.names))} more closely than anything "
                "known beforehand is likely to. Remove a column that was recorded after the decision."
            )
            yield Note("possible_leak", message)
    counts = {"rows": known}
    if cohort.outcome.type != "continuous":
        counts["events"] = known & (cohort.survival.event if cohort.survival else decision.y > 0)
    if cohort.outcome.type == "binary":
        counts["rows without the event"] = known & (decision.y == 0)
    for what, rows in counts.items():
        for label, count in zip(decision.stage.arms, decision.received @ rows / cohort.copies, strict=True):
            if count < _FEW_EVENTS:
                message = f"Arm '{label}' has under {_FEW_EVENTS} {what}: too few for stable folds and intervals."
                yield Note("rare_arm_or_event", message)


def _require_overlap(decision: StageDesign, model: TreatmentModel, nuisance: Nuisance, logits: Floats) -> None:
    """Refuse two arms whose propensities share no range."""
    if nuisance.model is None or not nuisance.model.ridge.any():
        return
    for first, second in combinations(range(decision.arms), 2):
        odds = logits[second] - logits[first]
        lower, upper = odds[decision.arm == first], odds[decision.arm == second]
        # The weak ridge blurs a sharp boundary a little, so a sliver of overlap does not count.
        if np.quantile(lower, 0.95) < np.quantile(upper, 0.05):
            stage, columns = decision.stage, model.separating(nuisance.model)
            size = np.abs(nuisance.model.coef.reshape(decision.arms - 1, -1)).max(axis=0)[columns]
            names = quoted(model.basis.names[k] for k in columns[size >= 0.25 * size.max()])
            raise DataError(
                f"There is no overlap between the arms {quoted([stage.arms[first], stage.arms[second]])} of "
                f"'{stage.treatment}': {names} all but determine the arm, so there are no like patients to "
                "compare. Remove a column that restates the treatment, or keep only patients who could "
                "have had either arm."
            )
