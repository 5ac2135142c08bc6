"""From the arrays and frames of a Python call to the table and specification that a plan would give."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from ..core.errors import DataError
from ..core.labels import Label, as_floats, is_numeric
from ..core.options import Inference
from ..rules.rule import Table, as_frame
from ..terms import Columns

Vector = pd.Series | np.ndarray | list[Any]


class StageOptions(TypedDict, total=False):
    forced: Sequence[str]
    """Names of modifiers that stay in the rule."""
    reference: Label | None
    """The arm that others are compared with. Default: the lowest number, the first category, or the commonest text."""
    propensity: float | Vector | None
    """The known probability of the arm that is not the reference: one number, or one per row."""
    propensity_terms: Table | None
    """Covariates of the propensity model. Default: the modifiers and confounders."""
    propensity_learner: Any
    """A plan's `propensity.learner`, or a scikit-learn classifier."""
    trim: float | None
    """Leave out patients whose propensity for some arm is under this."""
    clip: float | None
    """Raise propensities under this to it."""


class CohortOptions(TypedDict, total=False):
    exposure: Vector | None
    """Follow-up time, for counts."""
    event: Vector | None
    """For survival: 1 where y is the time of an event, and 0 where it was censored."""
    horizon: float | None
    """For survival: the time up to which means are taken."""
    id: Vector | None
    time: Vector | None
    """With one row per visit: the patient, and the visit's number, time or date."""
    cluster: Vector | None
    """Rows that share a value are not independent."""
    weight: Vector | None
    """Sampling weights."""
    missing: str | Mapping[str, Any]
    """A plan's `missing` section."""
    inference: Inference | Mapping[str, Any] | None
    """A plan's `inference` section. Without it there is no bootstrap, split sample or value."""
    outcome_learner: Any
    """A scikit-learn estimator, in place of `inference.learner`."""


class FitOptions(StageOptions, CohortOptions, total=False):
    pass


@dataclass(frozen=True)
class Stage:
    """One decision's data. `StageOptions` describes most of the fields."""

    treatment: Vector
    _: KW_ONLY
    modifiers: Table | None = None
    confounders: Table | None = None
    forced: Sequence[str] = ()
    reference: Label | None = None
    propensity: float | Vector | None = None
    propensity_terms: Table | None = None
    propensity_learner: Any = None
    trim: float | None = None
    clip: float | None = None
    reached: Vector | None = None
    """Who faced this decision. This stage's other values are ignored for the rest."""


class Gatherer:
    """Collects inputs into one table, by position, and refuses any that do not line up."""

    def __init__(self) -> None:
        self.columns: dict[str, pd.Series] = {}
        self.index: pd.Index | None = None

    @property
    def frame(self) -> Columns:
        return Columns(self.columns)

    def vector(self, values: Vector | None, role: str) -> str | None:
        """Add one column, and return its name."""
        if values is None:
            return None
        if np.ndim(values) != 1:
            raise DataError(f"The {role} must be one column, with a value for each row.")
        column = pd.Series(values).infer_objects()
        self._check_alignment(values, column, role)
        name = role if column.name is None else str(column.name)
        if name in self.columns and not self._holds(name, column):
            name = f"{name} ({role})"
        self.columns[name] = column
        return name

    def table(self, table: Table | None, role: str, prefix: str) -> tuple[str, ...]:
        """Add covariates, and return their names. The same column may be given in several roles."""
        if table is None:
            return ()
        frame = as_frame(table, prefix)
        self._check_alignment(table, frame, role)
        for name, column in frame.items():
            if name in self.columns and not self._holds(str(name), column):
                raise DataError(f"Two different columns are called '{name}'. Rename the one among the {role}.")
            self.columns[str(name)] = column
        return tuple(frame.columns)

    def stage(self, stage: Stage, suffix: str = "") -> dict[str, Any]:
        """Add a decision's columns, and return its part of a plan."""
        plan = {
            "modifiers": self.table(stage.modifiers, "modifiers", "x"),
            "confounders": self.table(stage.confounders, "confounders", "w"),
            "forced": [stage.forced] if isinstance(stage.forced, str) else stage.forced,
        }
        # A scikit-learn estimator is no part of a plan; it joins the cohort later.
        learner = stage.propensity_learner
        propensity: dict[str, Any] = {"learner": "boosting" if hasattr(learner, "fit") else learner}
        propensity |= {"trim": stage.trim, "clip": stage.clip}
        if stage.propensity_terms is not None:
            propensity["terms"] = self.table(stage.propensity_terms, "propensity terms", "z")
        if stage.propensity is None or isinstance(stage.propensity, float | int | np.floating):
            propensity["known"] = stage.propensity
        else:
            propensity["column"] = self.vector(stage.propensity, f"propensity{suffix}")
        reference = stage.reference
        if reference is None and isinstance(getattr(stage.treatment, "dtype", None), pd.CategoricalDtype):
            reference = pd.Series(stage.treatment).cat.remove_unused_categories().cat.categories[0]
        reference = reference.item() if isinstance(reference, np.generic) else reference
        treatment = {"column": self.vector(stage.treatment, f"treatment{suffix}"), "reference": reference}
        reached = self.vector(stage.reached, f"reached{suffix}")
        return plan | {"treatment": treatment, "propensity": propensity, "reached": reached}

    def _holds(self, name: str, column: pd.Series) -> bool:
        held = self.columns[name]
        if is_numeric(held) and is_numeric(column):
            return np.array_equal(as_floats(held), as_floats(column), equal_nan=True)
        return held.astype(object).array.equals(column.astype(object).array)

    def _check_alignment(self, given: object, values: pd.Series | pd.DataFrame, role: str) -> None:
        for name, other in list(self.columns.items())[:1]:
            if len(other) != len(values):
                raise DataError(f"There are {len(values):,} rows in the {role} but {len(other):,} in '{name}'.")
        if isinstance(given, pd.Series | pd.DataFrame):
            if self.index is not None and not self.index.equals(given.index):
                raise DataError(
                    f"The index of the {role} differs from the other inputs', so rows may not belong to the "
                    "same patients. Align them, or pass arrays."
                )
            self.index = given.index
