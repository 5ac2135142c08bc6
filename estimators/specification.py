"""What to estimate: the outcome, and each decision with its terms. A plan is made of these parts."""

from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .errors import PlanError, quoted
from .labels import Label
from .options import Options
from .terms import Term, parse_term

OutcomeType = Literal["continuous", "count", "binary"]
Better = Literal["higher", "lower"]


def _as_name(value: Any) -> Any:
    """YAML reads a column called 2019 as a number."""
    return str(value) if type(value) is int else value


Name = Annotated[str, BeforeValidator(_as_name), Field(min_length=1)]


class Outcome(Options):
    """What treatment is meant to change."""

    column: Name
    """The outcome's column."""

    type: OutcomeType
    """The kind of outcome. It sets the scale of effects: differences, rate ratios or odds ratios."""

    better: Better
    """Whether a higher or a lower outcome is better for the patient. Never guessed."""

    exposure: Name | None = None
    """For counts: the column of follow-up time. Results are then events per unit of that time."""

    @model_validator(mode="after")
    def _exposure_is_for_counts(self) -> Self:
        if self.exposure and self.type != "count":
            raise ValueError(f"exposure is for counts, and this outcome is {self.type}. Remove it.")
        return self


class Treatment(Options):
    """The choice to be made."""

    column: Name
    """The column of the treatment that each patient received."""

    reference: Label | None = None
    """The arm that the others are compared with. Default: the lowest number, or the commonest label."""

    arms: Annotated[tuple[Label, ...], Field(min_length=2)] | None = None
    """The arms to compare. Patients in any other arm are excluded, and counted. Default: all."""


class Propensity(Options):
    """How treatment was assigned. Give at most one key."""

    terms: tuple[Name, ...] | None = None
    """Terms of the propensity model. Default: the modifiers and the confounders."""

    known: Annotated[float, Field(gt=0, lt=1)] | None = None
    """In a trial: the probability of the arm that is not the reference (of each such arm, if several)."""

    column: Name | None = None
    """With two arms: a column of each patient's probability of the arm that is not the reference."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = [name for name, value in self if value is not None]
        if len(given) > 1:
            raise ValueError(f"give only one of {quoted(given)}.")
        return self


class StageTerms(Options):
    """The terms of one decision."""

    modifiers: tuple[Name, ...] = ()
    """Candidates for the rule: terms, known before the decision, that may change the treatment's effect."""

    forced: tuple[Name, ...] = ()
    """Modifiers that stay in the rule whatever the data say."""

    confounders: tuple[Name, ...] = ()
    """Terms that are adjusted for, but never enter the rule."""

    propensity: Propensity = Propensity()
    """How treatment was assigned."""

    @property
    def candidates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.modifiers + self.forced))

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.candidates + self.confounders + (self.propensity.terms or ())))


class StagePlan(StageTerms):
    """One decision."""

    treatment: Treatment
    """The choice to be made."""


class Specification(Options):
    """All that turns a table into a cohort."""

    outcome: Outcome
    stages: tuple[StagePlan, ...]
    id: str | None = None
    cluster: str | None = None

    @property
    def roles(self) -> dict[str, str]:
        """The columns that are not covariates, by what they are for."""
        roles = {"outcome": self.outcome.column, "exposure": self.outcome.exposure}
        roles |= {"id": self.id, "cluster": self.cluster}
        for number, stage in enumerate(self.stages, 1):
            suffix = f" of stage {number}" if len(self.stages) > 1 else ""
            roles[f"treatment{suffix}"] = stage.treatment.column
            roles[f"propensity{suffix}"] = stage.propensity.column
        return {role: column for role, column in roles.items() if column}

    def parse_terms(self, columns: Collection[str]) -> dict[str, Term]:
        """Every term by its text. Refuses a covariate that is not known before its decision."""
        terms = {text: parse_term(text, columns) for stage in self.stages for text in stage.terms}
        for stage in self.stages:
            barred = {self.outcome.column: "the outcome", stage.treatment.column: "the treatment"}
            if len(barred) == 1:
                raise PlanError(f"'{self.outcome.column}' is both the outcome and the treatment.")
            for text in stage.terms:
                for column in terms[text].columns:
                    if column in barred:
                        raise PlanError(
                            f"The term '{text}' uses '{column}', which is {barred[column]}. "
                            "Covariates must be known before the decision; remove the term."
                        )
        return terms
