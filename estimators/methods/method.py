"""A method of estimating a rule, as the pipeline sees it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, Self

from ..core.errors import PlanError
from ..data.cohort import Cohort
from ..data.sample import Sample
from ..data.stage_design import StageDesign
from ..spec.inference import USUAL_REPLICATES, Inference
from ..spec.outcome import Outcome, OutcomeType
from ..spec.specification import Specification
from .capabilities import Capabilities
from .cutoff import check_cutoff
from .options import MethodOptions, OptionsT
from .step_results import StageFit
from .steps import Steps

ALL_KEPT = "Every candidate modifier was kept."  # the manuscript's sentence where nothing is selected


@dataclass(frozen=True)
class Method(ABC, Generic[OptionsT]):
    """A method with its options: it supplies the steps, refuses what it cannot do, and says what it did."""

    title: ClassVar[str]
    options_class: ClassVar[type[MethodOptions]]
    capabilities: ClassVar[Capabilities]

    options: OptionsT

    @abstractmethod
    def steps(self, stage: StageDesign, seed: int) -> Steps:
        """The method's steps on one decision."""

    def for_outcome(self, outcome: Outcome) -> Self:
        """The same method, with any default settled that depends on more than the outcome's type."""
        return self

    # What it refuses

    def check(self, specification: Specification) -> None:
        """Refuse what this method cannot do, before any data are read."""
        self.capabilities.require(self.options.name, specification)
        check_cutoff(self.options, specification)

    def check_cohort(self, cohort: Cohort) -> None:
        """Refuse what only the data reveal, before any fitting."""
        limit = self.two_arms_only(cohort)
        for stage in cohort.stages:
            if limit and len(stage.arms) > 2:
                raise PlanError(
                    f"{limit} compares two arms, and '{stage.treatment}' has {len(stage.arms)}. "
                    "Name two of them in `treatment.arms`, or use the default method and options."
                )

    def two_arms_only(self, cohort: Cohort) -> str | None:
        """What, if anything, limits these options to two arms, as the subject of a sentence."""
        return None

    # What it gives

    @property
    def label(self) -> str:
        """The name, with any options that differ from the defaults."""
        return self.options.label

    @property
    def learns(self) -> bool:
        """False where the rule is given in advance, and only valued."""
        return True

    @property
    def readable(self) -> bool:
        """Whether the rule can be written out and followed by hand."""
        return True

    @property
    def has_treatment_free_model(self) -> bool:
        """Whether a flexible outcome model serves it as one more term, and not by a prediction under each arm."""
        return True

    @property
    def selects_terms(self) -> bool:
        """False where nearly every modifier is somewhere in the rule, so that a list of them says little."""
        return True

    @property
    def usual_replicates(self) -> int:
        """The number of bootstrap replicates, unless the plan gives one or the data are large."""
        return USUAL_REPLICATES if self.selects_terms else 0

    @property
    def keeps_resampled_rules(self) -> bool:
        """Whether the bootstrap keeps each replicate's whole rule, and not only its coefficients."""
        return False

    def n_replicates(self, inference: Inference, cells: int) -> int:
        """The number of bootstrap replicates for data of so many cells."""
        if not self.learns:  # a given rule cannot vary
            return 0
        affordable = inference.replicates_for(cells)
        return min(affordable, self.usual_replicates) if inference.bootstrap is None else affordable

    def gains_from_splitting(self, outcome: OutcomeType) -> bool:
        """Whether a split sample would give intervals that the model with every candidate does not."""
        return self.options.penalized

    def allows_intervals(self, cohort: Cohort) -> bool:
        """Whether the method's intervals extend to this cohort's arms, given enough patients."""
        return True

    def rests_on_hazard_ratios(self, outcome: OutcomeType) -> bool:
        """Whether the rule assumes that the arms' hazards are proportional."""
        return False

    def exact_parts(self, cohort: Cohort, index: int) -> Iterator[str]:
        """The parts of a stage's rule that may be single patients' values, as causes of the warning that says so."""
        yield from ()

    def cost(self, cohort: Cohort) -> float:
        """What leaving the reference arm costs a patient, in the outcome's units."""
        in_those_units = self.options.scale(cohort.outcome.declared).in_outcome_units
        return self.options.cost or self.options.cutoff * in_those_units

    @abstractmethod
    def describe(self, sample: Sample) -> str:
        """What was done, in sentences fit for a manuscript."""

    def describe_fit(self, sample: Sample, fits: Sequence[StageFit]) -> str:
        """The same, for a method whose selection can depend on the data."""
        return self.describe(sample)


def describe_selection(options: MethodOptions, selector: str, *, cross_validated: bool, refitted: bool) -> str:
    """The manuscript's sentence on how the modifiers were chosen."""
    if not options.penalized:
        return ALL_KEPT
    tuning = "cross-validation" if cross_validated else "an information criterion"
    refitting = ", and refitted without penalty" if refitted else ""
    return f"Modifiers were selected by {selector}, tuned by {tuning}{refitting}."
