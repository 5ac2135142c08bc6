"""The patients as arrays."""

from dataclasses import dataclass, replace
from typing import Self

from .arrays import Flags, Floats, Ints
from .families import FAMILIES, Family
from .labels import Label
from .specification import Outcome
from .terms import Encoding


@dataclass(frozen=True)
class Covariates:
    values: Floats
    names: tuple[str, ...]

    def take(self, rows: Ints) -> "Covariates":
        return Covariates(self.values.take(rows, axis=0), self.names)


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

    @property
    def modifiers(self) -> Floats:
        return self.covariates.values[:, : len(self.forced)]

    def take(self, rows: Ints) -> Self:
        terms, known = self.propensity_covariates, self.known_propensity
        return replace(
            self,
            arm=self.arm[rows],
            covariates=self.covariates.take(rows),
            propensity_covariates=terms and terms.take(rows),
            known_propensity=None if known is None else known[:, rows],
        )


@dataclass(frozen=True)
class Cohort:
    outcome: Outcome
    y: Floats  # per unit of exposure, if there is one
    stages: tuple[StageData, ...]
    exposure: Floats | None = None
    cluster: Ints | None = None

    def __len__(self) -> int:
        return len(self.y)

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

    def take(self, rows: Ints, cluster: Ints | None = None) -> "Cohort":
        if cluster is None and self.cluster is not None:
            cluster = self.cluster[rows]
        return Cohort(
            self.outcome,
            self.y[rows],
            tuple(stage.take(rows) for stage in self.stages),
            None if self.exposure is None else self.exposure[rows],
            cluster,
        )
