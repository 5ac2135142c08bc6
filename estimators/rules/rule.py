"""A fitted rule as plain data: enough to recommend a treatment to a new patient, and nothing more."""

import warnings
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from ..columns import labels
from ..columns.numbers import refuse_rows
from ..core.arrays import Flags, Floats, Ints
from ..core.counts import Rows
from ..core.errors import BlipflowError, BlipflowWarning, DataError, PlanError, quoted
from ..core.options import Options
from ..core.upgrade import FORMAT, Format, upgrade_record
from ..data.visits import VisitOrder
from ..spec.outcome import Outcome
from ..terms import Columns, Encoding
from ..terms.grammar import Lag
from ..terms.new_rows import Doubts, check_rows
from ..terms.regions import Region, with_levels_of
from .blip import Blip
from .choice import best_arms, best_other_arms, comparable
from .codebook import Coding, as_fitted
from .curves import Curve
from .expectation import Benefit, StoredExpectation
from .tree import DecisionTree

Table = pd.DataFrame | np.ndarray | dict[str, Any]


class Support(NamedTuple):
    """Which arms were almost never given to patients like some new ones. The arrays have shape (arms, rows)."""

    lacking: Flags
    unknown: Flags  # where the columns that would tell are absent, missing or unreadable
    at_risk: Flags  # those of them that may be in an abrupt region, for whom the arm may be contraindicated


class StageRule(Options):
    """One decision's rule."""

    treatment: str
    """The treatment's column."""

    arms: tuple[labels.Label, ...]
    """The arms, with the reference first."""

    encoding: Encoding
    """How to compute the selected columns."""

    coefficients: tuple[tuple[float, ...], ...] | None = None
    """Per arm after the reference: the intercept, then one slope per column. A rule may have only a curve."""

    curve: dict[str, Any] | None = None
    """The part of the blip that is not linear: its `kind` and its arrays."""

    cutoff: float = 0.0
    """The benefit that an arm must exceed to displace the reference."""

    least_benefit: float | None = None
    """If given, the choice goes by absolute benefit, which must exceed this, and not by the blip."""

    expectation: StoredExpectation | None = None
    """The model of expected outcomes. A rule from before those were fitted has no such key."""

    unsupported: tuple[Region, ...] | None = None
    """The regions in which an arm was almost never given, and so is not advised. An old rule may have no such key."""

    unproven: tuple[int, ...] = ()
    """The positions of the arms that few patients received and that were not shown to help, and so are not advised."""

    @model_validator(mode="after")
    def _can_be_evaluated(self) -> Self:
        if self.coefficients is None and self.curve is None:
            raise ValueError("a rule needs `coefficients` or a `curve`.")
        if not {region.arm for region in self.unsupported or ()} <= set(self.arms):
            raise ValueError("an `unsupported` region names an arm that the rule does not have.")
        if self.least_benefit is not None and self.expectation is None:
            raise ValueError("a rule with `least_benefit` needs an `expectation`.")
        if self.curve is not None and self.curve.get("kind") not in Curve.by_kind:
            raise ValueError("this kind of curve is unknown here. Upgrade blipflow.")
        if self.curve is not None and set(self.curve) != Curve.by_kind[self.curve["kind"]].keys():
            raise ValueError("this curve lacks a part, or has one that is unknown here. Run its plan again.")
        return self

    @property
    def blip(self) -> Blip:
        """The function of the encoded columns that the rule follows."""
        coef = None if self.coefficients is None else np.array(self.coefficients)
        curve = None if self.curve is None else Curve.from_json(self.curve)
        return Blip(coef, curve, self.cutoff, unproven=self.unproven)

    @property
    def tree(self) -> DecisionTree | None:
        """The decision tree, if the rule is one."""
        curve = self.blip.curve
        return curve if isinstance(curve, DecisionTree) else None

    def effects(self, patients: pd.DataFrame) -> Floats:
        """Each arm's effect on each patient: shape (arms, rows), with zeros for the reference."""
        return self.blip.effects(self.encoding.encode(patients))

    def support(self, patients: pd.DataFrame) -> Support:
        """The arms that were almost never given to each patient's like, and those for which that cannot be told."""
        lacking, unknown, at_risk = np.zeros((3, len(self.arms), len(patients)), bool)
        for region in self.unsupported or ():
            holds = region.holds(patients, self.known_categories)
            arm = self.arms.index(region.arm)
            lacking[arm] |= holds.fillna(False).to_numpy(bool)
            unknown[arm] |= holds.isna().to_numpy()
            at_risk[arm] |= holds.isna().to_numpy() & region.abrupt
        return Support(lacking, unknown & ~lacking, at_risk & ~lacking)

    def support_notes(self, patients: pd.DataFrame) -> pd.Series:
        """For each patient, a region that they are in, or else may be in; null if there is none."""
        inside, perhaps = (pd.Series(None, patients.index, dtype="str") for _ in range(2))
        for region in sorted(self.unsupported or (), key=lambda region: region.abrupt):  # the last one counts
            holds = region.holds(patients, self.known_categories)
            fact = f"arm '{region.arm}' {region.lack} where {region.describe()}"
            inside[holds.fillna(False)] = fact
            for condition in region.conditions:
                unread = holds.isna() & condition.met_by(patients, self.known_categories).isna()
                perhaps[unread] = f"'{condition.column}' is missing or unreadable, and {fact}"
        return inside.fillna(perhaps)

    def choose(self, patients: pd.DataFrame, direction: int, unsupported: Flags | None = None) -> Ints:
        """Each patient's best arm, as a position in `arms`. `direction` is -1 if lower is better."""
        if self.least_benefit is None:
            return best_arms(direction * self.effects(patients), self.cutoff, self.unproven, unsupported)
        differences = self.model.linear.differences(*self.inputs_of_model(patients))
        return best_arms(direction * differences, self.least_benefit, self.unproven, unsupported)

    @property
    def deciding_encoding(self) -> Encoding:
        """The terms that a choice needs."""
        return self.encoding if self.least_benefit is None else self.model.encoding

    @property
    def widest_encoding(self) -> Encoding:
        """The terms of the expected outcomes, which need the rule's own columns too; without those, the rule's."""
        return self.encoding if self.expectation is None else self.expectation.encoding

    @property
    def known_categories(self) -> Encoding:
        """The widest encoding, with any further categories that mark out its unsupported regions."""
        return with_levels_of(self.unsupported or (), self.widest_encoding)

    @property
    def region_columns(self) -> list[str]:
        """The columns that mark out its unsupported regions."""
        return list(dict.fromkeys(each.column for region in self.unsupported or () for each in region.conditions))

    @property
    def deciding_columns(self) -> list[str]:
        """Every column that the advice may turn on."""
        return list(dict.fromkeys([*self.deciding_encoding.sources, *self.region_columns]))

    @property
    def model(self) -> StoredExpectation:
        """The model of expected outcomes, or a `PlanError` if the rule has none."""
        if self.expectation is None:
            raise PlanError("This rule has no model of expected outcomes. Run its plan again to fit one.")
        return self.expectation

    def inputs_of_model(self, patients: pd.DataFrame) -> tuple[Floats, Floats]:
        """That model's terms, and the rule's scores."""
        return self.model.encoding.encode(patients), self.blip.link_scores(self.encoding.encode(patients))


class Rule(Options):
    """An individualized treatment rule, or with several stages a dynamic treatment regime, as rule.json holds it.

    Examples
    --------
    >>> import numpy as np
    >>> from blipflow.estimators import PDWOLS, Rule
    >>> rng = np.random.default_rng(1)
    >>> x, a = rng.normal(size=(1000, 3)), rng.integers(2, size=1000)
    >>> stored = PDWOLS(better="higher").fit(rng.normal(a * x[:, 0]), a, x).rule.model_dump_json()
    >>> Rule.model_validate_json(stored).recommend({"x1": [-1, 1]}).tolist()
    [0, 1]
    """

    format_version: Format = FORMAT
    """The version of the file format."""

    method: str
    """The method that estimated it."""

    variant: str
    """That method's variant."""

    outcome: Outcome
    """The outcome that it is meant to improve."""

    scale: str
    """What its effects are, such as a log odds ratio."""

    id: str | None = None
    """The column that identifies a patient."""

    time: str | None = None
    """With one row per visit, the column of times."""

    lags: tuple[Lag, ...] = ()
    """The columns that are taken from earlier visits."""

    missing_values: dict[str, tuple[labels.Label, ...]] | None = None
    """The plan's codes, for `blipflow predict` to read files by."""

    as_written: tuple[str, ...] | None = None
    """The plan's columns that are read as they stand. None if the rule does not know how its data were spelt, as
    after `fit`: its levels that are numbers are then matched by value, so that 01 is 1."""

    date_format: str | None = None
    """The plan's, likewise."""

    latest_year: int | None = None
    """The plan's, likewise."""

    time_zone: str | None = None
    """The plan's, likewise."""

    derive: dict[str, str] | None = None
    """The formulas of the derived columns that the rule uses."""

    codebook: dict[str, Coding] | None = None
    """How labelled columns, and the inputs of derived ones, were coded."""

    verdict: str | None = None
    """The run's verdict on whether tailoring helps. A rule from before that was stored has no such key."""

    stages: tuple[StageRule, ...]
    """The rule of each decision, in order."""

    _upgrade = model_validator(mode="before")(upgrade_record)

    def effects(self, patients: Table, stage: int = 1) -> pd.DataFrame:
        """Each arm's effect against the reference, on the link scale: one column per arm.

        Here and in the benefits and expected outcomes, NaN stands for an arm that such patients almost never received.
        """
        rule, frame = self.stage(stage), self._frame(patients, stage)
        effects = comparable(rule.effects(frame), rule.support(frame).lacking)
        return pd.DataFrame(effects[1:].T, index=frame.index, columns=pd.Index(rule.arms[1:]))

    def benefit(self, patients: Table, stage: int = 1) -> pd.Series:
        """How much better than the reference the best other arm is, on the link scale. Positive favours it."""
        frame = self._frame(patients, stage)
        return self._benefit(frame, stage, self.stage(stage).support(frame).lacking)

    def expected(self, patients: Table, stage: int = 1) -> pd.DataFrame:
        """Each patient's expected outcome, on its own scale: one column per arm. It may need confounders too."""
        frame = self._frame(patients, stage, with_model=True)
        return self._expected(frame, stage, self.stage(stage).support(frame).lacking)

    def absolute_benefit(self, patients: Table, stage: int = 1) -> pd.Series:
        """How much better the best other arm's expected outcome is than the reference's. Positive favours it."""
        frame = self._frame(patients, stage, with_model=True)
        benefit = self._absolute_benefit(frame, stage, self.stage(stage).support(frame).lacking)
        return pd.Series(benefit.estimate, frame.index, name="absolute_benefit")

    def recommend(self, patients: Table, stage: int = 1) -> pd.Series:
        """The best arm for each patient, in the data's own labels. A tie goes to the reference.

        It is never an arm that such patients almost never received, so give any confounder that tells who those are.
        If somebody's advice turns on one that is lacking, that is a `DataError` where the arm stops abruptly, as for a
        contraindication, and a warning where it only fades out.
        """
        rule, frame = self.stage(stage), self._frame(patients, stage)
        support = rule.support(frame)
        best = rule.choose(frame, self.outcome.direction, support.lacking)
        at_risk, unknown = (flags[best, np.arange(len(best))] for flags in (support.at_risk, support.unknown))
        if unknown.any():
            rows = at_risk if at_risk.any() else unknown
            reason = f": {rule.support_notes(frame[rows][:1]).iloc[0]}. Give {quoted(rule.region_columns)}."
            if at_risk.any():
                raise DataError("No advice can be given for ", Rows(int(rows.sum())), reason)
            warnings.warn(f"Some advice may not hold{reason}", BlipflowWarning, stacklevel=2)
        return pd.Series(pd.Index(rule.arms).take(best), index=frame.index, name="recommended")

    def predict(self, patients: Table, stage: int = 1) -> pd.DataFrame:
        """Each patient's advice, doubts, expected outcomes and absolute benefit. A faulty row is not scored."""
        given = as_frame(patients, "x")
        numbered = given.reset_index(drop=True)
        rule = self.stage(stage)
        frame, doubts = self._as_fitted(numbered, stage, rule.deciding_encoding)
        checked = check_rows(rule.deciding_encoding, frame, doubts)
        usable = checked.usable.index
        support = rule.support(frame)
        withheld = support.lacking | support.at_risk
        best = rule.choose(checked.usable, self.outcome.direction, support.lacking[:, usable])
        recommended = pd.Series(pd.Index(rule.arms).take(best), usable)[~support.at_risk[best, usable]]
        scores = pd.DataFrame({
            "recommended": recommended.convert_dtypes(),
            "benefit": self._benefit(checked.usable, stage, withheld[:, usable]),
        })  # fmt: skip
        scores = scores.reindex(range(len(frame)))
        is_inside, may_be = (flags.sum(axis=0) > 0 for flags in (support.lacking, support.unknown))
        unsupported = pd.Series(is_inside, dtype="boolean").mask(~is_inside & (may_be | (rule.unsupported is None)))
        # A row that cannot be scored has a note of its own on any column that is missing.
        notes = _joined(checked.notes, rule.support_notes(frame).where(unsupported.notna() | frame.index.isin(usable)))
        for arm in rule.unproven:
            notes = _joined(notes, f"arm '{rule.arms[arm]}' was given to few patients, and was not shown to help")
        scores = scores.assign(outside_range=checked.outside, note=notes, unsupported=unsupported)
        scores["verdict"] = pd.Series(self.verdict, scores.index, dtype="str")
        return scores.join(self._absolute_columns(numbered, stage, withheld)).set_axis(given.index)

    # These take patients whose columns are already as the rule was fitted on them, and the arms to withhold from each.

    def _benefit(self, frame: pd.DataFrame, stage: int, withheld: Flags) -> pd.Series:
        rule = self.stage(stage)
        benefits = comparable(self.outcome.direction * rule.effects(frame), withheld)
        return pd.Series(best_other_arms(benefits, rule.unproven)[1], frame.index, name="benefit")

    def _expected(self, frame: pd.DataFrame, stage: int, withheld: Flags) -> pd.DataFrame:
        rule = self.stage(stage)
        expected = np.where(withheld, np.nan, rule.model.linear.expected(*rule.inputs_of_model(frame)))
        return pd.DataFrame(expected.T, index=frame.index, columns=pd.Index(rule.arms))

    def _absolute_benefit(self, frame: pd.DataFrame, stage: int, withheld: Flags) -> Benefit:
        rule = self.stage(stage)
        return rule.model.benefit(*rule.inputs_of_model(frame), self.outcome.direction, rule.unproven, withheld)

    def _absolute_columns(self, patients: pd.DataFrame, stage: int, withheld: Flags) -> pd.DataFrame:
        """They need more of a patient than the advice does, so they have a note of their own."""
        rule = self.stage(stage)
        names = [
            *(f"expected[{labels.text(arm)}]" for arm in rule.arms),
            "absolute_benefit",
            "absolute_low",
            "absolute_high",
        ]
        columns = pd.DataFrame(np.nan, patients.index, names)
        try:
            checked = check_rows(rule.model.encoding, *self._as_fitted(patients, stage, rule.model.encoding))
        except BlipflowError as error:
            return columns.assign(needed_to_treat=np.nan, absolute_note=str(error))
        usable = checked.usable, stage, withheld[:, checked.usable.index]
        expected, benefit = self._expected(*usable), self._absolute_benefit(*usable)
        columns.loc[checked.usable.index] = np.column_stack([expected, *benefit])
        notes = checked.notes
        if rule.model.averaged_over:
            averaged = f"averaged over {quoted(rule.model.averaged_over)}, which may not guide the choice"
            notes = _joined(notes, averaged)
        is_clear = self.outcome.is_risk & (columns["absolute_low"] > 0)
        return columns.assign(needed_to_treat=1 / columns["absolute_benefit"].where(is_clear), absolute_note=notes)

    def _frame(self, patients: Table, stage: int, with_model: bool = False) -> pd.DataFrame:
        """The patients' columns as the rule was fitted on them. Refuses entries that a formula cannot read."""
        rule = self.stage(stage)
        encoding = rule.model.encoding if with_model else rule.deciding_encoding
        frame, doubts = self._as_fitted(as_frame(patients, "x"), stage, encoding)
        for fault in (fault for name in encoding.sources if name in doubts for fault in doubts[name].faults):
            refuse_rows(fault.rows, f"'{fault.column}' {fault.problem}", fault.remedy)
        return frame

    def _as_fitted(self, frame: pd.DataFrame, stage: int, encoding: Encoding) -> tuple[pd.DataFrame, dict[str, Doubts]]:
        """The patients with the rule's own labels, its derived columns, and any lagged ones that are not given."""
        optional = self.stage(stage).region_columns
        wanted = [lag for lag in self.lags if lag.name not in frame]
        lags = [lag for lag in wanted if lag.name in encoding.sources]
        lags += [
            lag
            for lag in wanted
            if lag.name in optional
            and lag not in lags
            and all(name in frame for name in (self.id, self.time, lag.source))
        ]
        needed = [*encoding.sources, *(lag.source for lag in lags), *([self.time] if lags and self.time else [])]
        frame, doubts = as_fitted(frame, needed, optional, self.derive or {}, self.codebook or {}, self.time_zone)
        if lags and self.id and self.time:
            Columns(frame).require([self.id, self.time, *(lag.source for lag in lags)])
            frame = VisitOrder.of(frame[self.id], frame[self.time]).lagged(frame, lags)[0]
        return frame, doubts

    def columns_used(self, stage: int = 1) -> list[str]:
        """The columns that one decision's advice, doubts and expected outcomes go by. Some may be derived."""
        rule = self.stage(stage)
        names = [*rule.encoding.sources, *rule.widest_encoding.sources, *rule.region_columns]
        lagged = [lag.source for lag in self.lags if lag.name in names]
        return list(dict.fromkeys([*names, *lagged, *([self.time] if self.time else [])]))

    def coding(self, column: str) -> Coding:
        """How a column was coded in the analysis; empty if it had no labels or missing codes, and no formula."""
        return (self.codebook or {}).get(column, Coding())

    def stage(self, stage: int) -> StageRule:
        """The rule of one decision. Stages count from 1."""
        if not 1 <= stage <= len(self.stages):
            raise PlanError(f"There is no stage {stage}: the rule has stages 1 to {len(self.stages)}.")
        return self.stages[stage - 1]


def _joined(notes: pd.Series, more: pd.Series | str) -> pd.Series:
    """Two notes for each row as one. Either may be null."""
    return (notes + "; " + more).fillna(notes).fillna(more)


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
