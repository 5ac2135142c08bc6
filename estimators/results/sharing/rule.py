"""An analysis whose rule and values are rounded, as they are to be shared."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...core.arrays import Floats
from ...core.notes import Note, Result
from ...core.rounding import HANDFUL
from ...core.steps import InMemory, Ref
from ...methods.cutoff import with_cutoff
from ...rules.blip import Blip
from ...rules.expectation import Expectation
from ..results import Results, stage_notes
from .blip import BlipGrid
from .expectation import Recoded
from .precision import StagePatients
from .tables import SharedTables

_MOST_CHANGED = 0.02  # the share of patients whose advice rounding may change
_FINEST = 64  # times smaller than usual: the steps are halved until it changes no more, or they are this small


@dataclass(frozen=True, kw_only=True)
class Rounded(Result):
    """What takes the place of an analysis's exact figures. Its warnings name the terms that a rule has lost."""

    blips: tuple[Blip, ...]  # per stage
    prognoses: tuple[Expectation | None, ...]
    tables: dict[str, Ref[pd.DataFrame]]

    def applied_to(self, exact: Results) -> Results:
        """The results from which every shared sentence and figure, and rule.json, are made."""
        description = replace(
            exact.description, prognoses=self.prognoses, tables=self.tables, assumption_notes=exact.assumption_notes
        )
        rounded = _with_blips(exact, dict(enumerate(self.blips)))
        return replace(rounded, description=description, is_shared=True, rounding_notes=self.notes)


def round_for_sharing(results: Results, tables: Mapping[str, pd.DataFrame]) -> Rounded:
    """Each stage's rule and model of expected outcomes, and the tables, on their grids."""
    blips, prognoses, notes = [], [], []
    for index in range(len(results.stages)):
        blip, model, thin = _rounded_stage(results, index)
        blips.append(blip)
        prognoses.append(model)
        if thin:
            lost = Result(notes=(Note("thin_terms", least=HANDFUL, columns=thin),))
            notes += stage_notes(index, len(results.stages), [lost])
    rounded = SharedTables(tables, _with_blips(results, dict(enumerate(blips))))
    return Rounded(
        blips=tuple(blips),
        prognoses=tuple(prognoses),
        tables={name: InMemory(rounded[name]) for name in tables},
        notes=tuple(notes),
    )


def _rounded_stage(results: Results, index: int) -> tuple[Blip, Expectation | None, tuple[str, ...]]:
    """A stage's rounded blip and model, and the terms that the blip has lost."""
    patients, options = StagePatients(results.design(index)), results.method.options
    blip, model = results.stages[index].fit.blip, results.prognoses[index]
    on_blip, on_link = _noise(blip, model, patients)
    grid = BlipGrid(blip, patients, on_blip, max(HANDFUL, results.disclosure.threshold))
    stays_exact = "margin" in results.stages[index].fit.unrounded  # as published, and with a warning
    thin = () if stays_exact else grid.thin_terms
    if thin:  # the baseline too would fit those patients, given their effect
        results = _with_blips(results, {index: grid.without_thin_terms()})
        model = results.fit_prognosis(index)
    recoded = model and Recoded(model, patients)

    def at(fineness: int) -> tuple[Blip, Expectation | None]:
        rounded = blip if stays_exact else grid.rounded(fineness)
        model = recoded and recoded.rounded(on_link, fineness if blip.absolute else 1)
        if blip.absolute:
            rounded = replace(rounded, absolute=model or Recoded(blip.absolute, patients).rounded(on_link, fineness))
        if options.capacity or options.cutoff_quantile:  # the data placed the cut-off, so it is placed again
            rounded = with_cutoff(replace(rounded, cutoff=0.0), options, patients.design)
        return rounded, model

    advice, fineness = results.recommended(index), 1
    most_changed = 0 if results.tree else _MOST_CHANGED  # a leaf's arm is shown beside its exact figures
    while True:
        rounded, model = at(fineness)
        changed = np.mean(_with_blips(results, {index: rounded}).recommended(index) != advice)
        if changed <= most_changed or fineness == _FINEST:
            return rounded, model, thin
        fineness *= 2


def _noise(blip: Blip, model: Expectation | None, patients: StagePatients) -> tuple[float, float]:
    """The outcome's residual SD on the scale of the blip, whatever that is, and on the model's link scale."""
    stage = patients.design
    rows = stage.data.covariates.searched_rows
    covariates = stage.data.covariates.take(rows).values
    modifiers = covariates[:, : len(stage.data.forced)]
    size = _root_mean_square(blip.effects(modifiers)[1:])
    if model is None:
        return size, 1.0
    expected = model.expected(covariates, blip.link_scores(modifiers))
    residuals = stage.y[rows] - expected[stage.arm[rows], np.arange(len(rows))]
    residual_sd = float(np.sqrt(np.average(residuals**2, weights=stage.outcome_weight[rows])))
    differences = _root_mean_square(expected[1:] - expected[0])
    on_blip = residual_sd * size / differences if differences else size
    return on_blip, Recoded(model, patients).on_link_scale(residual_sd, expected)


def _root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _with_blips(results: Results, by_stage: Mapping[int, Blip]) -> Results:
    stages = list(results.stages)
    for index, blip in by_stage.items():
        fit = stages[index].fit
        stages[index] = replace(stages[index], fit=replace(fit, blip=blip))
    return replace(results, stages=tuple(stages))
