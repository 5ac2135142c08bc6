"""A method: its options, what it can do, and the steps that it supplies."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, Self

from .cohort import Cohort
from .decision import Decision
from .errors import PlanError, listed
from .options import Options
from .specification import OutcomeType, Specification
from .steps import STEPS, StageFit, Steps


@dataclass(frozen=True)
class From:
    """Marks the first step that reads an option, so that earlier steps stay cached when it changes."""

    step: str


Variant = Annotated[Literal["default", "paper"], From("nuisance")]


class Method(Options):
    title: ClassVar[str]
    outcome_types: ClassVar[tuple[OutcomeType, ...]]

    name: str
    """The method."""

    @abstractmethod
    def steps(self, decision: Decision, seed: int) -> Steps: ...

    @abstractmethod
    def describe(self, cohort: Cohort) -> str:
        """What was done, in sentences fit for a manuscript."""

    @property
    def variant_name(self) -> str:
        return getattr(self, "variant", "default")

    def check(self, specification: Specification) -> None:
        """Refuse what this method cannot do, before any data are read."""
        if specification.outcome.type not in self.outcome_types:
            raise PlanError(
                f"The method {self.name} is for {listed(list(self.outcome_types))} outcomes, and this one "
                f"is {specification.outcome.type}. Choose another method, or leave it out for the default."
            )

    def check_cohort(self, cohort: Cohort) -> None:
        """Refuse what only the data reveal, before any fitting."""
        for stage in cohort.stages:
            if len(stage.arms) > 2:
                raise PlanError(
                    f"The method {self.name} compares two arms, and '{stage.treatment}' has "
                    f"{len(stage.arms)}. Name two of them in `treatment.arms`."
                )

    def as_of(self, step: str) -> Self:
        """These options, with those that only later steps read set back to their defaults."""
        later = [From(name) for name in STEPS[STEPS.index(step) + 1 :]]
        fields = type(self).model_fields.items()
        return self.model_copy(
            update={name: field.default for name, field in fields if any(m in later for m in field.metadata)}
        )

    def fit_stages(self, cohort: Cohort, seed: int) -> list[StageFit]:
        return [self.steps(Decision(cohort), seed).run()]
