"""The blip function: each arm's effect against the reference (the CATE, on the link scale), given the modifiers."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.steps import Record
from ..data.stage_design import StageDesign
from ..numerics.cuts import Threshold
from .choice import best_arms, best_other_arms, comparable
from .curves import Curve, StepsAndBends
from .expectation import Expectation


@dataclass(frozen=True)
class Blip(Record):
    """A linear part, a curve, or their sum, of the modifiers in their own units. A rule follows from its sign.

    Where a method estimates only which arm is better, this is its index, and its size has no meaning.
    """

    coef: Floats | None  # (arms - 1, 1 + modifiers); None for a rule that has no coefficients, such as a tree
    curve: Curve | None = None
    cutoff: float = 0.0  # the benefit that an arm must exceed to displace the reference
    absolute: Expectation | None = None  # if given, that benefit is this model's, on the outcome's own scale
    unproven: tuple[int, ...] = ()  # rare arms that are not advised, as they were not shown to help

    def effects(self, modifiers: Floats) -> Floats:
        """Each arm's effect on each row: shape (arms, rows), with zeros for the reference."""
        if self.coef is None:
            assert self.curve is not None
            return np.vstack([np.zeros(len(modifiers)), self.curve(modifiers)])
        effects = np.zeros((len(self.coef) + 1, len(modifiers)))
        effects[1:] = self.coef[:, :1] + self.coef[:, 1:] @ modifiers.T
        if self.curve:
            effects[1:] += self.curve(modifiers)
        return effects

    def link_scores(self, modifiers: Floats) -> Floats:
        """The effects as the model of expected outcomes takes them: differences in risk or rate become log ratios."""
        effects = self.effects(modifiers)
        risk = None if self.curve is None else self.curve.risk(self.curve.standardised(modifiers))
        # This is exact for two rates whose geometric mean is `risk`, and close for odds.
        return effects if risk is None else 2 * np.arcsinh(effects / (2 * risk))

    def best_other_arm(self, stage: StageDesign) -> tuple[Ints, Floats]:
        """Each row's best arm other than the reference, and how much better it is; NaN if none can be compared."""
        benefits = comparable(stage.outcome.direction * self.effects(stage.data.modifiers), stage.nuisances.unsupported)
        return best_other_arms(benefits, self.unproven)

    def choose(self, modifiers: Floats, direction: int) -> Ints:
        """The best arm for each row, by its modifiers alone. `direction` is -1 if lower is better."""
        return best_arms(direction * self.deciding_effects(modifiers), self.cutoff, self.unproven)

    def advise(self, stage: StageDesign) -> Ints:
        """The rule's arm for each row: the best of those that such patients received. A tie goes to the reference."""
        benefits = stage.outcome.direction * self.deciding_effects(stage.data.modifiers)
        return best_arms(benefits, self.cutoff, self.unproven, stage.nuisances.unsupported)

    def deciding_effects(self, modifiers: Floats) -> Floats:
        """The effects that are set against the cut-off."""
        effects = self.effects(modifiers)
        return effects if self.absolute is None else self.absolute.differences(modifiers, effects)

    @property
    def thresholds(self) -> list[Threshold]:
        """Its steps and bends at cut points that the data chose."""
        return self.curve.thresholds if isinstance(self.curve, StepsAndBends) else []

    def with_thresholds_as_terms(self) -> "Blip":
        """The same function, of the modifiers followed by its own steps and bends."""
        if self.coef is None or not isinstance(self.curve, StepsAndBends):
            return self
        return replace(self, coef=np.hstack([self.coef, self.curve.coef]), curve=None, absolute=None)

    def restricted_to(self, used: Ints) -> "Blip":
        """The same function of just these modifiers, which must be in order and include all that it depends on."""
        coef = None if self.coef is None else self.coef[:, [0, *(used + 1)]]
        curve = None if self.curve is None else replace(self.curve, columns=used.searchsorted(self.curve.columns))
        return replace(self, coef=coef, curve=curve, absolute=None)
