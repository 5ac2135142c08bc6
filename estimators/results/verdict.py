"""Is the rule worth using? Only if it beats every single treatment in patients that it was not fitted on."""

from dataclasses import dataclass
from typing import Literal

from .policies import PolicyValues

VerdictName = Literal["tailoring_helps", "no_evidence", "not_assessed", "control_failed"]


@dataclass(frozen=True)
class Gain:
    """The rule's cross-fitted gain in mean outcome over the best policy that does not tailor.

    It is on the outcome's own scale. Positive favours the rule, whichever direction is better.

    Attributes
    ----------
    over : str
        That policy, as `Fit.value` names it: `always <arm>`, or under a capacity `random <arm>`.
        Like the rule, it gives no patient an arm that such patients almost never received.
    estimate : float
        The AIPW estimate of the gain.
    low, high : float
        Its confidence interval.
    """

    over: str
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Verdict:
    """Whether tailoring treatment by the rule does better than treating everybody alike.

    Attributes
    ----------
    name : {"tailoring_helps", "no_evidence", "not_assessed", "control_failed"}
        `tailoring_helps` if the rule treats some patients differently from others, and the interval of
        its gain over every untailored policy lies above zero, bar those of a rare arm that it may not advise.
        `not_assessed` if the rule's value was not estimated.
        Otherwise `no_evidence`, which does not show that tailoring is useless.
        `control_failed` overrules them all, if treatment appears to change a negative control.
    gain : Gain or None
        The gain over the best of those policies; None if it was not assessed.
    """

    name: VerdictName
    gain: Gain | None = None


def verdict_from_values(values: PolicyValues | None, is_tailored: bool) -> Verdict:
    """The verdict on a rule. `is_tailored` is whether it chooses between arms at all."""
    if values is None:
        return Verdict("not_assessed")
    best = values.best_untailored
    gain = Gain(best.policy.name, best.gain.estimate, best.gain.low, best.gain.high)
    # Which single arm is best is itself uncertain, so the rule must beat them all.
    beats_all = all(rival.gain.low > 0 for rival in values.contenders)
    if beats_all and is_tailored:
        return Verdict("tailoring_helps", gain)
    return Verdict("no_evidence", gain)
