"""What each step returns."""

from dataclasses import dataclass, field

import numpy as np

from .arrays import Flags, Floats
from .record_base import Record
from .scores import Score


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
    """The treatment model: one block of coefficients per arm after the reference. None if it is known or flexible."""

    model: Solution | None
    logits: Floats | None = None  # from a flexible learner, cross-fitted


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
class Refit(Result):
    solution: Solution
    score: Score
    selected: Flags  # shaped like the score's coefficients
    carried: Floats | None = None  # for the stage before: everybody's outcome had this stage followed its rule
    effect: Floats | None = None  # where the score is not itself the effect: what it stands for in each row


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
    full_centre: Floats  # of the intervals: the estimate less any small-sample bias
    full_covariance: Floats
    refit_covariance: Floats
    details: tuple[tuple[str, float], ...]  # figures of the method's own
    near_ties: float  # the share of patients whose best two arms cannot be told apart
    full_carry: Carry | None = None
    refit_carry: Carry | None = None
