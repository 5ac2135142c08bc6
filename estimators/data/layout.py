"""Which coefficient is which.

Every method's coefficients have one layout: a main effect for each column of the basis, then a block of blip
coefficients (an intercept and a slope per modifier) for each arm after the reference. All are of standardised columns.
"""

from functools import cache

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from ..numerics.kernel import Design
from .basis import Basis


class Layout:
    """The positions of one decision's coefficients, and their translation to the data's own terms and units."""

    def __init__(self, basis: Basis, n_arms: int, forced: Flags) -> None:
        self._basis = basis
        self._forced = forced
        self.n_arms = n_arms
        self.n_main: int = basis.z.shape[1]
        self.n_blip: int = basis.blip_width  # per arm
        self.width = self.n_main + (n_arms - 1) * self.n_blip
        self.source, self._multiplier = _interactions(self.n_main, self.n_blip, n_arms)  # each one's basis column

    def design(self, z: Floats, arm: Ints) -> Design:
        """The design matrix [X, A*X] of some standardised rows."""
        return Design(z, arm, self.source, self._multiplier)

    @property
    def is_blip(self) -> Flags:
        """Which coefficients belong to a blip."""
        return np.arange(self.width) >= self.n_main

    @property
    def free(self) -> Flags:
        """What is never penalized: intercepts, added columns, and forced terms with their main effects."""
        free = self._basis.is_added.copy()
        free[0] = True
        free[1 : self.n_blip] = self._forced[self._modifier_positions]
        return free[self.source]

    @property
    def contrast(self) -> Floats:
        """A large change in each coefficient's column, which sets the scale of the weak ridge."""
        return self._basis.contrast[self.source]

    def names(self, coefficients: Flags) -> tuple[str, ...]:
        """The distinct terms of the flagged coefficients."""
        return tuple(dict.fromkeys(self._basis.names[column] for column in self.source[coefficients]))

    def with_main_effects(self, support: Flags) -> Flags:
        """A support closed under heredity, and with the terms that are never penalized."""
        closed = support | self.free
        closed[self.source[closed]] = True
        return closed

    def blip_coefficients(self, coef: Floats) -> Floats:
        """The blip's coefficients in the data's units: shape (..., arms - 1, 1 + modifiers)."""
        blocks = coef[..., self.n_main :].reshape(*coef.shape[:-1], self.n_arms - 1, self.n_blip)
        return blocks @ self._basis.to_data_units(len(self._forced)).T

    def blip_terms(self, flags: Flags) -> Flags:
        """Flags on coefficients, in the shape of `blip_coefficients`."""
        terms = np.zeros((self.n_arms - 1, 1 + len(self._forced)), bool)
        blocks = flags[self.n_main :].reshape(-1, self.n_blip)
        terms[:, 0] = blocks[:, 0]
        terms[:, 1 + self._modifier_positions] = blocks[:, 1:]
        return terms

    @property
    def _modifier_positions(self) -> Ints:
        """Where the blip's columns are among the candidates; some candidates may have been left out of the basis."""
        return self._basis.source[: self.n_blip - 1]


@cache  # the same for every resample
def _interactions(n_main: int, n_blip: int, n_arms: int) -> tuple[Ints, Floats]:
    """Each coefficient's column of the basis, and what multiplies that column in each arm."""
    no_rows = Design.interacted(np.empty((0, n_main)), np.empty(0, np.int64), n_blip, np.eye(n_arms)[:, 1:])
    return no_rows.source, no_rows.multiplier
