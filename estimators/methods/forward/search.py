"""Where modifiers are selected by default: the term with the most evidence enters, for as long as one has enough.

Every candidate is first screened by a rough score statistic, and only the best few are tested properly.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ...core.arrays import Floats, Ints, effective_sample_size, weighted_product
from ...core.errors import ConvergenceError
from ...history.decision import Decision
from ...numerics.cuts import Threshold
from ...numerics.glm import Solution
from ...numerics.kernel import Glm
from ...numerics.round_numbers import roundness
from .model import Key, Term, WorkingModel

_SHORTLIST = 3
_FEWEST_ON_A_SIDE = 15  # patients on each side of a cut, in each of two arms or more
_AS_GOOD = 2.0  # in chi-squared: a rounder cut that falls no further short of the best is preferred

Shortlist = list[tuple[float, Key]]  # rough p-values, with their candidates

_LEVEL = 0.01  # of a term's test, at most
_FALSE_DISCOVERY_RATE = 0.1  # lowers the level when candidates are many and few have entered
_MANY_ROWS = 10_000  # on more, the level falls, so that noise is at last never selected
_THRESHOLD_TESTS = 20  # a threshold's p-value is multiplied by this, as it is the best of many
_PREFERENCE_FOR_LINES = 20  # and again by this when it is ranked, as some bend often beats a true line by chance
_MOST_TERMS_FOR_A_THRESHOLD = 12  # a rule this long gets no further step or bend
_UNBALANCED = 0.2  # in standard deviations
_WORTH_TESTING = 0.05  # the largest rough p-value of any candidate after the first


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

    def __init__(self, decision: Decision, first: WorkingModel, groups: list[tuple[int, ...]]) -> None:
        super().__init__(first, slice(None))
        self._z = z = decision.blip_columns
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

    def __init__(self, decision: Decision, first: WorkingModel) -> None:
        copies = decision.sampling.n_imputations
        numeric = [k for k, column in enumerate(decision.period.encoding.columns) if column.can_bend]
        self._cuts, rows = decision.period.covariates.cuts(numeric, copies)
        super().__init__(first, rows)
        allowed = (
            self._cuts.valid & np.isin(self._cuts.columns, decision.basis.source[: decision.layout.n_blip - 1])[:, None]
        )
        n_arms_across = np.zeros(allowed.shape, int)
        for in_arm in decision.received[:, rows] * (self._weights > 0):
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


class Entry(NamedTuple):
    """A term's entry into the model."""

    model: WorkingModel  # with the term, and without any that it made needless
    p: float  # allowing for the search for a threshold
    level: float

    @property
    def admitted(self) -> bool:
        """Whether the evidence was enough."""
        return self.p < self.level


class ForwardSearch:
    """The search on one decision. `glm` is the method's weighted regression, and `full` its fit to every candidate."""

    def __init__(self, decision: Decision, glm: Glm, full: Solution) -> None:
        self._decision = decision
        baseline = decision.design.predict_each(full.coef).mean(axis=0)
        self._problem = replace(glm, offset=baseline if glm.offset is None else baseline + glm.offset)
        n_effective = effective_sample_size(glm.weights) / decision.sampling.n_imputations
        self._overfit = 1 / max(1 - decision.layout.n_main / n_effective, 0.5)  # the baseline was fitted to these rows

        self._refits_baseline = _is_unbalanced(decision, glm, full)

        always = np.flatnonzero(decision.layout.free[: decision.layout.n_blip])
        self._groups = _candidate_groups(decision, set(always.tolist()))
        self.start = self._fit([self._term(tuple(always.tolist()))])
        self._term_screen = TermScreen(decision, self.start, self._groups)
        self._threshold_screen = ThresholdScreen(decision, self.start)

    def entries(self) -> Iterator[Entry]:
        """Each admitted term's entry, and then that of the best term that was not, if any is left."""
        model = self.start
        tried: set[Key] = set()
        while True:
            level = self._level(len(model.terms))
            best = self._best_candidate(model, tried, level)
            if best is None:
                return
            term, p = best
            tried.add(term.key)
            try:
                model = self._fit([*model.terms, term])
                if p < level:
                    model = self._pruned(model, level)
            except ConvergenceError:  # it is aliased in some arm
                continue
            yield Entry(model, p, level)
            if p >= level:
                return

    def _level(self, rank: int) -> float:
        """The level for the term that would be the rank-th to enter, as in Benjamini and Hochberg (1995)."""
        level = min(_LEVEL, _FALSE_DISCOVERY_RATE * rank / max(len(self._groups), 1))
        return level * min(np.sqrt(_MANY_ROWS / self._decision.history.n_records), 1)

    def _best_candidate(self, model: WorkingModel, tried: set[Key], level: float) -> tuple[Term, float] | None:
        """Of the candidates that pass, the one with the least working p-value; if none does, the nearest."""
        shortlist = self._term_screen.shortlist(model, tried)
        if model.columns.shape[1] <= _MOST_TERMS_FOR_A_THRESHOLD:
            shortlist += self._threshold_screen.shortlist(model, tried)
        best = None
        for rough_p, key in sorted(shortlist, key=lambda line: line[0] * _n_tests(line[1])):
            if best and rough_p * _n_tests(key) > _WORTH_TESTING:
                break
            term = self._term(key)
            working_p, p = (value * _n_tests(key) for value in model.evidence(term.values))
            working_p *= _PREFERENCE_FOR_LINES if isinstance(key, Threshold) else 1
            rank = (False, working_p) if p < level else (True, p)
            if best is None or rank < best[0]:
                best = rank, term, p
        return None if best is None or best[2] >= 1 else best[1:]

    def _pruned(self, model: WorkingModel, level: float) -> WorkingModel:
        """The model without the earlier terms that its newest one has made needless."""
        while len(model.terms) > 2:
            p_values = [p * _n_tests(term.key) for p, term in zip(model.wald_p_values(), model.terms, strict=True)]
            weakest = 1 + int(np.argmax(p_values[1:-1]))
            if p_values[weakest] < level:
                break
            model = self._fit([term for k, term in enumerate(model.terms) if k != weakest])
        return model

    def _fit(self, terms: list[Term]) -> WorkingModel:
        others = []
        if self._refits_baseline:
            in_terms = [column for term in terms if not isinstance(term.key, Threshold) for column in term.key]
            others = np.setdiff1d(np.arange(self._decision.layout.n_main), in_terms).tolist()
        return WorkingModel(self._problem, terms, self._term(tuple(others)), self._decision.sampling, self._overfit)

    def _term(self, key: Key) -> Term:
        basis = self._decision.basis
        if not isinstance(key, Threshold):
            return Term(key, basis.z[:, list(key)], basis.contrast[list(key)])
        covariates = self._decision.period.covariates
        values = replace(key, column=0).of(covariates.matrix[covariates.rows, key.column, None])
        sd = values.std()
        contrast = 1 / sd if key.shape == "above" else 2.0
        return Term(key, (values[:, None] - values.mean()) / sd, np.array([contrast]))


def _is_unbalanced(decision: Decision, glm: Glm, full: Solution) -> bool:
    """Whether some column's mean differs between the arms, under the regression's working weights."""
    link = decision.design.predict(full.coef) + (0 if glm.offset is None else glm.offset)
    weights = decision.received * glm.weights * glm.family.variance(glm.family.mean(link))
    means = weights @ decision.basis.z / weights.sum(axis=1, keepdims=True)
    return bool(np.ptp(means, axis=0).max() > _UNBALANCED)


def _n_tests(key: Key) -> int:
    return _THRESHOLD_TESTS if isinstance(key, Threshold) else 1


def _candidate_groups(decision: Decision, forced: set[int]) -> list[tuple[int, ...]]:
    """The columns of the basis that enter together."""
    return [unforced for group in decision.groups if (unforced := tuple(k for k in group if k not in forced))]
