"""What the `auto` nuisance models learned. Folds and resamples carry these predictions along, fixed."""

from dataclasses import dataclass, replace

from ..core.arrays import Floats, Ints
from ..core.notes import Result
from ..core.steps import Record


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


@dataclass(frozen=True)
class ObservationWeights(Record):
    """A cohort's inverse probability weights for missing outcomes; None where nobody needs to be stood for."""

    ipcw: Floats | None
    continuing: Floats | None  # (stages, rows): for dropout on the way to each stage
    choices: tuple[ModelChoice, ...]

    @property
    def flexible(self) -> bool:
        """Whether a stack gave some of them."""
        return any(choice.flexible for choice in self.choices)

    def take(self, rows: Ints) -> "ObservationWeights":
        """The weights of some rows."""
        ipcw, continuing = (None if each is None else each[..., rows] for each in (self.ipcw, self.continuing))
        return replace(self, ipcw=ipcw, continuing=continuing)


@dataclass(frozen=True, kw_only=True)
class Learned(Result):
    """Cross-fitted predictions of shape (arms, rows); None where the simple model was kept.

    With sites, `logits` are always there, and are those within sites. For survival, `links` are always there: they are
    the event model's. Either may be simple or flexible.
    """

    logits: Floats | None = None  # of each arm against the reference
    links: Floats | None = None  # the outcome under each arm, on the link scale, with later stages as observed
    site_weights: Floats | None = None  # of each row's residual, if some site did not give every arm
    choices: tuple[ModelChoice, ...] = ()

    def is_stacked(self, model: str) -> bool:
        """Whether the model of this name is a stack."""
        return any(choice.flexible for choice in self.choices if choice.model == model)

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
        arrays = self.logits, self.links, self.site_weights
        logits, links, site_weights = (None if values is None else values[..., rows] for values in arrays)
        return replace(self, logits=logits, links=links, site_weights=site_weights)
