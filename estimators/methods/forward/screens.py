"""Rough score statistics of every candidate at once, from which a few are picked to be tested properly."""

from abc import ABC, abstractmethod
from collections.abc import Collection

import numpy as np
from scipy.special import chdtrc

from ...core.arrays import Floats, Ints, weighted_product
from ...data.decision import StageDesign
from ...numerics.cuts import Threshold
from ...numerics.round_numbers import roundness
from .model import Key, WorkingModel

_SHORTLIST = 3
_FEWEST_ON_A_SIDE = 15  # patients on each side of a cut, in each of two arms or more
_AS_GOOD = 2.0  # in chi-squared: a rounder cut that falls no further short of the best is preferred

Shortlist = list[tuple[float, Key]]  # rough p-values, with their candidates


class _Screen(ABC):
    """Some candidate columns on some rows. The weights stay those of the first model, so that sums can be kept."""

    def __init__(self, first: WorkingModel, rows: Ints | slice) -> None:
        self._rows = rows
        self._weights = first.weights[rows]
        self._cross: dict[Key, Floats] = {}

    @abstractmethod
    def _products(self, values: Floats) -> Floats:
        """Each candidate column's inner product with one value per row."""

    def _given(self, model: WorkingModel) -> tuple[Floats, Floats]:
        """The candidates' scores, (contrasts, candidates), and their products with the model's orthonormal columns."""
        for term in model.terms:
            if term.key not in self._cross:
                columns = term.values[self._rows].T
                self._cross[term.key] = np.array([self._products(self._weights * column) for column in columns])
        columns = model.columns[self._rows]
        gram = weighted_product(columns, self._weights, columns)
        whitening = np.linalg.inv(np.linalg.cholesky(gram + 1e-10 * gram[0, 0] * np.eye(len(gram))))
        explained = whitening @ np.vstack([self._cross[term.key] for term in model.terms])
        residuals = model.residuals[self._rows] * (model.coding @ model.whitening.T)[model.arm[self._rows]].T
        scores = np.array([self._products(row) for row in residuals]) - residuals @ columns @ whitening.T @ explained
        return scores / np.sqrt(model.dispersion), explained


class TermScreen(_Screen):
    """The plan's own candidates. A category's levels, or a spline's functions, are one candidate."""

    def __init__(self, stage: StageDesign, first: WorkingModel, groups: list[tuple[int, ...]]) -> None:
        super().__init__(first, slice(None))
        self._z = z = stage.blip_columns
        self._squares = np.einsum("i,ij,ij->j", self._weights, z, z)
        self._lone = np.array([group[0] for group in groups if len(group) == 1], int)
        blocks = ((group, z[:, group]) for group in groups if len(group) > 1)
        self._grams = {group: weighted_product(block, self._weights, block) for group, block in blocks}

    def _products(self, values: Floats) -> Floats:
        return values @ self._z

    def shortlist(self, model: WorkingModel, tried: Collection[Key]) -> Shortlist:
        """The most promising candidates that have not been in the model."""
        scores, explained = self._given(model)
        statistics = _statistics(scores, explained, self._squares)[self._lone]
        lone = zip(statistics.tolist(), self._lone.tolist(), strict=True)
        ranked: list[tuple[float, int, tuple[int, ...]]] = [(-statistic, len(scores), (k,)) for statistic, k in lone]
        ranked = sorted(line for line in ranked if line[-1] not in tried)[:_SHORTLIST]
        for group, gram in self._grams.items():
            if group not in tried:
                unexplained = gram - explained[:, group].T @ explained[:, group]
                inverse = np.linalg.pinv(unexplained, 1e-10, hermitian=True)
                ranked.append((-np.sum(scores[:, group] @ inverse * scores[:, group]), len(scores) * len(group), group))
        by_p: Shortlist = [(float(chdtrc(df, max(-negative, 0))), key) for negative, df, key in ranked]
        return sorted(by_p, key=lambda line: line[0])[:_SHORTLIST]


class ThresholdScreen(_Screen):
    """A step and two bends at each round cut point of each numeric modifier."""

    def __init__(self, stage: StageDesign, first: WorkingModel) -> None:
        copies = stage.sampling.n_imputations
        numeric = [k for k, column in enumerate(stage.data.encoding.columns) if column.can_bend]
        self._cuts, rows = stage.data.covariates.cuts(numeric, copies)
        super().__init__(first, rows)
        allowed = self._cuts.valid & np.isin(self._cuts.columns, stage.basis.source[: stage.layout.n_blip - 1])[:, None]
        n_arms_across = np.zeros(allowed.shape, int)
        for in_arm in stage.received[:, rows] * (self._weights > 0):
            above = self._cuts.sums(in_arm).above[0]
            n_arms_across += np.minimum(above, in_arm.sum() - above) >= _FEWEST_ON_A_SIDE * copies
        squares = self._cuts.sums(self._weights).squares * (allowed & (n_arms_across >= 2))
        self._shape = squares.shape
        self._squares = squares.ravel()

    def _products(self, values: Floats) -> Floats:
        return self._cuts.sums(values, squares=False).products.ravel()

    def shortlist(self, model: WorkingModel, tried: Collection[Key]) -> Shortlist:
        """The best threshold of each of the most promising modifiers."""
        if not self._squares.any():
            return []
        scores, explained = self._given(model)
        statistics = _statistics(scores, explained, self._squares).reshape(self._shape)
        shortlist: Shortlist = []
        for column in np.argsort(-statistics.max(axis=(0, 2)), kind="stable")[:_SHORTLIST]:
            threshold, statistic = self._roundest_of_the_best(statistics[:, column], column)
            if statistic > 0 and threshold not in tried:
                shortlist.append((float(chdtrc(len(scores), statistic)), threshold))
        return shortlist

    def _roundest_of_the_best(self, statistics: Floats, column: int) -> tuple[Threshold, float]:
        best = statistics.max()
        # Beside the line itself the two bends fit alike, and rounding error must not choose between them.
        shape = int(np.argmax(statistics.max(axis=1) >= best * (1 - 1e-7)))
        near = np.flatnonzero(statistics[shape] >= max(best - _AS_GOOD, best / 2))
        point = max(near, key=lambda k: (roundness(self._cuts.points[column, k]), statistics[shape, k]))
        return self._cuts.threshold(shape, column, int(point)), float(statistics[shape, point])


def _statistics(scores: Floats, explained: Floats, squares: Floats) -> Floats:
    """Each candidate column's chi-squared; zero for one that the model's columns all but determine."""
    unexplained = squares - np.einsum("ij,ij->j", explained, explained)
    is_new = (unexplained > 1e-6 * squares) & (squares > 0)
    return np.divide((scores**2).sum(axis=0), unexplained, out=np.zeros(len(squares)), where=is_new)
