"""Standardised columns with an intercept, rid of constant and aliased ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.arrays import Flags, Floats, Ints, row_chunks
from ..core.notes import Note
from ..numerics.kernel import loops
from ..numerics.kernel.jit import compiled
from .covariates import Covariates

_ALIASED = 1e-9  # share of a column's variance that the earlier columns leave unexplained
_CONSTANT, _ALIASED_COLUMN, _UNPAIRED = 1, 2, 3
_FATES = {_CONSTANT: "constant_column", _ALIASED_COLUMN: "aliased_column", _UNPAIRED: "modifier_not_estimable"}


@dataclass(frozen=True)
class Basis:
    """`z` is the intercept, then `blip_width - 1` modifiers, then the other usable columns."""

    z: Floats
    source: Ints  # each column's position among the covariates, after the intercept
    mean: Floats
    sd: Floats
    contrast: Floats  # a large change in each column of z: 0 to 1 for an indicator, else two SDs
    all_names: tuple[str, ...]
    blip_width: int
    notes: tuple[Note, ...]

    @cached_property
    def names(self) -> list[str]:
        return ["Intercept", *(self.all_names[k] for k in self.source)]

    def apply(self, covariates: Covariates) -> Floats:
        """Other rows on the same basis."""
        return _standardise(_keep(_raw_columns(covariates), self.source), self.mean, self.sd)

    def to_data_units(self, modifiers: int) -> Floats:
        """The matrix that takes blip coefficients to an intercept and one slope per original modifier."""
        m = self.blip_width - 1
        matrix = np.zeros((1 + modifiers, 1 + m))
        matrix[0, 0] = 1
        matrix[0, 1:] = -self.mean[:m] / self.sd[:m]
        matrix[1 + self.source[:m], 1 + np.arange(m)] = 1 / self.sd[:m]
        return matrix


def build_basis(covariates: Covariates, modifiers: int = 0, arm: Ints | None = None) -> Basis:
    """The first `modifiers` covariates are blip columns, if their effect can be told apart in every arm."""
    z, names = _raw_columns(covariates), covariates.all_names
    arm = np.zeros(len(z), np.int64) if arm is None else arm
    mean, sd, contrast = moments = _moments(z)
    source, fate = _arrange(_standardise(z, mean, sd), sd, arm, modifiers)
    notes = []
    if fate.any():
        for code, name in _FATES.items():
            if (fate == code).any():
                notes.append(Note(name, columns=tuple(names[k] for k in np.flatnonzero(fate == code))))
        z, (mean, sd, contrast) = _keep(z, source), moments[:, source]
        modifiers = int((fate[:modifiers] == 0).sum())
    return Basis(z, source, mean, sd, np.concatenate(((0.0,), contrast)), names, 1 + modifiers, tuple(notes))


def _raw_columns(covariates: Covariates) -> Floats:
    """An intercept, then every column. numpy allocates it, as it asks for huge pages and numba does not."""
    rows, own = covariates.rows, 1 + len(covariates.names)
    z = np.empty((len(rows), 1 + len(covariates.all_names)))
    _gather(covariates.matrix, rows, z)
    if covariates.nonlinear:
        for chunk in row_chunks(len(z), 2048):
            z[chunk, own:] = covariates.nonlinear.of(z[chunk, 1:own])
    return z


def _keep(z: Floats, source: Ints) -> Floats:
    return z if np.array_equal(source, np.arange(z.shape[1] - 1)) else z.take(np.append(0, 1 + source), axis=1)


@compiled
def _gather(values: Floats, rows: Ints, z: Floats) -> None:
    for i, row in enumerate(rows):
        z[i, 0] = 1.0
        for j in range(values.shape[1]):
            z[i, 1 + j] = values[row, j]


@compiled
def _arrange(z: Floats, sd: Floats, arm: Ints, modifiers: int) -> tuple[Ints, Ints]:
    """The usable covariates in order, and each one's fate (0 if it is used as given)."""
    n, p = len(z), len(sd)
    source, fate = np.arange(p), np.zeros(p, np.int64)
    arrays = z, np.zeros(n, np.int64), np.arange(p + 1), np.ones((1, p + 1))
    total, member = np.zeros((p + 1, p + 1)), np.empty(n)
    grams, sizes = [], []
    for k in range(arm.max() + 1):
        for i in range(n):
            member[i] = arm[i] == k
        grams.append(loops.gram(arrays, member))
        sizes.append(grams[k][0, 0])
        for i in range(p + 1):
            for j in range(p + 1):
                total[i, j] += grams[k][i, j]
    usable = independent(total, np.ones(p + 1, np.bool_), n > p + 1)
    candidate = usable[: 1 + modifiers].copy()
    for k in range(len(grams)):
        candidate = independent(grams[k], candidate, sizes[k] > 2 * len(candidate))
    count = 0
    for leading in (True, False):
        for j in range(p):
            if not usable[1 + j]:
                fate[j] = _ALIASED_COLUMN if sd[j] else _CONSTANT
            elif j < modifiers and not candidate[1 + j]:
                fate[j] = _UNPAIRED
            if usable[1 + j] and leading == (j < modifiers and fate[j] == 0):
                source[count] = j
                count += 1
    return source[:count].copy(), fate


@compiled
def independent(gram: Floats, offered: Flags, jointly: bool) -> Flags:
    """The offered columns that earlier ones do not determine; the first column is an intercept.

    With more columns than rows everything is jointly aliased, so then only copies of one column count.
    """
    q = len(offered)
    keep, lower = np.zeros(q, np.bool_), np.zeros((q, q))
    for j in range(q):
        if not offered[j]:
            continue
        rest = gram[j, j]
        for k in range(j if jointly else min(j, 1)):
            if keep[k]:
                shared = gram[j, k]
                for i in range(k):
                    shared -= lower[j, i] * lower[k, i]
                lower[j, k] = shared / lower[k, k]
                rest -= lower[j, k] ** 2
        keep[j] = rest > _ALIASED * gram[j, j]
        for k in range(1, 0 if jointly else j):
            if keep[k] and keep[j]:
                shared = (gram[j, k] - lower[j, 0] * lower[k, 0]) / lower[k, k]
                keep[j] = rest - shared**2 > _ALIASED * gram[j, j]
        lower[j, j] = np.sqrt(max(rest, 0.0))
    return keep


@compiled
def _moments(z: Floats) -> Floats:
    """Rows of means, standard deviations (0 for a constant) and contrasts, of the columns after the first."""
    n, p = len(z), z.shape[1] - 1
    moments = np.zeros((3, p))
    mean, sd, contrast = moments[0], moments[1], moments[2]
    low, high = np.full(p, np.inf), np.full(p, -np.inf)
    for i in range(n):
        for j in range(p):
            mean[j] += z[i, 1 + j]
            low[j], high[j] = min(low[j], z[i, 1 + j]), max(high[j], z[i, 1 + j])
    for j in range(p):
        mean[j] /= n
    extremes = np.zeros(p)
    for i in range(n):
        for j in range(p):
            sd[j] += (z[i, 1 + j] - mean[j]) ** 2
            extremes[j] += (z[i, 1 + j] == low[j]) | (z[i, 1 + j] == high[j])
    for j in range(p):
        varies = high[j] - low[j] > 1e-14 * abs(mean[j])  # by more than rounding error
        sd[j] = np.sqrt(sd[j] / n) if varies else 0.0
        contrast[j] = (high[j] - low[j]) / sd[j] if varies and extremes[j] == n else 2.0
    return moments


@compiled
def _standardise(z: Floats, mean: Floats, sd: Floats) -> Floats:
    """In place."""
    scale = np.empty(len(sd))
    for j in range(len(sd)):
        scale[j] = 1 / sd[j] if sd[j] else 0.0
    for i in range(len(z)):
        for j in range(len(sd)):
            z[i, 1 + j] = (z[i, 1 + j] - mean[j]) * scale[j]
    return z
