"""The patients as arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from ..core.labels import Label
from ..core.notes import Note
from ..numerics.families import FAMILIES, Family
from ..outcomes.survival import Survival
from ..spec.specification import Outcome
from ..terms import Encoding
from .visits import Visits


@dataclass(frozen=True)
class NonlinearTerms:
    """Columns that only bend the treatment-free model. They are worked out for a basis, and not kept."""

    names: tuple[str, ...]
    of: Callable[[Floats], Floats]  # some rows of the covariates


@dataclass(frozen=True)
class Covariates:
    """Some rows of a matrix. A fold's or a resample's are copied only if something needs more than their basis."""

    matrix: Floats
    names: tuple[str, ...]
    nonlinear: NonlinearTerms | None = None
    taken: Ints | None = None

    @property
    def all_names(self) -> tuple[str, ...]:
        return self.names + self.nonlinear.names if self.nonlinear else self.names

    @property
    def rows(self) -> Ints:
        return np.arange(len(self.matrix)) if self.taken is None else self.taken

    @cached_property
    def values(self) -> Floats:
        return self.matrix if self.taken is None else self.matrix.take(self.taken, axis=0)

    def take(self, rows: Ints) -> "Covariates":
        return Covariates(self.matrix, self.names, self.nonlinear, self.rows[rows])


@dataclass(frozen=True)
class StageData:
    """One decision's columns."""

    treatment: str
    arms: tuple[Label, ...]  # the reference first
    arm: Ints
    covariates: Covariates  # the modifiers, then the confounders
    encoding: Encoding  # of the modifiers
    forced: Flags  # per modifier
    propensity_covariates: Covariates | None  # None: the same as `covariates`
    known_propensity: Floats | None  # (arms, rows)
    clip: float | None = None  # the least propensity allowed
    learner: Any = None  # of the propensity: a name, or a scikit-learn estimator
    notes: tuple[Note, ...] = ()
    reached: Flags | None = None  # None: everybody. For those who finished earlier, the other arrays hold filler

    @property
    def modifiers(self) -> Floats:
        return self.covariates.values[:, : len(self.forced)]

    def take(self, rows: Ints) -> "StageData":
        terms, known = self.propensity_covariates, self.known_propensity
        return StageData(
            self.treatment,
            self.arms,
            self.arm[rows],
            self.covariates.take(rows),
            self.encoding,
            self.forced,
            terms and terms.take(rows),
            None if known is None else known[:, rows],
            self.clip,
            self.learner,
            self.notes,
            None if self.reached is None else self.reached[rows],
        )


@dataclass(frozen=True)
class Cohort:
    outcome: Outcome
    y: Floats  # per unit of exposure, if there is one; for survival, the time up to the horizon
    stages: tuple[StageData, ...]
    exposure: Floats | None = None
    cluster: Ints | None = None  # with visits, the patient unless the plan names a wider cluster
    visits: Visits | None = None
    survival: Survival | None = None
    weight: Floats | None = None  # sampling weights
    observed: Flags | None = None  # where the outcome is known; elsewhere `y` holds filler
    imputation: Ints | None = None  # with imputed copies stacked: each row's copy. A patient's copies are one cluster
    parent: "Cohort | None" = None  # of one stage alone: the whole cohort, whose history explains missing outcomes
    rows: Ints | None = None  # among the parent's
    # Each stage's standardised columns, kept because every step asks for them.
    bases: dict[int, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def weights(self) -> Floats:
        """How many patients each row stands for."""
        return np.ones(len(self)) if self.weight is None else self.weight

    @cached_property
    def followed(self) -> Floats:
        """One over the chance that a row's outcome is known, and zero where it is not."""
        if self.parent is not None:
            return self.parent.followed if self.rows is None else self.parent.followed[self.rows]
        if self.survival:
            return self.survival.censoring_weights(self.stages[0].arm, self.weights)
        if self.observed is None or self.observed.all():
            return np.ones(len(self))
        from ..nuisance.censoring import follow_up_weights  # it builds on this module

        return follow_up_weights(self, self.observed)

    @cached_property
    def copies(self) -> int:
        return 1 if self.imputation is None else int(self.imputation.max()) + 1

    @property
    def cells(self) -> int:
        """The size of the data, which a fit's time and memory follow."""
        return sum(len(self) * (1 + len(stage.covariates.all_names)) for stage in self.stages)

    def each_copy(self) -> list[Flags]:
        return (
            [np.ones(len(self), bool)]
            if self.imputation is None
            else [self.imputation == k for k in range(self.copies)]
        )

    @property
    def family(self) -> Family:
        return FAMILIES[self.outcome.type]

    @property
    def direction(self) -> int:
        """The sign that makes a larger number better."""
        return 1 if self.outcome.better == "higher" else -1

    def choose(self, effects: Floats) -> Ints:
        """The best arm for each row. A tie goes to the reference."""
        return (self.direction * effects).argmax(axis=0)

    def facing(self, index: int) -> Ints:
        """The rows that reached a stage."""
        reached = self.stages[index].reached
        return np.arange(len(self)) if reached is None else np.flatnonzero(reached)

    def at_stage(self, index: int, y: Floats | None = None) -> "Cohort":
        """One stage alone, for the rows that reached it, with `y` carried back from later stages."""
        stage = self.stages[index]
        alone = replace(self, y=self.y if y is None else y, stages=(stage,), parent=self)
        if stage.reached is None:
            return alone
        rows = self.facing(index)
        return replace(alone.take(rows), parent=self, rows=rows)

    def take(self, rows: Ints, cluster: Ints | None = None) -> "Cohort":
        """Some rows, perhaps repeated. `cluster` numbers the units of a resample."""

        def part(values: Any) -> Any:
            return None if values is None else values[rows]

        return Cohort(
            self.outcome,
            self.y[rows],
            tuple(stage.take(rows) for stage in self.stages),
            part(self.exposure),
            part(self.cluster) if cluster is None else cluster,
            self.visits and self.visits.take(rows, cluster),
            self.survival and self.survival.take(rows),
            part(self.weight),
            part(self.observed),
            part(self.imputation),
        )
