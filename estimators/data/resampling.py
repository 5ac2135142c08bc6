"""The one resampler. Folds and bootstrap samples take whole clusters, and ignore the order of the rows."""

import zlib
from collections.abc import Callable

import numpy as np

from ..core.arrays import Floats, Ints, column_sd
from .cohort import Cohort, StageData

CV_FOLDS = 5


def fold_maker(cohort: Cohort, seed: int) -> Callable[..., Ints]:
    """Folds for a named purpose, made only if they are asked for."""
    return lambda purpose, count=CV_FOLDS: Resampler(cohort).folds(count, step_rng(seed, purpose))


def step_rng(seed: int, step: str, *numbers: int) -> np.random.Generator:
    """A stream of its own for each step and replicate, so results do not depend on who runs what."""
    return np.random.default_rng([seed, zlib.crc32(step.encode()), *numbers])


class Resampler:
    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort
        self.unit = np.arange(len(cohort))
        if cohort.cluster is not None:
            self.unit = np.unique(cohort.cluster, return_inverse=True)[1]
        self.sizes = np.bincount(self.unit)
        # Units are put in an order that follows from their values, whatever the file's order or units.
        self.order = np.argsort(np.bincount(self.unit, _fingerprints(cohort)), kind="stable")
        self._members = np.argsort(self.unit, kind="stable")
        self._starts = np.cumsum(self.sizes) - self.sizes

    def folds(self, count: int, rng: np.random.Generator) -> Ints:
        """Each row's fold, with arms and events spread evenly."""
        cohort = self.cohort
        stratum = np.zeros(len(cohort))
        for stage in cohort.stages:
            stratum = stratum * (len(stage.arms) + 1) + (stage.arm + 1) * _present(stage)
        if cohort.outcome.type != "continuous":
            stratum = 2 * stratum + (cohort.survival.event if cohort.survival else cohort.y > 0)
        units = rng.permutation(self.order)
        units = units[np.argsort((np.bincount(self.unit, stratum) / self.sizes)[units], kind="stable")]
        fold, rounds = np.empty(len(units), np.int64), np.tile(np.arange(count), (len(units) // count + 1, 1))
        if cohort.cluster is not None:  # clusters seldom tie, so dealing them in their sorted order is not random
            rounds = rng.permuted(rounds, axis=1)
        fold[units] = rounds.ravel()[: len(units)]
        return np.unique(fold, return_inverse=True)[1][self.unit]

    def resample(self, rng: np.random.Generator, size: int | None = None) -> Cohort:
        """Units drawn with replacement. Each copy of a cluster is a cluster of its own."""
        drawn = self._draw(rng, size)
        if self.cohort.cluster is None:
            return self.cohort.take(drawn)
        copy = np.repeat(np.arange(len(drawn)), self.sizes[drawn])
        within = np.arange(len(copy)) - copy.searchsorted(copy)
        return self.cohort.take(self._members[self._starts[drawn][copy] + within], cluster=copy)

    def shuffled(self, rng: np.random.Generator) -> Ints:
        """The rows in a random order."""
        return rng.permutation(np.argsort(_fingerprints(self.cohort), kind="stable"))

    def counts(self, rng: np.random.Generator, size: int | None = None) -> Floats:
        """How often each row is in that same resample."""
        return np.bincount(self._draw(rng, size), minlength=len(self.order))[self.unit].astype(float)

    def _draw(self, rng: np.random.Generator, size: int | None) -> Ints:
        return self.order[rng.integers(len(self.order), size=size or len(self.order))]


def _present(stage: StageData) -> np.ndarray | int:
    return 1 if stage.reached is None else stage.reached


def _fingerprints(cohort: Cohort) -> np.ndarray:
    """A number per row that differs between unlike rows, and survives a change of units or origins."""
    total = np.zeros(len(cohort))
    blocks = [cohort.direction * cohort.y[:, None]]
    for stage in cohort.stages:
        if stage.reached is None:
            blocks += [np.bincount(stage.arm)[stage.arm, None].astype(float), stage.covariates.values]
    for k, block in enumerate(blocks):
        sd = column_sd(block)
        varies = sd > 1e-9 * np.abs(block[0])
        mix = np.sin(1 + k + np.sqrt(2) * np.arange(len(sd))) * varies / np.where(varies, sd, 1)
        total += block @ mix - block.mean(axis=0) @ mix
    return total
