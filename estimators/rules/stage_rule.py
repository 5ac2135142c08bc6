"""One decision's rule as plain data: its effects, the regions in which it withholds an arm, and its choice."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from ..columns import labels
from ..core.arrays import Flags, Floats, Ints
from ..core.errors import PlanError
from ..core.options import Options
from ..terms import Encoding
from ..terms.regions import Region, with_levels_of
from .blip import Blip
from .choice import best_arms
from .curves import Curve
from .expectation import StoredExpectation
from .tree import DecisionTree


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

    def without_rare_labels(self) -> Self:
        """The rule without the digests of the labels that make up a category's pooled level."""

        def unpooled(encoding: Encoding) -> dict[str, Encoding]:
            return {"encoding": encoding.model_copy(update={"pooled": {}})}

        expectation = self.expectation and self.expectation.model_copy(update=unpooled(self.expectation.encoding))
        return self.model_copy(update=unpooled(self.encoding) | {"expectation": expectation})
