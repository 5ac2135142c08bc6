"""Does a visit's treatment also change the next visit's outcome? The rule and its value assume not."""

import numpy as np

from ..core.arrays import Floats
from ..core.notes import Note
from ..history.decision import Decision
from ..nuisance.learners import GlmLearner, Regression
from ..numerics.families import BINOMIAL
from ..numerics.kernel import Design, Glm
from ..numerics.score_test import score_test

_LEVEL = 0.01
_PAIRS_PER_COLUMN = 3


def carry_over_notes(decision: Decision, propensity: Floats, effects: Floats) -> list[Note]:
    """A warning if G-estimation (Robins 1994) finds such an effect, once the later visit's own is taken out.

    The effect is a difference in means, whatever the outcome. If nobody changes arm, the two cannot be told apart.
    """
    visits = decision.sampling.visits
    if visits is None:
        return []
    order = np.lexsort((visits.step, visits.patient))
    same_patient = np.diff(visits.patient[order]) == 0
    earlier, later = order[:-1][same_patient], order[1:][same_patient]
    if len(later) and (decision.arm[earlier] == decision.arm[later]).all():
        return [Note("treatment_never_changes")]
    if len(later) < _PAIRS_PER_COLUMN * decision.layout.n_main * decision.sampling.n_imputations:
        return []

    weights = decision.outcome_weight[later]
    untreated = _without_own_effect(decision, (effects * decision.received).sum(axis=0))[later]
    history = Design.plain(decision.basis.z[earlier])
    gram = history.gram(weights)

    def unexplained(values: Floats) -> Floats:
        return values - history.predict(np.linalg.lstsq(gram, history.totals(weights * values))[0])

    surprise = weights * (decision.received[1] - propensity[1])[earlier]
    scores = surprise * unexplained(untreated)
    sampling = decision.sampling.take(later)
    if score_test(scores[:, None], sampling.cluster, sampling.imputation).p >= _LEVEL:
        return []
    return [Note("carry_over", effect=float(scores.sum() / (surprise @ unexplained(decision.received[1, earlier]))))]


def _without_own_effect(decision: Decision, effect: Floats) -> Floats:
    """Outcomes whose mean is that under the reference arm, given the effect of the arm received on the link scale."""
    if decision.family is not BINOMIAL:
        return decision.family.shifted(decision.y, -effect)
    # An odds ratio becomes a difference only at a given risk, so this takes a model of the baseline.
    history = Design.plain(decision.basis.z)
    regression = Regression(
        Glm(BINOMIAL, history, decision.y, decision.outcome_weight, effect), decision.basis.contrast
    )
    baseline = GlmLearner(wide=False, steadied=False).fit(regression)(history)
    return decision.y - (BINOMIAL.mean(baseline + effect) - BINOMIAL.mean(baseline))
