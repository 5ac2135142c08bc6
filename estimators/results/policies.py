"""The policies that a rule is compared with, and their cross-fitted AIPW values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..columns.labels import Label, text
from ..core.arrays import Floats, Ints
from ..data.cohort import Cohort
from ..inference.policy_value import HeldOut
from ..rules.choice import where_supported
from ..spec.inference import Inference
from .means import Mean, mean_of

GAIN_OVER = "gain over "  # in the table of values, before a policy's name


@dataclass(frozen=True)
class Policy:
    """A way of assigning treatment.

    `rule` is the fitted rule, and `observed` is the practice in the data. `always` gives everybody the
    same arms. Under a capacity, `random` gives the limited places in its arm to patients at random.
    """

    kind: Literal["rule", "observed", "always", "random"]
    arms: tuple[Label, ...] = ()  # for `always` and `random`: one per stage

    @property
    def name(self) -> str:
        """The policy as tables show it, such as `always new then usual`."""
        if not self.arms:
            return self.kind
        return f"{self.kind} {' then '.join(map(text, self.arms))}"

    @property
    def gain_name(self) -> str:
        """The line of the table of values that holds the rule's gain over it."""
        return GAIN_OVER + self.name


@dataclass(frozen=True)
class Rival:
    """A policy other than the rule, with its mean outcome and the rule's gain over it."""

    policy: Policy
    value: Mean
    gain: Mean  # positive favours the rule, whichever direction is better; it is net of any cost
    is_unproven: bool = False  # whether it gives an arm that the rule may not, as too few received it

    @property
    def same_as_rule(self) -> bool:
        """Whether every held-out rule was this very policy, so that the gain is exactly zero."""
        return self.gain.low == self.gain.high == 0


@dataclass(frozen=True, kw_only=True)
class PolicyValues:
    """The mean outcome under the rule, and under each policy that it is compared with."""

    rule: Mean
    observed: Rival
    untailored: tuple[Rival, ...]  # the policies that ignore patients' characteristics

    @property
    def rivals(self) -> tuple[Rival, ...]:
        """Every policy other than the rule."""
        return self.observed, *self.untailored

    @property
    def contenders(self) -> tuple[Rival, ...]:
        """The untailored policies that the rule must beat: those that could be advised in its place."""
        return tuple(rival for rival in self.untailored if not rival.is_unproven) or self.untailored

    @property
    def best_untailored(self) -> Rival:
        """The one of those over which the rule gains least."""
        return min(self.contenders, key=lambda rival: rival.gain.estimate)


def policy_values(
    held_out: HeldOut | None, cohort: Cohort, inference: Inference, unproven: Sequence[tuple[int, ...]] = ()
) -> PolicyValues | None:
    """Every policy's value with its interval; None without held-out scores. `unproven` has each stage's such arms."""
    if held_out is None:
        return None
    sampling = cohort.sampling

    def rival(policy: Policy, scores: Floats) -> Rival:
        gains = cohort.outcome.direction * (held_out.rule - scores)
        if held_out.cost:
            gains -= held_out.cost * ((held_out.choices[0] > 0) - _share_treated(policy, held_out, cohort))
        gain = mean_of(gains, sampling, inference, disagreement=held_out.disagreement)
        by_stage = zip(cohort.stages, policy.arms, unproven, strict=False)
        is_unproven = any(stage.arms.index(arm) in withheld for stage, arm, withheld in by_stage)
        return Rival(policy, mean_of(scores, sampling, inference), gain, is_unproven)

    return PolicyValues(
        rule=mean_of(held_out.rule, sampling, inference, disagreement=held_out.disagreement),
        observed=rival(Policy("observed"), held_out.observed),
        untailored=tuple(rival(policy, scores) for policy, scores in untailored_scores(held_out, cohort)),
    )


def _share_treated(policy: Policy, held_out: HeldOut, cohort: Cohort) -> Floats | float:
    """Each patient's chance of leaving the reference arm under a rival policy."""
    stage = cohort.stages[0]
    if policy.kind == "observed":
        return 1.0 * (stage.arm > 0)
    forced, leaves = (_leaves_reference(arm, cohort) for arm in (0, stage.arms.index(policy.arms[0])))
    return forced + (leaves - forced) * _chance_of_a_place(leaves, held_out.capacity, cohort)


def _leaves_reference(arm: int, cohort: Cohort) -> Floats:
    """1 for each patient who leaves the reference when an arm is given wherever it is supported, and otherwise 0."""
    return 1.0 * (where_supported(np.full(len(cohort), arm), cohort.stages[0].unsupported) > 0)


def _chance_of_a_place(leaves: Floats, capacity: float | None, cohort: Cohort) -> float:
    """In a lottery among those who can have an arm, for the places left by those who cannot have the reference."""
    if capacity is None:
        return 1.0
    forced, able = np.average([_leaves_reference(0, cohort), leaves], axis=1, weights=cohort.sampling.weights)
    return float(np.clip((capacity - forced) / (able - forced), 0, 1)) if able > forced else 1.0


def untailored_scores(held_out: HeldOut, cohort: Cohort) -> list[tuple[Policy, Floats]]:
    """Each untailored policy with its AIPW scores, in the order of `held_out.fixed_arms`."""
    reference_scores = held_out.fixed[0]
    policies = []
    for positions, scores in zip(held_out.fixed_arms, held_out.fixed, strict=True):
        arms = arm_labels(cohort, positions)
        if held_out.capacity is not None and positions.any():
            # Only so many can leave the reference arm, so the fair rival gives those places out at random.
            chance = _chance_of_a_place(_leaves_reference(int(positions[0]), cohort), held_out.capacity, cohort)
            mixture = reference_scores + chance * (scores - reference_scores)
            policies.append((Policy("random", arms), mixture))
        else:
            policies.append((Policy("always", arms), scores))
    return policies


def arm_labels(cohort: Cohort, positions: Ints) -> tuple[Label, ...]:
    """The label of one arm at each stage."""
    return tuple(stage.arms[arm] for stage, arm in zip(cohort.stages, positions, strict=True))
