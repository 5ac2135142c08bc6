"""Negative controls: does treatment, or the rule, appear to change an outcome that it cannot?"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Floats
from ..data.cohort import Cohort
from ..inference.negative_controls import ControlScores
from ..inference.policy_value import HeldOut, fixed_policies
from ..spec.inference import Inference
from .means import Mean, mean_of
from .policies import Policy, PolicyValues, arm_labels, untailored_scores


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
    cohort: Cohort,
    held_out: HeldOut | None,
    values: PolicyValues | None,
    inference: Inference,
) -> list[ControlContrast]:
    """Each arm against the reference, and the rule against its best rival. The intervals hold jointly (Bonferroni)."""
    always = [Policy("always", arm_labels(cohort, arms)) for arms in fixed_policies(cohort)]
    contrasts: list[tuple[str, Policy, Policy, Floats]] = []
    for control in controls:
        if control.fixed is None:
            continue
        differences = zip(always[1:], control.fixed[1:] - control.fixed[0], strict=True)
        contrasts += [(control.column, policy, always[0], scores) for policy, scores in differences]
        if held_out and values and len(cohort.stages) == 1 and np.ptp(held_out.choices[0]) > 0:
            rival = values.best_untailored.policy
            of_rival = dict(untailored_scores(replace(held_out, fixed=control.fixed), cohort))[rival]
            of_rule = control.fixed[held_out.choices[0], np.arange(len(cohort))]
            contrasts.append((control.column, Policy("rule"), rival, of_rule - of_rival))
    jointly = inference.model_copy(update={"level": 1 - (1 - inference.level) / max(len(contrasts), 1)})
    return [
        ControlContrast(column, policy, against, mean_of(scores, cohort.sampling, jointly))
        for column, policy, against, scores in contrasts
    ]
