"""Value search's steps: the pilot, then the search."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...core.notes import Note
from ...data.information import require_narrow
from ...data.resampling import Resampler, step_rng
from ...data.stage_design import StageDesign
from ...nuisance.propensity import Nuisance
from ...numerics.kernel import Design
from ...numerics.sandwich import covariance
from ...numerics.solution import Solution
from ...rules.blip import Blip
from ..step_results import Initial, LambdaPath, Refit, Selection, StageFit
from ..steps import Steps
from .columns import Orthonormal
from .estimators import ValueEstimator
from .objective import Objective
from .options import ValueSearchOptions
from .pilot import smooth
from .search import maximise


@dataclass(frozen=True)
class Piloted(Initial):
    predictions: Floats | None = None
    bandwidths: tuple[float, ...] = ()


class SearchSteps(Steps[ValueSearchOptions]):
    def __init__(self, options: ValueSearchOptions, stage: StageDesign, seed: int) -> None:
        super().__init__(options, stage, seed)
        self.plain = options.too_large_to_improve(stage.cohort)

    def rows(self, nuisance: Nuisance, pilot: Floats | None = None) -> ValueEstimator:
        stage, model, design = self.stage, nuisance.model, self.stage.design
        share, followed = stage.weight / stage.weight.sum(), stage.ipcw
        if (chosen := self.options.main_effects) is not None:
            design = design.columns(
                stage.layout.is_blip | np.isin(stage.basis.names, ["Intercept", *chosen])[stage.layout.source]
            )
        terms = Design.plain(self.treatment_model.basis.z).columns(model.support) if model else None
        return ValueEstimator(
            name="aipwe" if self.plain else self.options.estimator_for(estimated=model is not None),
            y=stage.outcome.direction * stage.y,
            received=stage.received,
            share=share,
            logit=self.treatment_model.logits(nuisance)[1],
            g=terms and Orthonormal.of(terms, share),
            h=Orthonormal.of(design, share * followed),
            pilot=pilot,
            followed=followed,
        )

    def initial(self, nuisance: Nuisance) -> Initial:
        stage, options = self.stage, self.options
        require_narrow(stage, "Value search selects nothing, so give it few terms.")
        notes, predictions, bandwidths = (), [], []
        if stage.n_rows < 25 * stage.layout.width and options.rule is None:
            notes = (
                Note("few_rows_for_search", rows=stage.sampling.counted(stage.n_rows), coefficients=stage.layout.width),
            )
        if self.plain:
            notes += (Note("usual_estimator"),)
        if options.estimator_for(nuisance.model is not None) in ("opt2", "opt4"):
            rows, order = self.rows(nuisance), Resampler(stage.cohort).shuffled(step_rng(self.seed, "anchors"))
            categorical = np.array([len(np.unique(column)) == 2 for column in stage.basis.z.T[1:]], bool)
            for arm in range(2):
                start = rows.fitted[arm] * options.residual_pilot
                members = order[rows.inverse[arm, order] > 0]
                smoothed, bandwidth = smooth(
                    stage.basis.z[:, 1:], categorical, rows.y - start, members, options.bandwidth
                )
                predictions.append(start + smoothed)
                bandwidths.append(bandwidth)
        weights = stage.outcome_weight * (1 + np.exp(self.treatment_model.logits(nuisance)[1] * (1 - 2 * stage.arm)))
        pilot = Solution.penalized(np.zeros(stage.layout.width))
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
        x = self.stage.basis.z[:, : self.stage.layout.n_blip]
        return Objective(self.rows(nuisance, initial.predictions), x, self.options.smooths, self.options.smooths)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> Refit:
        stage, options = self.stage, self.options
        x, units = stage.basis.z[:, : stage.layout.n_blip], stage.basis.to_data_units(len(stage.data.forced))
        if options.rule is not None:
            given = np.array([[options.rule.get(name, 0.0) for name in ("Intercept", *stage.data.encoding.names)]])
            selected = (given != 0) | (np.arange(given.size) == 0)
            return Refit(initial.pilot, Blip(stage.outcome.direction * given), selected)
        population, generations = (50, 40) if options.smooths else (100, 150)
        population, generations = (
            options.population or population,
            options.generations or generations * (1 + stage.layout.n_blip // 10),
        )
        best = maximise(
            self.objective(nuisance, initial),
            stage.layout.n_blip,
            population,
            generations,
            step_rng(self.seed, "search"),
        )
        if np.ptp((x @ best > 0).astype(int)) == 0:  # the slopes of a rule that never changes its mind mean nothing
            best = np.where(np.arange(stage.layout.n_blip) == 0, 1 if x[0] @ best > 0 else -1, 0.0)
        best = stage.outcome.direction * best / np.linalg.norm(units @ best)
        return self.rule(Solution.penalized(np.concatenate([np.zeros(stage.layout.n_main), best])))

    def details(self, fit: StageFit) -> dict[str, float]:
        stage, cohort = self.stage, self.stage.cohort
        assert isinstance(fit.initial, Piloted)
        rule = fit.refit.blip.choose(stage.data.modifiers, cohort.outcome.direction)
        value, influence = self.rows(fit.nuisance, fit.initial.predictions).influence(rule)
        name = "value of the given rule" if self.options.rule else "in-sample value (optimistic)"
        se = np.sqrt(covariance(influence[:, None], cohort.sampling.cluster).item())
        bandwidths = {f"pilot's bandwidth multiple, arm {k + 1}": c for k, c in enumerate(fit.initial.bandwidths)}
        return {name: cohort.outcome.direction * value, "its standard error": float(se)} | bandwidths
