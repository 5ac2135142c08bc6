"""What each step returns."""

from dataclasses import dataclass

from ..core.arrays import Flags, Floats
from ..core.notes import Result
from ..core.records import Record
from ..numerics.solution import Solution
from ..rules.blip import Blip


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
class LambdaPath(Result):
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
    blip: Blip
    selected: Flags  # shaped like the score's coefficients
    pseudo_outcome: Floats | None = None  # for the stage before: everybody's outcome had this stage followed its rule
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
