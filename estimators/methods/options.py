"""The options that every method has, and the marks that tell the cache which step first reads an option."""

from dataclasses import dataclass
from typing import Annotated, Literal, TypeVar, get_args

from pydantic import Field

from ..core.errors import PlanError, quoted
from ..core.options import Options
from ..data.nonlinear_terms import Baseline

Step = Literal["treatment model", "initial", "path", "select", "refit"]


@dataclass(frozen=True)
class From:
    """Marks the first step that reads an option, so that earlier steps stay cached when it changes."""

    step: Step


Variant = Annotated[Literal["default", "paper"], From("treatment model")]
GridSize = Annotated[Annotated[int, Field(ge=2, le=1000)] | None, From("path")]
GridRatio = Annotated[Annotated[float, Field(gt=0, lt=1)] | None, From("path")]


class MethodOptions(Options):
    """A method's section of a plan. A subclass declares its own options, and resolves their defaults."""

    name: str
    """The method."""

    cutoff: Annotated[float, From("refit")] = 0.0
    """The least worthwhile benefit, on the scale of the rule's effects: below it, the rule keeps the reference arm."""

    capacity: Annotated[Annotated[float, Field(gt=0, lt=1)] | None, From("refit")] = None
    """The largest share of patients who can be given an arm other than the reference."""

    cutoff_quantile: Annotated[Annotated[float, Field(gt=0, lt=1)] | None, From("refit")] = None
    """Put the cut-off at this quantile of the patients' benefit, even if that is below zero."""

    variant: Variant = "default"
    """`paper` is the method exactly as published."""

    @property
    def paper(self) -> bool:
        """Whether the method is to run as published."""
        return self.variant == "paper"

    @property
    def penalized(self) -> bool:
        """Whether the method selects among the candidates."""
        return True

    @property
    def baseline_form(self) -> Baseline:
        """The form of the treatment-free model in continuous covariates."""
        return "linear"

    @property
    def label(self) -> str:
        """The name, with any options that differ from the defaults."""
        changed = self.model_dump(exclude_defaults=True, exclude={"name", "outcome", "better", "seed"})
        listing = ", ".join(f"{key}: {value}" for key, value in changed.items())
        return f"{self.name} ({listing})" if changed else self.name


OptionsT = TypeVar("OptionsT", bound=MethodOptions)


def as_of(options: OptionsT, step: str) -> OptionsT:
    """The options with those that only later steps read set back to their defaults. Other steps get them all."""
    steps = get_args(Step)
    if step not in steps:
        return options
    later = [From(name) for name in steps[steps.index(step) + 1 :]]
    fields = type(options).model_fields
    unread = [name for name, field in fields.items() if any(mark in later for mark in field.metadata)]
    return options.model_copy(update={name: fields[name].default for name in unread})


def refuse_unused(options: MethodOptions, reason: str, *names: str) -> None:
    """Refuse any of the named options that was set, as for the given reason it would be ignored."""
    changed = options.model_dump(exclude_defaults=True)
    given = [name for name in names if name in changed]
    if given:
        raise PlanError(f"{quoted(given)} would have no effect {reason}. Remove that, or change the other options.")
