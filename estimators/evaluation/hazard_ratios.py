"""Hazard ratios of the arms by Cox's regression over all of follow-up, and the test that they are constant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from ..core.notes import Note
from ..history.covariates import PREDICTION
from ..history.decision import Decision
from ..history.sample import Sample
from ..methods.method import Method
from ..numerics.cox import Cox
from ..numerics.kernel import Design
from ..numerics.score_test import score_test
from ..outcomes import SurvivalOutcome

_RIDGE = 0.01  # on a standardised covariate, in case it separates the events
_RIDGE_OF_ARMS = 1e-9
_EVENTS_PER_COLUMN = 2  # with fewer, there is no adjusted ratio
_LEVEL = 0.05  # of the warning


@dataclass(frozen=True)
class HazardRatios:
    """Cause-specific ratios among some rows, either crude or with every term of the plan in the model."""

    decision: Decision
    rows: Flags
    adjusted: bool

    @property
    def estimable(self) -> bool:
        """Whether every arm has an event, and the covariates are few enough."""
        decision = self.decision
        events = decision.received @ (self._outcome.events & self.rows) / decision.sampling.n_imputations
        return events.min() > 0 and events.sum() >= _EVENTS_PER_COLUMN * (decision.n_arms + len(self._covariates))

    def log_ratio(self, arm: int) -> tuple[float, Floats]:
        """An arm's log ratio against the reference, and each of the rows' influence on it."""
        cox, coef = self._cox, self._coef
        direction = np.linalg.solve(self._information, np.eye(len(coef))[arm - 1])
        return float(coef[arm - 1]), cox.residuals(coef, cox.design.predict(direction))

    def p_constant(self) -> float:
        """The robust score test of a trend in the log ratios over the events' ranks (Grambsch and Therneau 1994)."""
        cox = self._cox
        events = cox.risk_sets.leaving(cox.weights * cox.event)
        rank = (events.cumsum() - events / 2) / events.sum() - 0.5  # centred, so that the ratios' own errors cancel
        n_ratios = self.decision.n_arms - 1
        scores = np.column_stack([cox.residuals(self._coef, column, rank) for column in cox.design.z.T[:n_ratios]])
        sampling = self.decision.sampling.take(np.flatnonzero(self.rows))
        return score_test(scores, sampling.cluster, sampling.imputation).p

    @property
    def _outcome(self) -> SurvivalOutcome:
        assert isinstance(self.decision.outcome, SurvivalOutcome)
        return self.decision.outcome

    @property
    def _covariates(self) -> Ints:
        """The covariates' columns in the basis. The event model's prediction is not one."""
        columns = np.flatnonzero([name != PREDICTION for name in self.decision.basis.names])
        return columns[1:] if self.adjusted else columns[:0]

    @cached_property
    def _cox(self) -> Cox:
        decision, rows = self.decision, self.rows
        survival = self._outcome.survival.take(rows)
        columns = np.hstack(
            [decision.received[1:, rows].T, decision.basis.z[np.ix_(np.flatnonzero(rows), self._covariates)]]
        )
        weights = decision.history.sampling.weights[rows] / decision.sampling.n_imputations
        risk_sets = survival.risk_sets(np.unique(survival.time[survival.event]))
        return Cox(Design.plain(columns), risk_sets, survival.event, weights)

    @property
    def _ridge(self) -> Floats:
        return np.r_[np.full(self.decision.n_arms - 1, _RIDGE_OF_ARMS), np.full(len(self._covariates), _RIDGE)]

    @cached_property
    def _coef(self) -> Floats:
        return self._cox.fit(self._ridge)

    @cached_property
    def _information(self) -> Floats:
        return self._cox.derivatives(self._coef).information + np.diag(self._ridge)


def proportionality_notes(method: Method, sample: Sample) -> list[Note]:
    """For a rule that rests on hazard ratios: a warning if the arms' ratio changes with time."""
    if not method.capabilities.rests_on_hazard_ratios:
        return []
    decision = Decision(sample)
    everybody = np.ones(decision.n_rows, bool)
    for adjusted in (True, False):
        ratios = HazardRatios(decision, everybody, adjusted)
        if ratios.estimable:
            p = ratios.p_constant()
            return [Note("hazards_not_proportional", p=p)] if p < _LEVEL else []
    return []
