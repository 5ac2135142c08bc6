"""A method: its options, what it can do, and the steps that it supplies."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from ..core.arrays import Floats
from ..core.errors import PlanError, listed, quoted
from ..core.options import Inference, Options
from ..data.cohort import Cohort
from ..data.nonlinear_terms import Baseline
from ..data.stage_design import StageDesign
from ..rules.blip import Blip
from ..spec.specification import OutcomeType, Specification
from .steps import STEPS, StageFit, Steps


@dataclass(frozen=True)
class From:
    """Marks the first step that reads an option, so that earlier steps stay cached when it changes."""

    step: str


Variant = Annotated[Literal["default", "paper"], From("nuisance")]
GridSize = Annotated[Annotated[int, Field(ge=2, le=1000)] | None, From("path")]
GridRatio = Annotated[Annotated[float, Field(gt=0, lt=1)] | None, From("path")]


class Method(Options):
    title: ClassVar[str]
    outcome_types: ClassVar[tuple[OutcomeType, ...]]

    for_visits: ClassVar[bool] = False
    several_stages: ClassVar[bool] = True
    validates_subgroups: ClassVar[str] = "none"

    name: str
    """The method."""

    cutoff: Annotated[float, From("refit")] = 0.0
    """The least worthwhile benefit, on the scale of the rule's effects: below it, the rule keeps the reference arm."""

    capacity: Annotated[Annotated[float, Field(gt=0, lt=1)] | None, From("refit")] = None
    """The largest share of patients who can be given an arm other than the reference."""

    cutoff_quantile: Annotated[Annotated[float, Field(gt=0, lt=1)] | None, From("refit")] = None
    """Put the cut-off at this quantile of the patients' benefit, even if that is below zero."""

    @abstractmethod
    def steps(self, decision: StageDesign, seed: int) -> Steps: ...

    @abstractmethod
    def describe(self, cohort: Cohort) -> str:
        """What was done, in sentences fit for a manuscript."""

    @property
    def variant_name(self) -> str:
        return getattr(self, "variant", "default")

    @property
    def label(self) -> str:
        """The name, with any options that differ from the defaults."""
        shown = self.model_dump(exclude_defaults=True, exclude={"name", "outcome", "better", "seed"})
        return self.name + (f" ({', '.join(f'{key}: {value}' for key, value in shown.items())})" if shown else "")

    @property
    def learns(self) -> bool:
        """False where the rule is given in advance, and only valued."""
        return True

    @property
    def paper(self) -> bool:
        return self.variant_name == "paper"

    @property
    def baseline_form(self) -> Baseline:
        return getattr(self, "baseline", "linear")

    def scale(self, cohort: Cohort) -> str:
        """What the rule's effects are."""
        return cohort.family.scale

    def has_scale(self, outcome: str) -> bool:
        """Whether the score's size, and not only its sign, says something of the benefit."""
        return True

    def refuse_unused(self, reason: str, *options: str) -> None:
        if given := [name for name in options if name in self.model_dump(exclude_defaults=True)]:
            raise PlanError(f"{quoted(given)} would have no effect {reason}. Remove that, or change the other options.")

    def effect_scale(self, cohort: Cohort) -> str:
        """What `Refit.effect` is, for a method that gives it."""
        return self.scale(cohort)

    def splits(self, inference: Inference) -> bool:
        """Whether a split sample would give intervals that the full model does not."""
        return inference.split and self.penalized

    def with_cutoff(self, score: Blip, decision: StageDesign) -> Blip:
        cutoff, share = self.cutoff, self.capacity if self.cutoff_quantile is None else 1 - self.cutoff_quantile
        if share is not None:
            benefit = score.benefit(decision.stage.modifiers, decision.cohort.direction)
            level = float(np.quantile(benefit, 1 - share, weights=decision.weight, method="inverted_cdf"))
            level += 1e-9 * (
                np.ptp(benefit) + abs(level)
            )  # patients tied at the cut-off stay below it, despite rounding
            cutoff = level if self.capacity is None else max(level, cutoff)
        return replace(score, cutoff=cutoff) if cutoff else score

    @property
    def penalized(self) -> bool:
        return getattr(self, "penalty", None) != "none"

    def describe_selection(self, selector: str, cross_validated: bool, refitted: bool) -> str:
        if not self.penalized:
            return "Every candidate modifier was kept."
        tuning = "cross-validation" if cross_validated else "an information criterion"
        return f"Modifiers were selected by {selector}, tuned by {tuning}{', and refitted without penalty' * refitted}."

    def check(self, specification: Specification) -> None:
        """Refuse what this method cannot do, before any data are read."""
        if len(specification.stages) > 1 and not self.several_stages:
            raise PlanError(f"The method {self.name} is for one decision. For several, leave the method out.")
        if len(specification.stages) > 1 and (self.cutoff or self.capacity or self.cutoff_quantile):
            raise PlanError("A cut-off or a capacity is for one decision, and there are several. Remove it.")
        if self.cutoff and not self.has_scale(specification.outcome.type):
            raise PlanError("This method's score has no scale, so a `cutoff` would mean nothing. Use `capacity`.")
        if self.cutoff_quantile and (self.cutoff or self.capacity):
            raise PlanError("Give `cutoff_quantile` alone, without `cutoff` or `capacity`.")
        if self.for_visits and not specification.time:
            raise PlanError(f"The method {self.name} needs one row per visit. Give the patient's `id` and the `time`.")
        if specification.time and not self.for_visits:
            raise PlanError(f"The method {self.name} needs one row per patient. For visits, use penalized_g.")
        if specification.outcome.type not in self.outcome_types:
            raise PlanError(
                f"The method {self.name} is for {listed(list(self.outcome_types))} outcomes, and this one "
                f"is {specification.outcome.type}. Choose another method, or leave it out for the default."
            )

    def two_arms_only(self, cohort: Cohort) -> str | None:
        """What, if anything, limits these options to two arms."""
        return None

    def check_cohort(self, cohort: Cohort) -> None:
        """Refuse what only the data reveal, before any fitting."""
        for stage in cohort.stages:
            if len(stage.arms) > 2 and (reason := self.two_arms_only(cohort)):
                raise PlanError(
                    f"{reason} compares two arms, and '{stage.treatment}' has {len(stage.arms)}. "
                    "Name two of them in `treatment.arms`, or use the default method and options."
                )

    def as_of(self, step: str) -> Self:
        """These options, with those that only later steps read set back to their defaults."""
        later = [From(name) for name in STEPS[STEPS.index(step) + 1 :]]
        fields = type(self).model_fields.items()
        return self.model_copy(
            update={name: field.default for name, field in fields if any(m in later for m in field.metadata)}
        )

    def fit_cohort(self, cohort: Cohort, seed: int, select: bool = True) -> list[StageFit]:
        return self.fit_backwards(partial(StageDesign, cohort), len(cohort.stages), seed, select)

    def fit_backwards(
        self, decision: Callable[[int, Floats | None], StageDesign], stages: int, seed: int, select: bool = True
    ) -> list[StageFit]:
        """Backward induction: each stage is fitted to the outcome that the later stages' rules would give."""
        fits: list[StageFit] = []
        for index in reversed(range(stages)):
            fits.insert(
                0, self.steps(decision(index, fits[0].refit.pseudo_outcome if fits else None), seed).run(select)
            )
        return fits
