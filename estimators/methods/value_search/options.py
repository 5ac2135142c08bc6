"""The options of value search."""

from typing import Annotated, Literal

from ...core.scale import Scale
from ...data.history import Cohort
from ...spec.outcome import Outcome
from ..options import From, MethodOptions, RateMode, Variant
from .estimators import IMPROVED, WITH_KERNEL_PILOT, EstimatorName
from .objective import MOST_STORED


class ValueSearchOptions(MethodOptions):
    """A search for the linear rule with the best estimated value. It keeps every modifier."""

    name: Literal["value_search"] = "value_search"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` is Aug-Improved-DR as published: `opt4`, a pilot of the outcome itself, and no smoothing or guard."""

    estimator: Annotated[EstimatorName | None, From("pilot")] = None
    """The estimator of a rule's value: inverse-probability weighted (`ipwe`), normalised (`nipwe`), augmented
    (`aipwe`), or improved: `opt1` and `opt2` for a known propensity, `opt3` and `opt4` for an estimated one, the
    even ones with a kernel pilot. Default: `opt1` or `opt3`, and `aipwe` on large data (`opt2` or `opt4`
    in the paper's variant)."""

    main_effects: tuple[str, ...] | None = None
    """The columns whose main effects are in the outcome model. Default: every modifier and confounder."""

    exposure: RateMode = "auto"
    """How a count's follow-up time is used. `auto` weights rates by follow-up over its mean in like patients of the
    arm. `rate` weights them equally, which is biased if an event can end follow-up."""

    pilot: Annotated[Literal["residuals", "outcome"] | None, From("pilot")] = None
    """What the kernel smooths. Default: least-squares `residuals` (`outcome` in the paper's variant)."""

    smooth: Annotated[bool | None, From("rule")] = None
    """Search with soft decisions, and reject rules that few patients followed. Default: for improved estimators,
    except in the paper's variant."""

    rule: dict[str, float] | None = None
    """A rule to value in place of a search, such as a guideline: treat when `Intercept` plus each named modifier
    times its number is above 0."""

    @property
    def penalized(self) -> bool:
        """Never: value search selects nothing."""
        return False

    @property
    def smooths(self) -> bool:
        """Whether the search uses soft decisions and the guard."""
        if self.smooth is not None:
            return self.smooth
        is_improved = self.estimator is None or self.estimator in IMPROVED
        return is_improved and not self.paper

    @property
    def has_kernel_pilot(self) -> bool:
        """Whether the estimator has a kernel pilot."""
        if self.estimator is None:
            return self.paper
        return self.estimator in WITH_KERNEL_PILOT

    @property
    def residual_pilot(self) -> bool:
        """Whether the kernel smooths least-squares residuals, and not the outcome itself."""
        if self.pilot is None:
            return not self.paper
        return self.pilot == "residuals"

    def estimator_for(self, *, estimated_propensity: bool) -> EstimatorName:
        """The named estimator, or else the improved one that suits the propensity and the variant."""
        if self.estimator is not None:
            return self.estimator
        if self.has_kernel_pilot:
            return "opt4" if estimated_propensity else "opt2"
        return "opt3" if estimated_propensity else "opt1"

    def too_large_to_improve(self, cohort: Cohort) -> bool:
        """Whether the default gives way to `aipwe`.

        An improved estimator refits the outcome model for every rule, from each row's products of its columns.
        """
        if self.estimator is not None or self.rule is not None or self.paper:
            return False
        stage = cohort.stages[0]
        n_columns = len(stage.covariates.names) + len(stage.forced) + 4  # three intercepts, and the response
        if stage.known_propensity is None:
            n_columns += len((stage.propensity_covariates or stage.covariates).names)
        return len(cohort) * n_columns**2 / 2 > MOST_STORED

    def scale(self, outcome: Outcome) -> Scale:
        """Only the sign of the rule's index has a meaning."""
        return Scale.RULE_INDEX
