"""Can the arms be compared? Propensities, and the balance that weighting by them achieves."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .arrays import Floats
from .decision import Decision
from .errors import DataError, counted, quoted
from .nuisance import TreatmentModel, overlap_weights, softmax
from .records import Note, Nuisance, Result
from .resampling import fold_maker

LEAST_PROPENSITY = 0.01
_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Overlap(Result):
    propensity: Floats  # (arms, rows)
    weights: Floats  # overlap weights


def assess_overlap(decision: Decision, seed: int) -> Overlap:
    model = TreatmentModel.of(decision, fold_maker(decision.cohort, seed))
    nuisance = model.fit()
    logits = model.logits(nuisance)
    _require_overlap(decision, model, nuisance, logits)
    propensity, notes = softmax(logits), [*decision.stage.notes, *nuisance.notes]
    if extreme := int((propensity.min(axis=0) < LEAST_PROPENSITY).sum()):
        message = (
            f"For {counted(extreme, 'row')} ({extreme / decision.n:.1%}) some arm had a propensity under "
            f"{LEAST_PROPENSITY:.0%}. Effects in such patients rest on the model more than on the data."
        )
        notes.append(Note("poor_overlap", message))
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


def _require_overlap(decision: Decision, model: TreatmentModel, nuisance: Nuisance, logits: Floats) -> None:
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
