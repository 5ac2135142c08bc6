"""The options of Value search."""

from typing import Annotated, Literal

from pydantic import Field

from ...data.cohort import Cohort
from ..options import From, MethodOptions, Variant
from .estimators import Name
from .objective import MOST_STORED


class ValueSearchOptions(MethodOptions):
    """A search for the linear rule with the best estimated value. It keeps every modifier."""

    name: Literal["value_search"] = "value_search"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` is Aug-Improved-DR as published: `opt4`, a pilot of the outcome itself, and no smoothing or guard."""

    penalty: Literal["none"] = "none"
    """Value search selects nothing."""

    estimator: Annotated[Name | None, From("initial")] = None
    """Of the value: inverse-probability weighted (`ipwe`), normalised (`nipwe`), augmented (`aipwe`), or improved:
    `opt1` and `opt2` for a known propensity, `opt3` and `opt4` for an estimated one, the even ones with a kernel
    pilot. Default: `opt1` or `opt3`, and `aipwe` on large data (`opt2` or `opt4` in the paper's variant)."""

    main_effects: tuple[str, ...] | None = None
    """The columns whose main effects are in the outcome model. Default: every modifier and confounder."""

    pilot: Annotated[Literal["residuals", "outcome"] | None, From("initial")] = None
    """What the kernel smooths. Default: least-squares `residuals` (`outcome` in the paper's variant)."""

    bandwidth: Annotated[Annotated[float, Field(gt=0)] | None, From("initial")] = None
    """The multiple of the kernel's usual bandwidth. Default: by leave-one-out error."""

    smooth: Annotated[bool | None, From("refit")] = None
    """Search with soft decisions, and reject rules that few patients followed. Default: for improved estimators,
    except in the paper's variant."""

    population: Annotated[Annotated[int, Field(ge=10, le=10_000)] | None, From("refit")] = None
    """Rules in the search. Default: 50 when smoothed, else 100."""

    generations: Annotated[Annotated[int, Field(ge=1, le=100_000)] | None, From("refit")] = None
    """Rounds of the search. Default: 40 when smoothed, else 150, and that again for every ten terms."""

    rule: dict[str, float] | None = None
    """A rule to value in place of a search, such as a guideline: treat when `Intercept` plus each named modifier
    times its number is above 0."""

    @property
    def smooths(self) -> bool:
        usual = not self.paper and (self.estimator is None or self.estimator.startswith("opt"))
        return usual if self.smooth is None else self.smooth

    @property
    def residual_pilot(self) -> bool:
        return not self.paper if self.pilot is None else self.pilot == "residuals"

    def estimator_for(self, estimated: bool) -> Name:
        usual: tuple[Name, ...] = "opt1", "opt2", "opt3", "opt4"
        return self.estimator or usual[2 * estimated + self.paper]

    def too_large_to_improve(self, cohort: Cohort) -> bool:
        """An improved estimator refits the outcome model for every rule, from each row's products of its columns."""
        stage = cohort.stages[0]
        propensity = len((stage.propensity_covariates or stage.covariates).names) * (stage.known_propensity is None)
        columns = len(stage.covariates.names) + len(stage.forced) + propensity + 4
        by_default = self.estimator is None and self.rule is None and not self.paper
        return by_default and len(cohort) * columns**2 / 2 > MOST_STORED

    @property
    def penalized(self) -> bool:
        return self.penalty != "none"
