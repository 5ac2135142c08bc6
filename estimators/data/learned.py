"""What the `auto` nuisance models learned of one stage. Folds and resamples carry these predictions along, fixed."""

from dataclasses import dataclass, replace

from ..core.arrays import Floats, Ints
from ..core.notes import Result
from ..core.records import Record


@dataclass(frozen=True, kw_only=True)
class ModelChoice(Record):
    """Which form one nuisance model took, and how well it predicts. NaN stands for what was not worked out."""

    model: str  # "propensity" or "outcome"; or the likes of "censoring hazard"
    arm: int  # of a propensity: the arm that it sets against the reference
    flexible: bool
    weights: tuple[float, ...]  # of the simple, the additive and the boosted learner
    lack_of_fit: float  # the p-value of the simple model's quick check
    simple_explains: float  # the share of the deviance, in held-out rows
    stack_explains: float


@dataclass(frozen=True, kw_only=True)
class Learned(Result):
    """Cross-fitted predictions of shape (arms, rows); None where the simple model was kept.

    For survival, `links` are always there: they are the event model's, be that simple or flexible.
    """

    logits: Floats | None = None  # of each arm against the reference
    links: Floats | None = None  # the outcome under each arm, on the link scale, with later stages as observed
    choices: tuple[ModelChoice, ...] = ()

    @property
    def flexible(self) -> bool:
        """Whether there are predictions to take a simple model's place."""
        return self.logits is not None or self.links is not None

    def simple_propensity_fits(self, level: float) -> bool:
        """Whether the logistic propensity passed its check at this level. A stack may still beat it on few rows."""
        checks = [choice.lack_of_fit for choice in self.choices if choice.model == "propensity"]
        return bool(checks) and all(p > level for p in checks)

    def take(self, rows: Ints) -> "Learned":
        """The predictions for some rows."""
        logits, links = (None if by_arm is None else by_arm[:, rows] for by_arm in (self.logits, self.links))
        return replace(self, logits=logits, links=links)
