"""Negative controls: does treatment, or the rule, appear to change an outcome that it cannot?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..data.sample import Sample
from ..data.sampling import Sampling
from ..data.scores import Mean, Scores
from ..inference.evaluator import fixed_policies
from ..inference.negative_controls import ControlScores
from ..inference.policy_value import HeldOut
from ..spec.inference import Inference
from .policies import Policy, PolicyValues, arm_labels, untailored


@dataclass(frozen=True)
class ControlContrast:
    """The control's mean under one policy less that under another."""

    column: str
    policy: Policy
    against: Policy
    difference: Mean

    @property
    def failed(self) -> bool:
        """Whether the interval excludes zero."""
        return self.difference.low > 0 or self.difference.high < 0


def control_contrasts(
    controls: Sequence[ControlScores],
    sample: Sample,
    population: Sampling,
    held_out: HeldOut | None,
    values: PolicyValues | None,
    inference: Inference,
) -> list[ControlContrast]:
    """Each arm against the reference, and the rule against its best rival. The intervals hold jointly (Bonferroni)."""
    cohort = sample.cohort
    always = [Policy("always", arm_labels(cohort, policy)) for policy in fixed_policies(cohort)]
    contrasts: list[tuple[str, Policy, Policy, Floats]] = []
    for control in controls:
        if control.fixed is None:
            continue
        differences = zip(always[1:], control.fixed[1:] - control.fixed[0], strict=True)
        contrasts += [(control.column, policy, always[0], scores) for policy, scores in differences]
        if held_out and values and len(cohort.stages) == 1 and np.ptp(held_out.choices[0]) > 0:
            rival = values.best_untailored.policy
            rivals = untailored(control.fixed, held_out.capacity, sample, population)
            of_rival = next(each.scores for each in rivals if each.policy == rival)
            of_rule = control.fixed[held_out.choices[0], np.arange(len(cohort))]
            contrasts.append((control.column, Policy("rule"), rival, of_rule - of_rival))
    jointly = inference.model_copy(update={"level": 1 - (1 - inference.level) / max(len(contrasts), 1)})
    return [
        ControlContrast(column, policy, against, Scores(scores, population, jointly).mean())
        for column, policy, against, scores in contrasts
    ]
