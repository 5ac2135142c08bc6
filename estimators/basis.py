"""Standardised columns with an intercept, rid of constant and aliased ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Flags, Floats, Ints
from .cohort import Covariates
from .errors import quoted
from .kernel import Design
from .kernel.jit import compiled
from .records import Note

_ALIASED = 1e-9  # share of a column's variance that the earlier columns leave unexplained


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

    def apply(self, values: Floats) -> Floats:
        """Other rows on the same basis."""
        return _standardise(values, self.source, self.mean, self.sd)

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
    values, names = covariates.values, covariates.names
    mean, sd, contrast = _moments(values)
    source = np.flatnonzero(sd)
    z = _standardise(values, source, mean[source], sd[source])
    arm = np.zeros(len(z), np.int64) if arm is None else arm
    usable, candidate = _screen(z, arm, int(source.searchsorted(modifiers)))
    constant = np.flatnonzero(sd == 0)
    notes = []
    blip_width = 1 + int(candidate.sum())
    if len(constant) or not usable.all() or not candidate.all():
        unpaired = source[: len(candidate)][usable[: len(candidate)] & ~candidate]
        for name, columns, fate in (
            ("constant_column", constant, "Left out because they never vary"),
            ("aliased_column", source[~usable], "Left out because other columns determine them"),
            ("modifier_not_estimable", unpaired, "Adjusted for, but kept out of the rule because they do "
             "not vary independently within every arm"),
        ):  # fmt: skip
            if len(columns):
                notes.append(Note(name, f"{fate}: {quoted((names[k] for k in columns), 20)}."))
        leading = np.zeros(len(source), bool)
        leading[: len(candidate)] = candidate
        source = np.concatenate([source[leading], source[usable & ~leading]])
        z = _standardise(values, source, mean[source], sd[source])
    contrast = np.concatenate(([0.0], contrast[source]))
    return Basis(z, source, mean[source], sd[source], contrast, names, blip_width, tuple(notes))


def _screen(z: Floats, arm: Ints, modifiers: int) -> tuple[Flags, Flags]:
    """Which columns after the intercept are usable, and which modifiers can enter the rule."""
    n, q = z.shape
    sizes, design = np.bincount(arm), Design.plain(z)
    grams = [design.gram((arm == k).astype(float)) for k in range(len(sizes))]
    usable = independent(sum(grams[1:], grams[0]), np.ones(q, np.bool_), n > q)
    candidate = usable[: 1 + modifiers]
    for gram, size in zip(grams, sizes, strict=True):
        candidate = independent(gram, candidate, size > 2 * len(candidate))
    return usable[1:], candidate[1:]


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
def _moments(values: Floats) -> tuple[Floats, Floats, Floats]:
    n, p = values.shape
    mean, low, high = np.zeros(p), np.full(p, np.inf), np.full(p, -np.inf)
    for i in range(n):
        for j in range(p):
            mean[j] += values[i, j]
            low[j], high[j] = min(low[j], values[i, j]), max(high[j], values[i, j])
    for j in range(p):
        mean[j] /= n
    sd, extremes, contrast = np.zeros(p), np.zeros(p), np.full(p, 2.0)
    for i in range(n):
        for j in range(p):
            sd[j] += (values[i, j] - mean[j]) ** 2
            extremes[j] += (values[i, j] == low[j]) | (values[i, j] == high[j])
    for j in range(p):
        varies = high[j] - low[j] > 1e-14 * abs(mean[j])  # by more than rounding error
        sd[j] = np.sqrt(sd[j] / n) if varies else 0.0
        if varies and extremes[j] == n:
            contrast[j] = (high[j] - low[j]) / sd[j]
    return mean, sd, contrast


@compiled
def _standardise(values: Floats, source: Ints, mean: Floats, sd: Floats) -> Floats:
    z = np.empty((len(values), 1 + len(source)))
    for i in range(len(values)):
        z[i, 0] = 1.0
        for j in range(len(source)):
            z[i, 1 + j] = (values[i, source[j]] - mean[j]) / sd[j]
    return z
