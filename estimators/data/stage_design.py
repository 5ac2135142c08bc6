"""One decision, ready to fit: the patients who faced it, and its design.

Coefficients everywhere have one layout: a main effect for each column of the basis, then a block of
blip coefficients for each arm after the reference.
"""

from copy import copy
from functools import cache

import numpy as np

from ..core.arrays import Flags, Floats, Ints, indicators
from ..core.errors import DataError, quoted
from ..numerics.families import BINOMIAL, GAUSSIAN
from ..numerics.kernel import Design
from .basis import Basis, build_basis
from .cohort import Cohort, StageData


@cache
def _layout(q: int, m: int, arms: int) -> tuple[Ints, Floats]:
    """The same for every resample, so it is worked out once."""
    design = Design.interacted(np.empty((0, q)), np.empty(0, np.int64), m, np.eye(arms)[:, 1:])
    return design.source, design.multiplier


class StageDesign:
    def __init__(self, whole: Cohort, index: int = 0, y: Floats | None = None) -> None:
        """`y` is the outcome carried back from the later stages, for every row of the whole cohort."""
        self.whole, self.index, self.whole_y = whole, index, whole.y if y is None else y
        self.cohort = cohort = whole.at_stage(index, y)
        self.stage: StageData = cohort.stages[0]
        self.family, self.y, self.arm = cohort.family, cohort.y, self.stage.arm
        self.n, self.arms = len(cohort), len(self.stage.arms)
        self.received = indicators(self.arm, self.arms)
        self.arm_sizes = np.bincount(self.arm, minlength=self.arms)
        self._require_information()
        if index not in whole.bases:
            basis, terms = (
                build_basis(self.stage.covariates, len(self.stage.forced), self.arm),
                self.stage.propensity_covariates,
            )
            whole.bases[index] = basis, basis if terms is None else build_basis(terms)
        self.basis: Basis = whole.bases[index][0]
        self.propensity_basis: Basis = whole.bases[index][1]
        self.q, self.m = self.basis.z.shape[1], self.basis.blip_width
        self.design = Design(self.basis.z, self.arm, *_layout(self.q, self.m, self.arms))
        self.width = self.design.width
        self.weight = cohort.weights
        self.propensity_start: Floats | None = None

    def reweighted(self, weight: Floats, y: Floats | None) -> "StageDesign":
        """The same design, with other weights and outcomes for the rows of the whole cohort."""
        other, rows = copy(self), slice(None) if self.n == len(self.whole) else self.whole.facing(self.index)
        other.whole_y = self.whole.y if y is None else y
        other.weight, other.y = self.weight * weight[rows], other.whole_y[rows]
        return other

    @property
    def outcome_weight(self) -> Floats:
        """For equations in the outcome: each row with a known one also stands for those without."""
        complete = self.cohort.observed is None and self.cohort.survival is None
        return self.weight if complete else self.weight * self.cohort.followed

    @property
    def source(self) -> Ints:
        """Each coefficient's column of the basis."""
        return self.design.source

    @property
    def enters(self) -> Floats:
        """Whether each linear predictor is in a row's mean: the baseline always, and the received arm's blip."""
        return np.vstack([np.ones(self.n), self.received[1:]])

    @property
    def is_blip(self) -> Flags:
        return np.arange(self.width) >= self.q

    @property
    def contrast(self) -> Floats:
        return self.basis.contrast[self.source]

    @property
    def free(self) -> Flags:
        """Coefficients that are never penalized: intercepts, and forced terms with their main effects."""
        free = np.zeros(self.q, bool)
        free[0] = True
        free[1 : self.m] = self.stage.forced[self.basis.source[: self.m - 1]]
        return free[self.source]

    @property
    def events(self) -> int:
        """The rows that inform the outcome model: those with the rarer outcome, or a non-zero count."""
        known = self.y[self.cohort.followed > 0] if self.cohort.observed is not None else self.y
        events = len(known) if self.family is GAUSSIAN else int(np.count_nonzero(known))
        return (min(events, len(known) - events) if self.family is BINOMIAL else events) // self.cohort.copies

    @property
    def wide(self) -> bool:
        """Too little data to trust the unpenalized model with every candidate."""
        n, smallest = self.n // self.cohort.copies, self.arm_sizes.min() // self.cohort.copies
        return bool(n < 3 * self.width or self.events < self.width or smallest <= 2 * self.m)

    def names(self, coefficients: Flags) -> str:
        return quoted(dict.fromkeys(self.basis.names[k] for k in self.source[coefficients]))

    def with_main_effects(self, support: Flags) -> Flags:
        """Close a support under heredity, and add the terms that are never penalized."""
        closed = support | self.free
        closed[self.source[closed]] = True
        return closed

    def blocks(self, support: Flags) -> list[Floats]:
        """The supported columns of each linear predictor: the baseline, then each arm's blip."""
        masks = [support[: self.q], *support[self.q :].reshape(-1, self.m)]
        z = self.basis.z
        return [z[:, : len(mask)] if mask.all() else z[:, np.flatnonzero(mask)] for mask in masks]

    def effects(self, coef: Floats) -> Floats:
        """Each arm's effect on each row: shape (arms, rows), the reference's zero."""
        effects = np.zeros((self.arms, self.n))
        effects[1:] = coef[self.q :].reshape(-1, self.m) @ self.basis.z[:, : self.m].T
        return effects

    def blip(self, coef: Floats) -> Floats:
        """Blip coefficients in the data's units: shape (..., arms - 1, 1 + modifiers)."""
        blocks = coef[..., self.q :].reshape(*coef.shape[:-1], self.arms - 1, self.m)
        return blocks @ self.basis.to_data_units(len(self.stage.forced)).T

    def blip_terms(self, flags: Flags) -> Flags:
        """Flags on coefficients, in the layout of `blip`."""
        terms = np.zeros((self.arms - 1, 1 + len(self.stage.forced)), bool)
        blocks = flags[self.q :].reshape(-1, self.m)
        terms[:, 0], terms[:, 1 + self.basis.source[: self.m - 1]] = blocks[:, 0], blocks[:, 1:]
        return terms

    def spread(self, values: Floats, rest: Floats | None = None) -> Floats:
        """Values of the rows that reached this stage, placed among the whole cohort's `rest` (default: zeros)."""
        if self.n == len(self.whole):
            return values
        whole = np.zeros((len(self.whole), *values.shape[1:])) if rest is None else rest.copy()
        whole[self.whole.facing(self.index)] = values
        return whole

    def require_narrow(self, remedy: str, main_effects_only: bool = False) -> None:
        size, per_arm = (self.q, 1) if main_effects_only else (self.width, self.m)
        if size >= self.n or self.arm_sizes.min() <= per_arm:
            raise DataError(
                f"An unpenalized fit would have {size} coefficients for {self.n} rows, and {per_arm} for the "
                f"{self.arm_sizes.min()} rows of the smallest arm. {remedy}"
            )

    def _require_information(self) -> None:
        outcome = self.cohort.outcome.column
        observed = self.cohort.observed
        if self.family is GAUSSIAN and observed is None and self.arm_sizes.all() and self.y[0] != self.y[-1]:
            return
        sizes, totals = np.bincount(self.arm, observed, self.arms).tolist(), (self.received @ self.y).tolist()
        for label, size, total in zip(self.stage.arms, sizes, totals, strict=True):
            arm = f"arm '{label}' of '{self.stage.treatment}'"
            if size == 0:
                raise DataError(f"Nobody in {arm} has an outcome. Use more patients, or leave that arm out.")
            if (self.family is not GAUSSIAN and total == 0) or (self.family is BINOMIAL and total == size):
                raise DataError(
                    f"There are {'only' if total else 'no'} events of '{outcome}' among the {size:,.0f} "
                    f"rows in {arm}, so its {self.family.scale} is infinite. "
                    "Use more patients, longer follow-up or another outcome."
                )
        if self.y.min() == self.y.max():
            raise DataError(f"The outcome '{outcome}' is the same for everybody. Check the column.")
