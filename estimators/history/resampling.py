"""The one resampler. Folds and bootstrap samples take whole clusters, and ignore the order of the rows.

Where sites have coefficients of their own, folds divide them, as no model could predict for a site that it never saw.
"""

import zlib
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats, Ints
from .history import History

CV_FOLDS = 5


def step_rng(seed: int, step: str, *numbers: int) -> np.random.Generator:
    """A random stream of its own for each step and replicate, so that results do not depend on who runs what."""
    return np.random.default_rng([seed, zlib.crc32(step.encode()), *numbers])


@dataclass(frozen=True)
class FoldMaker:
    """Makes a cohort's folds when they are asked for. Each named purpose gets folds of its own."""

    history: History
    seed: int

    def __call__(self, purpose: str, count: int = CV_FOLDS) -> Ints:
        return Resampler(self.history, self.history.sampling.fold_unit).folds(count, step_rng(self.seed, purpose))

    def keeping_copies_together(self, purpose: str) -> Ints:
        """Folds for tuning a flexible learner, which would know a resampled patient again by their other copy."""
        _, first, copy_of = np.unique(self.history.periods[0].covariates.rows, return_index=True, return_inverse=True)
        return np.unique(self(purpose)[first][copy_of], return_inverse=True)[1]


class Resampler:
    """Draws a cohort's independent units: its clusters, or else its rows."""

    def __init__(self, history: History, unit: Ints | None = None) -> None:
        """`unit` gives each row another unit than its cluster."""
        self.history = history
        cluster = history.sampling.cluster if unit is None else unit
        self.clustered = cluster is not None
        self.unit = np.arange(len(history)) if cluster is None else np.unique(cluster, return_inverse=True)[1]
        self.sizes = np.bincount(self.unit)
        # Units are put in an order that follows from their values, whatever the file's order or units.
        self.order = history.rows_in_order
        if self.clustered:
            self.order = np.argsort(np.bincount(self.unit, history.fingerprints), kind="stable")
        self._members = np.argsort(self.unit, kind="stable")
        self._starts = np.cumsum(self.sizes) - self.sizes

    def folds(self, count: int, rng: np.random.Generator) -> Ints:
        """Each row's fold, with arms and events spread evenly: units are sorted by stratum, then dealt in rounds."""
        mean_stratum = np.bincount(self.unit, _strata(self.history)) / self.sizes
        units = rng.permutation(self.order)
        units = units[np.argsort(mean_stratum[units], kind="stable")]
        rounds = np.tile(np.arange(count), (len(units) // count + 1, 1))
        if self.clustered:  # clusters seldom tie, so dealing them in their sorted order is not random
            rounds = rng.permuted(rounds, axis=1)
        fold = np.empty(len(units), np.int64)
        fold[units] = rounds.ravel()[: len(units)]
        return np.unique(fold, return_inverse=True)[1][self.unit]

    def resample(self, rng: np.random.Generator, size: int | None = None) -> tuple[Ints, Ints | None]:
        """The patients of units drawn with replacement; and their clusters, of which each draw is one of its own."""
        drawn = self._draw(rng, size)
        if not self.clustered:
            return drawn, None
        draw = np.repeat(np.arange(len(drawn)), self.sizes[drawn])
        within_cluster = np.arange(len(draw)) - draw.searchsorted(draw)
        return self._members[self._starts[drawn][draw] + within_cluster], draw

    def counts(self, rng: np.random.Generator, size: int | None = None) -> Floats:
        """How often each row is in the resample that the same stream would give."""
        return np.bincount(self._draw(rng, size), minlength=len(self.order))[self.unit].astype(float)

    def shuffled(self, rng: np.random.Generator) -> Ints:
        """The rows in a random order."""
        return rng.permutation(self.history.rows_in_order)

    def _draw(self, rng: np.random.Generator, size: int | None) -> Ints:
        return self.order[rng.integers(len(self.order), size=size or len(self.order))]


def _strata(history: History) -> Floats:
    """A number for each row's sequence of arms, and for whether it had an event."""
    stratum = np.zeros(len(history))
    for index, period in enumerate(history.periods):
        stratum = stratum * (len(period.arms) + 1) + history.by_patient(index, period.arm + 1)
    events = history.outcome.events
    return stratum if events is None else 2 * stratum + events
