"""A fitted rule as plain data: enough to recommend a treatment to a new patient, and nothing more."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from ..core import labels
from ..core.arrays import Floats, Ints
from ..core.errors import DataError, PlanError
from ..core.options import Options
from ..data.cohort import StageData
from ..data.visits import VisitOrder
from ..methods.step_results import Refit
from ..spec.specification import Outcome
from ..terms import Columns, Encoding
from ..terms.grammar import Lag
from ..terms.screening import screen
from .blip import Blip, Curve, RandomFourierFeatures, Splines, Trees

Table = pd.DataFrame | np.ndarray | dict[str, Any]
_CURVES: dict[str, type[Curve]] = {"splines": Splines, "trees": Trees, "waves": RandomFourierFeatures}


class StageRule(Options):
    treatment: str
    arms: tuple[labels.Label, ...]
    """The reference first."""

    encoding: Encoding
    """How to compute the selected columns."""

    coefficients: tuple[tuple[float, ...], ...]
    """Per arm after the reference: the intercept, then one slope per column."""

    curve: dict[str, Any] | None = None
    """The part of the score that is not linear: its `kind` and its arrays."""

    cutoff: float = 0.0
    """The benefit that an arm must exceed to displace the reference."""

    @classmethod
    def of(cls, stage: StageData, refit: Refit) -> "StageRule":
        used, score, curve = np.flatnonzero(refit.selected[:, 1:].any(axis=0)), refit.blip, None
        if score.curve:
            arrays = vars(score.curve) | {"columns": used.searchsorted(score.curve.columns)}
            curve = {"kind": next(k for k, v in _CURVES.items() if isinstance(score.curve, v))} | {
                name: v.tolist() for name, v in arrays.items()
            }
        return cls(
            treatment=stage.treatment,
            arms=stage.arms,
            encoding=stage.encoding.subset(used),
            coefficients=score.coef[:, [0, *(used + 1)]].tolist(),
            curve=curve,
            cutoff=score.cutoff,
        )

    @property
    def blip(self) -> Blip:
        arrays = {name: np.array(values) for name, values in (self.curve or {}).items() if name != "kind"}
        return Blip(
            np.array(self.coefficients), _CURVES[self.curve["kind"]](**arrays) if self.curve else None, self.cutoff
        )

    def effects(self, patients: pd.DataFrame) -> Floats:
        return self.blip.effects(self.encoding.encode(patients))

    def choose(self, patients: pd.DataFrame, direction: int) -> Ints:
        return self.blip.choose(self.encoding.encode(patients), direction)


class Rule(Options):
    """What `rule.json` holds."""

    format_version: Literal[1] = 1
    method: str
    variant: str
    outcome: Outcome
    scale: str
    id: str | None = None
    time: str | None = None
    lags: tuple[Lag, ...] = ()
    missing_values: dict[str, tuple[labels.Label, ...]] | None = None
    """The plan's codes, for `blipflow predict` to read files by."""
    stages: tuple[StageRule, ...]

    def effects(self, patients: Table, stage: int = 1) -> pd.DataFrame:
        """Each arm's effect against the reference, on the link scale: one column per arm."""
        rule, frame = self.stage(stage), self._frame(patients)
        return pd.DataFrame(rule.effects(frame)[1:].T, index=frame.index, columns=pd.Index(rule.arms[1:]))

    def benefit(self, patients: Table, stage: int = 1) -> pd.Series:
        """How much better than the reference the best other arm is, on the link scale. Positive favours it."""
        effects = self.effects(patients, stage) * (1 if self.outcome.better == "higher" else -1)
        return effects.max(axis=1).rename("benefit")

    def recommend(self, patients: Table, stage: int = 1) -> pd.Series:
        """The best arm for each patient, in the data's own labels. A tie goes to the reference."""
        rule, frame = self.stage(stage), self._frame(patients)
        best = rule.choose(frame, 1 if self.outcome.better == "higher" else -1)
        return pd.Series(pd.Index(rule.arms).take(best), index=frame.index, name="recommended")

    def predict(self, patients: Table, stage: int = 1) -> pd.DataFrame:
        """`recommended`, `benefit`, `outside_range` and a `note`. A row that cannot be scored has only the note."""
        frame = self._frame(patients)
        screened = screen(self.stage(stage).encoding, frame.reset_index(drop=True))
        scores = pd.DataFrame({
            "recommended": self.recommend(screened.usable, stage).convert_dtypes(),
            "benefit": self.benefit(screened.usable, stage),
        })  # fmt: skip
        scores = scores.reindex(range(len(frame))).assign(outside_range=screened.outside, note=screened.notes)
        return scores.set_axis(frame.index)

    def _frame(self, patients: Table) -> pd.DataFrame:
        """With the lagged columns that the rule uses, built from the visits if they are not given."""
        frame, used = as_frame(patients, "x"), {name for stage in self.stages for name in stage.encoding.sources}
        lags = [lag for lag in self.lags if lag.name in used and lag.name not in frame]
        if lags and self.id and self.time:
            Columns(frame).require([self.id, self.time, *(lag.source for lag in lags)])
            return VisitOrder.of(frame[self.id], frame[self.time]).lagged(frame, lags)[0]
        return frame

    def stage(self, stage: int) -> StageRule:
        """Stages count from 1."""
        if not 1 <= stage <= len(self.stages):
            raise PlanError(f"There is no stage {stage}: the rule has stages 1 to {len(self.stages)}.")
        return self.stages[stage - 1]


def as_frame(table: Table | pd.Series, prefix: str) -> pd.DataFrame:
    """A table with text column names; an array's columns are called x1, x2 and so on."""
    if isinstance(table, pd.Series) and table.name is not None:
        table = table.to_frame()
    if isinstance(table, dict):
        table = pd.DataFrame(table if any(map(pd.api.types.is_list_like, table.values())) else [table])
    if isinstance(table, pd.DataFrame):
        frame = table if table.columns.dtype == "str" else table.rename(columns=str)
        frame = frame.infer_objects()  # numbers held as objects are not categories
        if frame.columns.has_duplicates:
            raise DataError(f"Two columns are called '{frame.columns[frame.columns.duplicated()][0]}'. Rename one.")
        return frame
    frame = pd.DataFrame(table).infer_objects()
    return frame.set_axis([f"{prefix}{k + 1}" for k in range(frame.shape[1])], axis=1)
