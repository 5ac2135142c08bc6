"""The options that every method has, and the marks that tell the cache which step first reads an option."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import Field, model_validator

from ..core.errors import PlanError, quoted
from ..core.options import Options
from ..core.scale import Scale
from ..core.upgrade import retired_options
from ..history.covariates import Baseline
from ..spec.outcome import Outcome
from ..spec.specification import Stacking, stacking_of

# The steps of all the methods, each after any that it can follow. `rule` stands for whichever step is a method's last.
Step = Literal["treatment model", "initial", "path", "select", "predictions", "tune", "pilot", "rule"]

Variant = Literal["default", "paper"]
BaselineChoice = Literal["auto", "ensemble", "linear", "squares", "splines"]


@dataclass(frozen=True)
class From:
    """Marks the first step that reads an option, so that earlier steps stay cached when it changes."""

    step: Step


ExposureMode = Annotated[Literal["auto", "rate", "offset"], From("initial")]
RateMode = Annotated[Literal["auto", "rate"], From("initial")]


class MethodOptions(Options):
    """A method's section of a plan. A subclass declares its own options, and resolves their defaults."""

    name: str
    """The method."""

    cutoff: Annotated[float, From("rule")] = 0.0
    """The least worthwhile benefit, on the scale of the rule's effects: below it, the rule keeps the reference arm.
    Where that scale is the outcome's own, it is also a `cost`."""

    capacity: Annotated[Annotated[float, Field(gt=0, lt=1)] | None, From("rule")] = None
    """The largest share of patients who can be given an arm other than the reference. Places go by absolute benefit."""

    cost: Annotated[Annotated[float, Field(ge=0)], From("rule")] = 0.0
    """The least absolute benefit that is worth leaving the reference arm for, in the outcome's units: 0.01 is one
    event in 100 patients. The gain and the verdict are net of it."""

    cutoff_quantile: Annotated[Annotated[float, Field(gt=0, lt=1)] | None, From("rule")] = None
    """Put the cut-off at this quantile of the patients' benefit, even if that is below zero."""

    variant: Variant = "default"
    """`paper` is the method exactly as published."""

    baseline: BaselineChoice = "auto"
    """The treatment-free model. `auto` is linear, with a stack of flexible learners' prediction as one more column if
    that clearly predicts better; `ensemble` always has it. `squares` and `splines` are of continuous covariates."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_retired_options(cls, given: Any) -> Any:
        for key, retired in retired_options(cls.model_fields["name"].default).items():
            if isinstance(given, dict) and key in given:
                raise ValueError(f"`{key}` is no longer an option: {retired.meaning}. Delete it.")
        return given

    @property
    def paper(self) -> bool:
        """Whether the method is to run as published."""
        return self.variant == "paper"

    @property
    def penalized(self) -> bool:
        """Whether the method selects among the candidates. Those that need not have the option `penalty`."""
        return getattr(self, "penalty", None) != "none"

    def scale(self, outcome: Outcome) -> Scale:
        """The scale of the rule's effects."""
        return outcome.link_scale

    @property
    def baseline_form(self) -> Baseline:
        """The form of the treatment-free model in continuous covariates."""
        return self.baseline if self.baseline == "squares" or self.baseline == "splines" else "linear"

    @property
    def baseline_stacking(self) -> Stacking | None:
        """Whether a stack's prediction may join the treatment-free model. As published, it has none unless asked."""
        return None if self.paper and self.baseline == "auto" else stacking_of(self.baseline)

    @property
    def exposure_mode(self) -> ExposureMode:
        """How a count's follow-up time is used. The methods that take counts have the option `exposure`."""
        mode: ExposureMode = getattr(self, "exposure", "rate")
        return "rate" if self.paper and mode == "auto" else mode

    def spelled_out(self) -> Self:
        """A copy of the options in which none takes its meaning from one that only a later step reads."""
        return self

    @property
    def label(self) -> str:
        """The name, with any options that differ from the defaults."""
        hidden = {"name", "outcome", "better", "seed"}
        changed = self.model_dump(exclude_defaults=True, exclude=hidden)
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
    return options.spelled_out().model_copy(update={name: fields[name].default for name in unread})


def refuse_unused(options: MethodOptions, reason: str, *names: str) -> None:
    """Refuse any of the named options that was set, as for the given reason it would be ignored."""
    changed = options.model_dump(exclude_defaults=True)
    given = [name for name in names if name in changed]
    if given:
        raise PlanError(f"{quoted(given)} would have no effect {reason}. Remove that, or change the other options.")
