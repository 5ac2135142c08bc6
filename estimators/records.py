"""Frozen results of the steps. They hold only arrays, scalars and other records, so they store as Parquet."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from .arrays import Flags, Floats


@dataclass(frozen=True)
class Record:
    kinds: ClassVar[dict[str, type["Record"]]] = {}

    def __init_subclass__(cls) -> None:
        # A stored record names its class. Only classes listed here can be rebuilt, so nothing is imported.
        Record.kinds[cls.__name__] = cls


@dataclass(frozen=True)
class Note(Record):
    """A named warning."""

    name: str
    message: str

    def __str__(self) -> str:
        return f"{self.name}: {self.message}"


@dataclass(frozen=True)
class Result(Record):
    """What a step returns."""

    notes: tuple[Note, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True)
class Solution(Record):
    """Coefficients of standardised columns, zero outside `support`."""

    coef: Floats
    support: Flags
    ridge: Floats  # positive only where the data alone give no finite estimate
    exact: bool = True  # solves the unpenalized equations, so that the sandwich applies

    @classmethod
    def penalized(cls, coef: Floats) -> "Solution":
        return cls(coef, coef != 0, np.zeros(len(coef)), exact=False)


@dataclass(frozen=True)
class Nuisance(Result):
    """The treatment model: one block of coefficients per arm after the reference. None if it is known."""

    model: Solution | None


@dataclass(frozen=True)
class Initial(Result):
    pilot: Solution  # sets the penalty factors
    full: Solution | None  # the unpenalized model with every candidate, where it exists
    weights: Floats
    dispersion: float = 1.0


@dataclass(frozen=True)
class Path(Result):
    lambdas: Floats
    coefs: Floats  # one row per lambda
    losses: Floats


@dataclass(frozen=True)
class Selection(Result):
    support: Flags
    index: int | None = None  # of the chosen lambda
    criterion: Floats | None = None  # at each lambda


@dataclass(frozen=True)
class Score(Record):
    """Each arm's effect against the reference, as a function of the modifiers in their own units."""

    coef: Floats  # (arms - 1, 1 + modifiers)

    def effects(self, modifiers: Floats) -> Floats:
        """Shape (arms, rows); the reference arm's row is zero."""
        effects = np.zeros((len(self.coef) + 1, len(modifiers)))
        effects[1:] = self.coef[:, :1] + self.coef[:, 1:] @ modifiers.T
        return effects


@dataclass(frozen=True)
class Refit(Result):
    solution: Solution
    score: Score
    selected: Flags  # shaped like the score's coefficients
    carried: Floats | None = None  # for the stage before: everybody's outcome had this stage followed its rule


@dataclass(frozen=True)
class Carry(Record):
    """What an earlier stage's sandwich needs from the later ones. Every array has a row for each patient."""

    y: Floats
    gradient: Floats  # of y, on the link scale, in the later stages' coefficients
    influence: Floats  # on those coefficients


@dataclass(frozen=True)
class Sandwich(Result):
    """Effects and covariances in the data's units, arm after arm. NaN where a model gives no figure."""

    full: Floats
    full_covariance: Floats
    refit_covariance: Floats
    near_ties: float  # the share of patients whose best two arms cannot be told apart
    full_carry: Carry | None = None
    refit_carry: Carry | None = None
