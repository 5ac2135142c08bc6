"""Penalized G-estimation's steps for a count or a binary outcome."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from ...core.arrays import Floats
from ...core.errors import ConvergenceError, DataError, Rows
from ...core.notes import Note
from ...nuisance.propensity import Nuisance
from ...numerics.estimating_equations import Equations
from ...numerics.families import POISSON
from ...numerics.glm import regress
from ..discrete import DiscreteSteps
from ..step_results import Initial, LambdaPath, Selection, StageFit
from ..steps import equations_of, separation_notes
from .equations import VisitSolution
from .feedback import past_is_informative
from .options import PenalizedGOptions
from .ratios import RatioEquations
from .steps import PenalizedGSteps, full_model
from .weighting import Weighting

_PATIENTS_PER_TERM = 3  # who have an event in each arm, for each coefficient of the blip
_FEWEST_PATIENTS = 10


@dataclass(frozen=True, kw_only=True)
class TreatmentModels(Nuisance):
    """For odds ratios: the treatment model among visits without the event, with the propensity beside it."""

    propensity: Nuisance


class VisitRatioSteps(PenalizedGSteps[RatioEquations], DiscreteSteps[PenalizedGOptions]):
    """Rate ratios or odds ratios at each visit."""

    def nuisance(self, shared: Nuisance | None = None) -> Nuisance:
        """The treatment model and, where that is not the propensity, the propensity too."""
        fitted = super().nuisance(shared)
        if self.treatment_model is self.propensity_model:
            return fitted
        return TreatmentModels(**vars(fitted), propensity=shared or self.propensity_model.fit())

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        """Of the penalties that keep the chosen terms, the least: at the greatest, the last term has barely entered."""
        selection = super().select(nuisance, initial, path)
        return replace(selection, index=int(np.flatnonzero(selection.criterion == selection.criterion.min())[-1]))

    def details(self, fit: StageFit) -> dict[str, float]:
        """The working correlation's parameters if it was used, and the overdispersion of counts."""
        details = {} if full_model(fit).set_aside else super().details(fit)
        if self.stage.family is POISSON:
            details["variance over a Poisson count's"] = self.equations(fit.nuisance).variance.dispersion
        return details

    def _make_equations(self, nuisance: Nuisance) -> RatioEquations:
        stage = self.stage
        n_informative = stage.outcome.n_informative
        if n_informative // stage.sampling.n_imputations < self.layout.width:
            raise DataError(
                f"A model of {self.layout.width} coefficients cannot be fitted when the rarer outcome is seen at only ",
                Rows(n_informative // stage.sampling.n_imputations, noun="visit"),
                ". Use fewer terms, `baseline: linear`, or more patients.",
            )
        return RatioEquations(
            stage,
            propensity=expit(self.propensity_model.logits(_propensity(nuisance))[1]),
            logit=self.treatment_model.logits(nuisance)[1],
            time=self.time,
            pilot=regress(self.glm(stage.outcome_weight), self.layout.contrast),
        )

    def _weighting(self, correlation: Floats) -> Weighting:
        return Weighting(self.options.correlation, correlation, two_sided=False)

    def _treatment_equations(self, nuisance: Nuisance) -> list[Equations | None]:
        return [
            equations_of(self.treatment_model, nuisance),
            equations_of(self.propensity_model, _propensity(nuisance)),
        ]

    def _with_working_correlation(self, nuisance: Nuisance, independent: VisitSolution) -> VisitSolution:
        """The fit stays under independence if the weights could bias it, or make it unsteady."""
        if self.options.correlation == "independence":
            return independent
        equations = self.equations(nuisance)
        weighting = self._estimated_weighting(nuisance, independent)
        independent = replace(independent, correlation=np.zeros(len(weighting.correlation)))
        if past_is_informative(equations, weighting, independent.coef):
            return replace(independent, set_aside="feedback")
        if not equations.variance.is_lopsided:  # else the earlier residuals would drown that arm's few events
            with suppress(ConvergenceError):
                return equations.solve(weighting)
        return replace(independent, set_aside="unsteady")

    def _candidate_estimates(self, nuisance: Nuisance, full: VisitSolution) -> tuple[Floats, Floats]:
        """Under separation the residuals vanish, and the sandwich with them. The ridge's own variance is added.

        Otherwise a rare flag that happens to have no events in one arm would look like a certain modifier.
        """
        estimates, covariance = super()._candidate_estimates(nuisance, full)
        if not full.ridge.any():
            return estimates, covariance
        bread = np.linalg.inv(full.system[:, :-1])[self._penalized]
        return estimates, covariance + (bread * self.equations(nuisance).ridge_variance(full.ridge)) @ bread.T

    def _notes(self, nuisance: Nuisance, full: VisitSolution) -> tuple[Note, ...]:
        return (*separation_notes(self.stage, full), *self._few_events())

    def _few_events(self) -> Iterator[Note]:
        """Many events at a few patients' visits are little evidence, so it is the patients that are counted."""
        stage = self.stage
        visits, events = stage.sampling.visits, stage.outcome.events
        assert visits is not None and events is not None
        least = max(_FEWEST_PATIENTS, _PATIENTS_PER_TERM * self.layout.n_blip)
        kinds = {"an event": events} | ({"a visit without the event": ~events} if stage.outcome.happens_once else {})
        for arm, label in enumerate(stage.data.arms):
            for kind, rows in kinds.items():
                patients = np.unique(visits.patient[rows & stage.outcome.known & (stage.arm == arm)])
                if len(patients) < least * stage.sampling.n_imputations:
                    yield Note("few_patients_with_events", arm=label, least=least, counted=kind)


def _propensity(nuisance: Nuisance) -> Nuisance:
    return nuisance.propensity if isinstance(nuisance, TreatmentModels) else nuisance
