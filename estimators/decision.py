"""One decision, ready to fit: the patients who faced it, and its design.

Coefficients everywhere have one layout: a main effect for each column of the basis, then a block of
blip coefficients for each arm after the reference.
"""

import numpy as np

from .arrays import Flags, Floats, Ints, indicators
from .basis import Basis, build_basis
from .cohort import Cohort, StageData
from .errors import DataError, quoted
from .families import BINOMIAL, GAUSSIAN
from .kernel import Design


class Decision:
    def __init__(self, cohort: Cohort, index: int = 0) -> None:
        self.cohort = cohort
        self.stage: StageData = cohort.stages[index]
        self.family, self.y, self.arm = cohort.family, cohort.y, self.stage.arm
        self.n, self.arms = len(cohort), len(self.stage.arms)
        self.received = indicators(self.arm, self.arms)
        self._require_information()
        self.basis: Basis = build_basis(self.stage.covariates, len(self.stage.forced), self.arm)
        self.q, self.m = self.basis.z.shape[1], self.basis.blip_width
        self.design = Design.interacted(self.basis.z, self.arm, self.m, np.eye(self.arms)[:, 1:])
        self.width = self.design.width

    @property
    def source(self) -> Ints:
        """Each coefficient's column of the basis."""
        return self.design.source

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
        if self.family is GAUSSIAN:
            return self.n
        events = int(np.count_nonzero(self.y))
        return min(events, self.n - events) if self.family is BINOMIAL else events

    @property
    def wide(self) -> bool:
        """Too little data to trust the unpenalized model with every candidate."""
        smallest_arm = self.received.sum(axis=1).min()
        return bool(self.n < 3 * self.width or self.events < self.width or smallest_arm <= 2 * self.m)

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

    def _require_information(self) -> None:
        outcome = self.cohort.outcome.column
        sizes, totals = self.received.sum(axis=1), self.received @ self.y
        for label, size, total in zip(self.stage.arms, sizes, totals, strict=True):
            arm = f"arm '{label}' of '{self.stage.treatment}'"
            if size == 0:
                raise DataError(f"Nobody is in {arm}. Use more patients, or leave that arm out.")
            if (self.family is not GAUSSIAN and total == 0) or (self.family is BINOMIAL and total == size):
                raise DataError(
                    f"There are {'only' if total else 'no'} events of '{outcome}' among the {size:,.0f} "
                    f"rows in {arm}, so its {self.family.scale} is infinite. "
                    "Use more patients, longer follow-up or another outcome."
                )
        if self.y.min() == self.y.max():
            raise DataError(f"The outcome '{outcome}' is the same for everybody. Check the column.")
