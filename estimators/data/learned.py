"""What the nuisance models predict for a history's patients. It stands beside the history, never inside it.

The models are in `nuisance/`. What is here was fitted once to the whole cohort, and folds and resamples hold it fixed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ..core.arrays import Flags, Floats, Ints, take_rows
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
    """Inverse probability weights for missing outcomes (IPCW); None where nobody needs to be stood for."""

    ipcw: Floats | None = None  # for each patient's having an outcome
    continuing: Floats | None = None  # (periods, patients): for not dropping out on the way to each period
    choices: tuple[ModelChoice, ...] = ()

    @property
    def flexible(self) -> bool:
        """Whether a stack gave some of the weights."""
        return any(choice.flexible for choice in self.choices)

    def seen_from(self, index: int) -> Floats | None:
        """The IPCW, times the weights for dropout after a period."""
        if self.ipcw is None or self.continuing is None:
            return self.ipcw
        return self.ipcw * self.continuing[index + 1 :].prod(axis=0)


@dataclass(frozen=True, kw_only=True)
class PeriodNuisances(Result):
    """What was learned of one period's rows. Predictions are cross-fitted, and None where a simple model was kept.

    With sites, `logits` are always there, and are those within sites. For survival, `links` are always there: they are
    the event model's. Either may be simple or flexible.
    """

    logits: Floats | None = None  # (arms, rows): of each arm against the reference
    links: Floats | None = None  # (arms, rows): the outcome on the link scale, with later periods as observed
    site_weights: Floats | None = None  # of each row's residual, if some site did not give every arm
    unsupported: Flags | None = None  # (arms, rows): whether such patients almost never received the arm; None: never
    cohort_weights: Floats | None = None  # which average over any confounders that change the effect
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


@dataclass(frozen=True, kw_only=True)
class Nuisances:
    """Every nuisance of a history. Outside `periods`, an array has an entry for each patient; None: not needed."""

    periods: tuple[PeriodNuisances, ...]
    in_baseline: bool = False  # whether a flexible outcome model's prediction joins the treatment-free model
    observation: ObservationWeights = field(default_factory=ObservationWeights)
    follow_up_weights: Floats | None = None  # of rates: follow-up time over its mean in like patients
    # Of a survival outcome
    pseudo_outcome: Floats | None = None  # the censored measure, completed by the hazard models
    censoring_weights: Floats | None = None  # 0 for the censored; for the others, one over the chance of being observed
    entry_weights: Floats | None = None  # for delayed entry, with a mean of 1
    entry_residuals: Floats | None = None  # what each patient's own times say of the error in that weight

    def take(self, patients: Ints, rows_by_period: Sequence[Ints]) -> "Nuisances":
        """The nuisances of some patients, who have these rows in each period."""
        return replace(
            take_rows(self, patients),
            periods=tuple(map(take_rows, self.periods, rows_by_period)),
            observation=take_rows(self.observation, patients),
        )
