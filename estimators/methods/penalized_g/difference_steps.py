"""Penalized G-estimation's steps for a continuous outcome, which alone has the paper's variant."""

import numpy as np
from scipy.special import expit

from ...core.arrays import Floats
from ...core.errors import ConvergenceError
from ...core.notes import Note
from ...nuisance.propensity import Nuisance
from ...numerics.estimating_equations import Equations
from ..step_results import Initial, LambdaPath
from ..steps import equations_of
from .differences import DifferenceEquations
from .equations import VisitSolution
from .published import PublishedAlgorithm
from .steps import PenalizedGSteps
from .weighting import Weighting


class VisitDifferenceSteps(PenalizedGSteps[DifferenceEquations]):
    """Mean differences at each visit."""

    _published: PublishedAlgorithm | None = None

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        """The paper's path in its variant, and otherwise the usual one."""
        if self.options.paper:
            return self.published(nuisance).path(initial)
        return super().path(nuisance, initial)

    def published(self, nuisance: Nuisance) -> PublishedAlgorithm:
        """The paper's algorithm. It is made once, so that its sums over the rows are too."""
        if self._published is None:
            self._published = PublishedAlgorithm(self.options, self.equations(nuisance))
        return self._published

    def _make_equations(self, nuisance: Nuisance) -> DifferenceEquations:
        return DifferenceEquations(self.stage, expit(self.treatment_model.logits(nuisance)[1]))

    def _weighting(self, correlation: Floats) -> Weighting:
        return Weighting(self.options.correlation, correlation, self.options.two_sided)

    def _treatment_equations(self, nuisance: Nuisance) -> list[Equations | None]:
        return [equations_of(self.treatment_model, nuisance)]

    def _notes(self, nuisance: Nuisance, full: VisitSolution) -> tuple[Note, ...]:
        pairs_with_later_visits = self.options.two_sided and self.options.correlation != "independence"
        return (Note("two_sided_weights"),) if pairs_with_later_visits else ()

    def _with_working_correlation(self, nuisance: Nuisance, independent: VisitSolution) -> VisitSolution:
        """The paper iterates the correlation and the coefficients together."""
        if not self.options.paper:
            return super()._with_working_correlation(nuisance, independent)
        fit = self.published(nuisance).fit(independent.coef, penalty=0.0)
        if fit is None or not np.isfinite(fit.system).all():
            raise ConvergenceError(
                f"The {self.options.correlation} correlation did not converge. Choose a simpler one."
            )
        return self.equations(nuisance).root(fit.system, fit.correlation, independent.support)
