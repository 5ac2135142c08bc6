"""Where modifiers are selected by default: the term with the most evidence enters, for as long as one has enough."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import effective_sample_size
from ...core.errors import ConvergenceError
from ...data.decision import StageDesign
from ...numerics.cuts import Threshold
from ...numerics.glm import Solution
from ...numerics.kernel import Glm
from .model import Key, Term, WorkingModel
from .screens import TermScreen, ThresholdScreen

_LEVEL = 0.01  # of a term's test, at most
_FALSE_DISCOVERY_RATE = 0.1  # lowers the level when candidates are many and few have entered
_MANY_ROWS = 10_000  # on more, the level falls, so that noise is at last never selected
_THRESHOLD_TESTS = 20  # a threshold's p-value is multiplied by this, as it is the best of many
_PREFERENCE_FOR_LINES = 20  # and again by this when it is ranked, as some bend often beats a true line by chance
_MOST_TERMS_FOR_A_THRESHOLD = 12  # a rule this long gets no further step or bend
_UNBALANCED = 0.2  # in standard deviations
_WORTH_TESTING = 0.05  # the largest rough p-value of any candidate after the first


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

    def __init__(self, stage: StageDesign, glm: Glm, full: Solution) -> None:
        self._stage = stage
        baseline = stage.design.predict_each(full.coef).mean(axis=0)
        self._problem = replace(glm, offset=baseline if glm.offset is None else baseline + glm.offset)
        n_effective = effective_sample_size(glm.weights) / stage.sampling.n_imputations
        self._overfit = 1 / max(1 - stage.layout.n_main / n_effective, 0.5)  # the baseline was fitted to these rows

        self._refits_baseline = _is_unbalanced(stage, glm, full)

        always = np.flatnonzero(stage.layout.free[: stage.layout.n_blip])
        self._groups = _candidate_groups(stage, set(always.tolist()))
        self.start = self._fit([self._term(tuple(always.tolist()))])
        self._term_screen = TermScreen(stage, self.start, self._groups)
        self._threshold_screen = ThresholdScreen(stage, self.start)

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
        return level * min(np.sqrt(_MANY_ROWS / self._stage.cohort.n_records), 1)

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
            others = np.setdiff1d(np.arange(self._stage.layout.n_main), in_terms).tolist()
        return WorkingModel(self._problem, terms, self._term(tuple(others)), self._stage.sampling, self._overfit)

    def _term(self, key: Key) -> Term:
        basis = self._stage.basis
        if not isinstance(key, Threshold):
            return Term(key, basis.z[:, list(key)], basis.contrast[list(key)])
        covariates = self._stage.data.covariates
        values = replace(key, column=0).of(covariates.matrix[covariates.rows, key.column, None])
        sd = values.std()
        contrast = 1 / sd if key.shape == "above" else 2.0
        return Term(key, (values[:, None] - values.mean()) / sd, np.array([contrast]))


def _is_unbalanced(stage: StageDesign, glm: Glm, full: Solution) -> bool:
    """Whether some column's mean differs between the arms, under the regression's working weights."""
    link = stage.design.predict(full.coef) + (0 if glm.offset is None else glm.offset)
    weights = stage.received * glm.weights * glm.family.variance(glm.family.mean(link))
    means = weights @ stage.basis.z / weights.sum(axis=1, keepdims=True)
    return bool(np.ptp(means, axis=0).max() > _UNBALANCED)


def _n_tests(key: Key) -> int:
    return _THRESHOLD_TESTS if isinstance(key, Threshold) else 1


def _candidate_groups(stage: StageDesign, forced: set[int]) -> list[tuple[int, ...]]:
    """The columns of the basis that enter together."""
    return [unforced for group in stage.groups if (unforced := tuple(k for k in group if k not in forced))]
