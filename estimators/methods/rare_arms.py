"""A rare arm must earn its advice.

Its effects rest on few patients, so by chance alone they come out best for somebody. It is advised only if those who
received it, among the patients to whom the rule would give it, clearly did better than like patients on the arm that
the rule would otherwise choose.
"""

from dataclasses import replace

import numpy as np

from ..core.arrays import Floats, Ints
from ..data.decision import StageDesign
from ..nuisance.outcome import expected_outcomes
from ..nuisance.propensity import TreatmentModel
from ..numerics.sandwich import cluster_df, critical_value
from .options import MethodOptions
from .step_results import FittedRule

_RARE = 0.2  # of an equal share of the patients: under 10% with two arms, and under 6.7% with three
_LEVEL = 0.95


def unproven_arms(
    stage: StageDesign, options: MethodOptions, model: TreatmentModel, rule: FittedRule, seed: int
) -> tuple[int, ...]:
    """The rare arms that were not shown to help the patients to whom a rule gives them."""
    is_rare = stage.arm_sizes < _RARE * stage.n_rows / stage.n_arms
    if options.cost or options.cutoff or options.capacity or options.cutoff_quantile:
        is_rare[0] = False  # the plan names the reference as the arm to fall back on
    rare = tuple(np.flatnonzero(is_rare).tolist())
    if not rare:
        return ()

    def advice(withheld: tuple[int, ...]) -> Ints:
        return replace(rule.blip, unproven=withheld).advise(stage)

    otherwise = advice(rare)
    with_arm = {arm: advice(tuple(other for other in rare if other != arm)) for arm in rare}
    if all((arms == otherwise).all() for arms in with_arm.values()):
        return rare
    propensity = model.propensity(model.fit())
    expected = expected_outcomes(stage, stage, "auto", seed)
    # The same outcomes chose those patients. Each fitted slope raises the statistic by chance, by about so much in all.
    optimism = np.sqrt(len(rule.used_modifiers) / np.pi)
    return tuple(
        arm for arm in rare if _evidence(stage, arm, with_arm[arm], otherwise, propensity, expected) <= optimism
    )


def _evidence(
    stage: StageDesign, arm: int, advised: Ints, otherwise: Ints, propensity: Floats, expected: Floats
) -> float:
    """The t statistic of the arm's doubly robust effect in those who received it, less its critical value.

    This effect needs neither the inverse of a small propensity nor a model of the few outcomes on the rare arm.
    """
    rows = np.arange(stage.n_rows)
    weights = stage.outcome_weight * (advised != otherwise)
    on_arm = weights * (stage.arm == arm)
    odds = propensity[arm] / np.maximum(propensity[otherwise, rows], 1e-12)
    on_other = weights * (stage.arm == otherwise) * odds
    unit = rows if stage.sampling.cluster is None else stage.sampling.cluster
    n_units = len(np.unique(unit[on_arm > 0]))
    if n_units < 2 or not on_other.any():
        return -np.inf
    residuals = stage.outcome.direction * (stage.y - expected[otherwise, rows])
    own, others = on_arm / on_arm.sum(), on_other / on_other.sum()
    influence = own * (residuals - own @ residuals) - others * (residuals - others @ residuals)
    robust = np.sum(np.bincount(unit, influence) ** 2) * n_units / (n_units - 1)
    # A few patients may all be alike, as when none has an event. The other arm shows how much outcomes vary.
    if_no_effect = (others @ residuals**2) * (own @ own + others @ others) * stage.sampling.n_imputations
    statistic = (own - others) @ residuals / np.sqrt(max(robust, if_no_effect, 1e-300))
    return float(statistic - critical_value(_LEVEL, cluster_df(unit, on_arm)))
