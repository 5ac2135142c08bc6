"""The base of every set of options. One declaration serves the plan, Python, the UI form and the docs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from .errors import PlanError, quoted, suggestion

USUAL_REPLICATES = 200


class Options(BaseModel):
    """Frozen, documented by attribute docstrings, and strict about unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        unknown = [key for key in given if key not in cls.model_fields] if isinstance(given, dict) else []
        if unknown:
            valid = f" Valid keys: {quoted(cls.model_fields, 30)}."
            hints = (f"unknown key '{k}'.{suggestion(str(k), cls.model_fields) or valid}" for k in unknown)
            raise ValueError(" ".join(hints))
        return given

    @classmethod
    def parse(cls, given: Any) -> Self:
        with plan_errors():
            return cls.model_validate(given)


@contextmanager
def plan_errors() -> Iterator[None]:
    """Turn pydantic's report into a `PlanError` with one line per fault."""
    try:
        yield
    except ValidationError as error:
        lines = list(dict.fromkeys(_explain(fault) for fault in error.errors()))
        raise PlanError("\n".join(lines)) from None


def _explain(fault: Any) -> str:
    parts = [str(part + 1) if isinstance(part, int) else part for part in fault["loc"]]
    message = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "missing":
        message = "this key is required."
    elif fault["type"] == "string_type" and fault["input"] is None:
        message = "this key is empty; fill it in."
    elif fault["type"] == "literal_error" and fault["input"] is None:
        message = f"this key is empty; choose {fault['ctx']['expected']}."
    elif fault["type"] in ("model_type", "model_attributes_type"):
        message = "expected keys and values here, as in {key: value}."
    elif fault["type"] == "tuple_type":
        message = "expected a list here, as in [a, b]."
    elif fault["type"] in ("literal_error", "union_tag_invalid"):
        context = fault["ctx"]
        given, choices = (
            context.get("tag", fault["input"]),
            context.get("expected_tags") or context["expected"],
        )
        message = f"{given!r} is not one of {choices}.{suggestion(str(given), choices.split(chr(39))[1::2])}"
    return f"{'.'.join(parts)}: {message}" if parts else message


class Inference(Options):
    """How uncertainty is measured."""

    bootstrap: Annotated[int, Field(ge=0, le=100_000)] | None = None
    """Bootstrap replicates, each repeating the whole fit. 0 turns the bootstrap off. Default: 200; beyond five million
    cells (rows times columns) fewer in proportion, down to 20."""

    resample: Literal["n", "m_out_of_n"] = "n"
    """The size of each resample: everybody, or adaptively fewer, the more patients are near a tie at a later stage."""

    folds: Annotated[int, Field(ge=0, le=50)] = 5
    """Folds for the cross-fitted value of the rule. 0 turns the value off."""

    split: bool = True
    """Also select on one half of the patients and estimate on the other, for intervals that survive selection."""

    learner: Literal["linear", "lasso", "splines", "boosting"] = "linear"
    """The outcome model behind the rule's value."""

    subgroups: Literal["none", "splits", "bootstrap"] | None = None
    """Validate the effect within each recommended group by repeated 75/25 splits, or by the bootstrap.
    Default: `splits` for a benefit score with folds, else `none`."""

    repeats: Annotated[int, Field(ge=2, le=10_000)] | None = None
    """The number of those splits or resamples. Default: 25; on large data fewer, down to 5."""

    level: Annotated[float, Field(gt=0.5, lt=1)] = 0.95
    """Confidence level of every interval."""

    sandwich: Literal["hc3", "hc0"] = "hc3"
    """Standard errors and intervals with (`hc3`) or without (`hc0`) their small-sample corrections."""

    @property
    def adaptive(self) -> bool:
        return self.resample == "m_out_of_n"

    def replicates_for(self, cells: int) -> int:
        return _affordable(USUAL_REPLICATES, 20, cells) if self.bootstrap is None else self.bootstrap

    def repeats_for(self, cells: int) -> int:
        return self.repeats or _affordable(25, 5, cells)

    @field_validator("folds")
    @classmethod
    def _refuse_one_fold(cls, folds: int) -> int:
        if folds == 1:
            raise ValueError("one fold leaves nothing to test on; use 2 or more, or 0 for none.")
        return folds


def _affordable(usual: int, fewest: int, cells: int) -> int:
    """By the data's size and never by the clock, so that a run gives the same numbers on any machine."""
    return max(min(usual, usual * 5_000_000 // cells), fewest)
