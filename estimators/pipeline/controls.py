"""The steps that take a negative-control outcome through the same nuisance models and cross-fitting as the real one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..core.errors import DataError
from ..core.notes import Note
from ..core.numbers import as_numbers
from ..core.records import Record
from ..core.refs import InMemory, Ref
from ..core.runner import IN_PROCESS
from ..data.resampling import CV_FOLDS
from ..inference.negative_controls import ControlScores, cross_fit_control
from ..outcomes import OUTCOME_TYPES
from ..spec.inference import Inference
from ..spec.negative_control import ControlType, NegativeControl
from ..spec.outcome import Outcome
from ..terms import Columns
from .fitted_once import fit_once
from .inputs import Patients, Settings


@dataclass(frozen=True)
class TypedControl(Record):
    """A negative control whose type is settled."""

    column: str
    type: ControlType

    @property
    def outcome(self) -> Outcome:
        """The control as an outcome. Which way is better makes no difference to it."""
        return Outcome(column=self.column, type=self.type, better="higher")


@dataclass(frozen=True)
class TypedControls(Record):
    """All of a plan's."""

    controls: tuple[TypedControl, ...]


def read_controls(table: Ref[pd.DataFrame | Columns], controls: Sequence[NegativeControl]) -> TypedControls:
    """Settle each control's type, and refuse one that cannot be an outcome."""
    columns = Columns.of(table.load())
    typed = []
    for control in controls:
        if control.column not in columns:
            raise DataError(f"The data have no column '{control.column}'. Correct `negative_controls`.")
        values = as_numbers(columns[control.column], yes_no=True)[~columns.missing(control.column)]
        typed.append(TypedControl(control.column, control.type or _type_of(values)))
        outcome = OUTCOME_TYPES[typed[-1].type].read(columns, typed[-1].outcome)
        if len(np.unique(outcome.y[outcome.known])) < 2:
            raise DataError(f"The negative control '{control.column}' never varies. Name another.")
    return TypedControls(tuple(typed))


def _type_of(values: np.ndarray) -> ControlType:
    return "binary" if np.isin(values, (0, 1)).all() else "continuous"


def settings_for_control(settings: Settings, control: TypedControl) -> Settings:
    """The plan's settings with the control as the outcome, and without what its scores do not depend on."""
    specification = settings.specification
    if control.type == "binary" and settings.n_stages > 1:  # an odds ratio cannot be carried back to an earlier stage
        control = replace(control, type="count")
    missing = specification.missing.model_copy(update={"outcome": "weight"})
    return replace(
        settings,
        specification=specification.model_copy(update={"outcome": control.outcome, "missing": missing}),
        inference=Inference(folds=settings.inference.folds or CV_FOLDS, learner=settings.inference.learner),
        compare=(),
        negative_controls=(),
    )


def score_control(table: Ref[pd.DataFrame | Columns], settings: Settings) -> ControlScores:
    """A control's held-out scores. `settings` come from `settings_for_control`."""
    try:
        return _scores(table, settings)
    except DataError as error:
        control = TypedControl(settings.specification.outcome.column, "continuous")
        if settings.specification.outcome.type != "continuous":  # an arm with no events has a difference, if no ratio
            return score_control(table, settings_for_control(settings, control))
        note = Note("control_unavailable", column=control.column, error=error.parts)
        return ControlScores(control.column, None, notes=(note,))


def _scores(table: Ref[pd.DataFrame | Columns], settings: Settings) -> ControlScores:
    baseline = settings.method.options.baseline_form
    # A table of its own, so that the real outcome's cohort stays in memory for the steps beside this one.
    patients = Patients(InMemory(table.load()), settings.specification, baseline, settings.own_propensity_learners)
    patients, _ = fit_once(IN_PROCESS, patients, settings)
    return cross_fit_control(patients.load(), settings.inference.folds, settings.outcome_learner, settings.seed)
