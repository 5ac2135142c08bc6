"""Value search's steps: the pilot, then the search."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...core.arrays import Floats
from ...core.notes import Note
from ...data.resampling import Resampler, step_rng
from ...data.stage_design import StageDesign
from ...numerics.kernel import Design
from ...numerics.sandwich import covariance
from ...numerics.solution import Solution
from ...rules.blip import Blip
from ..step_results import Initial, LambdaPath, Nuisance, Refit, Selection
from ..steps import StageFit, Steps
from .columns import Orthonormal
from .estimators import ValueEstimator
from .objective import Objective
from .pilot import smooth
from .search import maximise

if TYPE_CHECKING:
    from . import ValueSearchMethod


@dataclass(frozen=True)
class Piloted(Initial):
    predictions: Floats | None = None
    bandwidths: tuple[float, ...] = ()


class SearchSteps(Steps):
    def __init__(self, method: "ValueSearchMethod", decision: StageDesign, seed: int) -> None:
        super().__init__(decision, seed, method)
        self.method, self.plain = method, method.too_large_to_improve(decision.cohort)

    def rows(self, nuisance: Nuisance, pilot: Floats | None = None) -> ValueEstimator:
        decision, model, design = self.decision, nuisance.model, self.decision.design
        share, followed = decision.weight / decision.weight.sum(), decision.cohort.followed
        if (chosen := self.method.main_effects) is not None:
            design = design.columns(
                decision.is_blip | np.isin(decision.basis.names, ["Intercept", *chosen])[decision.source]
            )
        terms = Design.plain(self.treatment_model.basis.z).columns(model.support) if model else None
        return ValueEstimator(
            name="aipwe" if self.plain else self.method.estimator_for(estimated=model is not None),
            y=decision.cohort.direction * decision.y,
            received=decision.received,
            share=share,
            logit=self.treatment_model.logits(nuisance)[1],
            g=terms and Orthonormal.of(terms, share),
            h=Orthonormal.of(design, share * followed),
            pilot=pilot,
            followed=followed,
        )

    def initial(self, nuisance: Nuisance) -> Initial:
        decision, method = self.decision, self.method
        decision.require_narrow("Value search selects nothing, so give it few terms.")
        notes, predictions, bandwidths = (), [], []
        if decision.n < 25 * decision.width and method.rule is None:
            message = f"{decision.n:,} rows are few for {decision.width} coefficients, so the search may chase noise."
            notes = (Note("few_rows_for_search", message),)
        if self.plain:
            message = (
                "The improved estimator would be slow on data of this size, so the search used the usual doubly robust "
                "one. Set `method.estimator` to insist."
            )
            notes += (Note("usual_estimator", message),)
        if method.estimator_for(nuisance.model is not None) in ("opt2", "opt4"):
            rows, order = self.rows(nuisance), Resampler(decision.cohort).shuffled(step_rng(self.seed, "anchors"))
            categorical = np.array([len(np.unique(column)) == 2 for column in decision.basis.z.T[1:]], bool)
            for arm in range(2):
                start = rows.fitted[arm] * method.residual_pilot
                members = order[rows.inverse[arm, order] > 0]
                smoothed, bandwidth = smooth(
                    decision.basis.z[:, 1:], categorical, rows.y - start, members, method.bandwidth
                )
                predictions.append(start + smoothed)
                bandwidths.append(bandwidth)
        weights = decision.outcome_weight * (
            1 + np.exp(self.treatment_model.logits(nuisance)[1] * (1 - 2 * decision.arm))
        )
        pilot = Solution.penalized(np.zeros(decision.width))
        return Piloted(
            pilot,
            None,
            weights,
            predictions=np.array(predictions) if predictions else None,
            bandwidths=tuple(bandwidths),
            notes=notes,
        )

    def objective(self, nuisance: Nuisance, initial: Initial) -> Objective:
        assert isinstance(initial, Piloted)
        x = self.decision.basis.z[:, : self.decision.m]
        return Objective(self.rows(nuisance, initial.predictions), x, self.method.smooths, self.method.smooths)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> Refit:
        decision, method = self.decision, self.method
        x, units = decision.basis.z[:, : decision.m], decision.basis.to_data_units(len(decision.stage.forced))
        if method.rule is not None:
            given = np.array([[method.rule.get(name, 0.0) for name in ("Intercept", *decision.stage.encoding.names)]])
            selected = (given != 0) | (np.arange(given.size) == 0)
            return Refit(initial.pilot, Blip(decision.cohort.direction * given), selected)
        population, generations = (50, 40) if method.smooths else (100, 150)
        population, generations = (
            method.population or population,
            method.generations or generations * (1 + decision.m // 10),
        )
        best = maximise(
            self.objective(nuisance, initial), decision.m, population, generations, step_rng(self.seed, "search")
        )
        if np.ptp((x @ best > 0).astype(int)) == 0:  # the slopes of a rule that never changes its mind mean nothing
            best = np.where(np.arange(decision.m) == 0, 1 if x[0] @ best > 0 else -1, 0.0)
        best = decision.cohort.direction * best / np.linalg.norm(units @ best)
        return self.rule(Solution.penalized(np.concatenate([np.zeros(decision.q), best])))

    def details(self, fit: StageFit) -> dict[str, float]:
        decision, cohort = self.decision, self.decision.cohort
        assert isinstance(fit.initial, Piloted)
        rule = fit.refit.blip.choose(decision.stage.modifiers, cohort.direction)
        value, influence = self.rows(fit.nuisance, fit.initial.predictions).influence(rule)
        name = "value of the given rule" if self.method.rule else "in-sample value (optimistic)"
        se = np.sqrt(covariance(influence[:, None], cohort.cluster).item())
        bandwidths = {f"pilot's bandwidth multiple, arm {k + 1}": c for k, c in enumerate(fit.initial.bandwidths)}
        return {name: cohort.direction * value, "its standard error": float(se)} | bandwidths
