"""How a cohort's rows came to be there: sampling weights, clusters, visits and imputed copies."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from ..core.errors import Rows
from .visits import Visits


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """Which rows are independent, and how many patients each stands for."""

    n_rows: int
    given_weights: Floats | None = None
    cluster: Ints | None = None  # with visits or imputations, the patient unless the plan names a wider cluster
    cluster_name: str | None = None  # that wider cluster's column
    fold_unit: Ints | None = None  # each row's patient, if folds are drawn within clusters; None: clusters stay whole
    visits: Visits | None = None
    imputation: Ints | None = None  # imputed copies of the data are stacked; this is each row's copy

    @cached_property
    def weights(self) -> Floats:
        """The sampling weights; all 1 if there are none."""
        return np.ones(self.n_rows) if self.given_weights is None else self.given_weights

    @property
    def n_units(self) -> int:
        """The number of independent units: clusters, or else rows."""
        return self.n_rows if self.cluster is None else len(np.unique(self.cluster))

    @property
    def has_clusters(self) -> bool:
        """Whether any unit is more than one row and its imputed copies."""
        return self.n_units * self.n_imputations < self.n_rows

    @cached_property
    def n_imputations(self) -> int:
        """The number of stacked copies; 1 without imputation."""
        return 1 if self.imputation is None else int(self.imputation.max()) + 1

    def intraclass_correlation(self, values: Floats) -> float:
        """How alike two rows of one cluster are, by moments, from 0 to 1. It is 0 without clusters."""
        if self.cluster is None or not self.has_clusters or np.ptp(values) == 0:
            return 0.0
        deviations = (values - values.mean()) / values.std()
        copies = self.n_imputations  # a row's copies are no pair
        products = (np.bincount(self.cluster, deviations) ** 2).sum() - copies * self.n_rows
        pairs = (np.bincount(self.cluster) ** 2).sum() - copies * self.n_rows
        return float(np.clip(products / pairs, 0, 1))

    def design_effect(self, correlation: float, rows: Flags | slice = slice(None)) -> float:
        """The factor by which such a correlation raises the variance of some rows' mean (Kish 1965)."""
        if self.cluster is None or not correlation:
            return 1.0
        sizes = np.bincount(self.cluster[rows]) / self.n_imputations
        return float(1 + max(sizes @ sizes / sizes.sum() - 1, 0) * correlation)

    def copies_among(self, rows: Flags) -> int:
        """How many of the copies have any of these rows. For Rubin's rules, one copy is fitted at a time."""
        return 1 if self.imputation is None else len(np.unique(self.imputation[rows]))

    def weighted_by(self, factors: Floats) -> "Sampling":
        """The same rows, each standing for so many times as many patients."""
        return replace(self, given_weights=self.weights * factors)

    def each_imputation(self) -> list[Flags]:
        """The rows of each copy."""
        if self.imputation is None:
            return [np.ones(self.n_rows, bool)]
        return [self.imputation == copy for copy in range(self.n_imputations)]

    def counted(self, stacked_rows: int, share: float = 0.0) -> Rows:
        """A count of stacked rows, as the count of the user's own rows that a message gives."""
        return Rows(math.ceil(stacked_rows / self.n_imputations), share)

    def take(self, rows: Ints, cluster: Ints | None = None) -> "Sampling":
        """Some rows, perhaps repeated. `cluster` numbers the units of a resample afresh."""
        visits = None if self.visits is None else self.visits.take(rows, cluster)
        if cluster is None and self.cluster is not None:
            cluster = self.cluster[rows]
        return Sampling(
            n_rows=len(rows),
            given_weights=None if self.given_weights is None else self.given_weights[rows],
            cluster=cluster,
            cluster_name=self.cluster_name,
            fold_unit=None if self.fold_unit is None else self.fold_unit[rows],
            visits=visits,
            imputation=None if self.imputation is None else self.imputation[rows],
        )
