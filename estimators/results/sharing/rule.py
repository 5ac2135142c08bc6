"""An analysis whose rule and values are rounded, as they are to be shared."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Floats
from ...core.notes import Note, Result
from ...core.rounding import HANDFUL
from ...methods.cutoff import with_cutoff
from ...rules.blip import Blip
from ...rules.expectation import Expectation
from ..policies import PolicyValues
from ..results import Results, stage_notes
from .blip import BlipGrid
from .estimates import patients_behind, rounded_values
from .expectation import Recoded
from .patients import StagePatients

_MOST_CHANGED = 0.02  # the share of patients whose advice rounding may change
_FINEST = 64  # times smaller than usual: the steps are halved until it changes no more, or they are this small


@dataclass(frozen=True, kw_only=True)
class SharedResults(Results):
    """Every sentence, and rule.json, are made from these. What they hold of single patients is still exact."""

    models: tuple[Expectation | None, ...]  # per stage
    exact: Results
    left_out: tuple[Note, ...]  # a warning for each stage whose rule has lost terms

    def expectation(self, index: int) -> Expectation | None:
        return self.models[index]

    @property
    def arm_scores(self) -> Floats:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.exact.arm_scores

    @cached_property
    def values(self) -> PolicyValues | None:
        return self.exact.values and rounded_values(self.exact.values, patients_behind(self.exact))


def shared_results(results: Results) -> SharedResults:
    """The results with each stage's rule and model of expected outcomes on a grid."""
    rounded, models, notes = results, [], []
    for index in range(len(results.stages)):
        blip, model, thin = _rounded_stage(results, index)
        lost = Result(notes=(Note("thin_terms", least=HANDFUL, columns=thin),) if thin else ())
        notes += stage_notes(index, len(results.stages), [lost])
        rounded = _with_blip(rounded, index, blip)
        models.append(model)
    parts = {field.name: getattr(rounded, field.name) for field in fields(Results)}
    return SharedResults(**parts, models=tuple(models), exact=results, left_out=tuple(notes))


def _rounded_stage(results: Results, index: int) -> tuple[Blip, Expectation | None, tuple[str, ...]]:
    """A stage's rounded blip and model, and the terms that the blip has lost."""
    patients, options = StagePatients(results.design(index)), results.method.options
    blip, model = results.stages[index].fit.refit.blip, results.expectation(index)
    on_blip, on_link = _noise(blip, model, patients)
    grid = BlipGrid(blip, patients, on_blip, max(HANDFUL, results.disclosure.threshold))
    stays_exact = "margin" in results.method.exact_parts(results.cohort, index)  # as published, and with a warning
    thin = () if stays_exact else grid.thin_terms
    if thin:  # the baseline too would fit those patients, given their effect
        results = _with_blip(results, index, grid.without_thin_terms())
        model = results.expectation(index)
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
        changed = np.mean(_with_blip(results, index, rounded).recommended(index) != advice)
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


def _with_blip(results: Results, index: int, blip: Blip) -> Results:
    stages = list(results.stages)
    fit = stages[index].fit
    stages[index] = replace(stages[index], fit=fit._replace(refit=replace(fit.refit, blip=blip)))
    return replace(results, stages=tuple(stages))
