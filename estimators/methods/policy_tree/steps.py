"""A policy tree's steps: the doubly robust scores, the depth, and the tree."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, Ints
from ...nuisance.propensity import Nuisance
from ...numerics.sandwich import covariance
from ...rules.blip import best_arms
from ...rules.tree import DecisionTree
from ..differences import DifferenceSteps
from ..step_results import Initial, LambdaPath, Refit, Selection, StageFit
from .candidates import Candidates
from .growing import Grower, as_curve
from .options import PolicyTreeOptions

DEEPEST_TRIED = 3
_CLEARLY_BETTER = 1.0  # standard errors of held-out value, by which a deeper tree must beat a shallower
_BISECTIONS = 8  # for the price of a place, under a capacity


@dataclass(frozen=True, kw_only=True)
class Depth(Selection):
    """The depth that the tree may have, and how much of such trees' differences between leaves holds out of sample."""

    depth: int
    shrinkage: float


class _Validated(NamedTuple):
    """Trees of one depth, each in the fold that it was grown without."""

    gains: Floats  # each row's, weighted
    shrinkage: float  # the slope of the contrasts on the leaves' effects, from 0 to 1


class TreeSteps(DifferenceSteps[PolicyTreeOptions]):
    """A policy tree on one decision."""

    @property
    def blip_is_link(self) -> bool:
        """The search flatters the leaves' effects, so expected outcomes do not take them as they are."""
        return False

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        """Unless the depth is given, a deeper tree displaces the best so far only if it clearly does better."""
        contrasts = self.contrasts(initial)
        best_depth = self.options.depth or 0
        best = self._cross_validate(contrasts, best_depth)
        cluster = self.stage.sampling.take(self._validated_rows).cluster
        for depth in range(1, DEEPEST_TRIED + 1):
            if self.options.depth or depth > best_depth + 2:
                break
            deeper = self._cross_validate(contrasts, depth)
            difference = deeper.gains - best.gains
            se = np.sqrt(covariance((difference - difference.mean())[:, None], cluster).item())
            if difference.sum() > _CLEARLY_BETTER * se:
                best_depth, best = depth, deeper
        return Depth(initial.pilot.support, depth=best_depth, shrinkage=best.shrinkage)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> Refit:
        """The tree of everybody."""
        assert isinstance(selection, Depth)
        contrasts = self.contrasts(initial)
        rows = np.arange(self.stage.n_rows)
        tree = self._grow(contrasts, rows, selection.depth, self._price(contrasts, rows, selection.depth))
        if not len(tree.splits):
            return self.constant_rule(tree.effects[0])
        if (risks := self.risks(initial)) is not None:
            leaf, weight = tree.leaf_of(self.stage.data.modifiers), self.stage.weight
            by_node = np.zeros(len(tree.children))
            by_node[tree.leaves] = np.bincount(leaf, weight * risks) / np.bincount(leaf, weight)
            tree = replace(tree, risks=by_node)
        return replace(self.rule_without_coefficients(tree), shrinkage=selection.shrinkage)

    def details(self, fit: StageFit) -> dict[str, float]:
        """The depth, the least size of a leaf, and the shrinkage."""
        assert isinstance(fit.selection, Depth)
        details: dict[str, float] = {"depth allowed": fit.selection.depth, "least leaf allowed": self._least_patients}
        if fit.refit.blip.curve is not None:
            details["share of the leaves' differences that held in cross-validation"] = fit.selection.shrinkage
        return details

    @cached_property
    def _candidates(self) -> Candidates:
        return Candidates(self.stage, exact=self.options.rounding == "none")

    @property
    def _least_patients(self) -> int:
        return self.options.least_leaf_among(self.stage.cohort.n_records)

    @property
    def _cost(self) -> float:
        return self.options.cost or self.options.cutoff

    @cached_property
    def _validated_rows(self) -> Ints:
        """All the rows, unless they are very many."""
        return self.stage.data.covariates.searched_rows

    def _grow(self, contrasts: Floats, rows: Ints, depth: int, price: float) -> DecisionTree:
        """The best tree on some rows, if leaving the reference arm has this price."""
        stage = self.stage
        gains = stage.weight[:, None] * (stage.outcome.direction * contrasts.T - price)
        least = max(round(self._least_patients * stage.sampling.n_imputations * len(rows) / stage.n_rows), 1)
        root = Grower(self._candidates, np.ascontiguousarray(gains), least).grow(rows, depth)
        return as_curve(root, self._candidates, rows, contrasts, stage.weight)

    def _effects(self, tree: DecisionTree, rows: Ints) -> Floats:
        return tree.heights(self.stage.data.modifiers[np.ix_(rows, tree.columns)])

    def _arms(self, effects: Floats, price: float) -> Ints:
        return best_arms(np.vstack([np.zeros(effects.shape[1]), self.stage.outcome.direction * effects]), price)

    def _price(self, contrasts: Floats, rows: Ints, depth: int) -> float:
        """The cost of leaving the reference arm. Under a capacity, it is raised until the best tree fits that."""
        capacity = self.options.capacity

        def is_too_low(price: float) -> bool:
            treated = self._arms(self._effects(self._grow(contrasts, rows, depth, price), rows), price) > 0
            return bool(np.average(treated, weights=self.stage.weight[rows]) > (capacity or 1))

        low = self._cost
        if capacity is None or depth == 0 or not is_too_low(low):
            return low
        step = float(np.abs(contrasts).mean() + abs(low)) / 8
        while is_too_low(low + step):
            low, step = low + step, 2 * step
        for _ in range(_BISECTIONS):
            step /= 2
            if is_too_low(low + step):
                low += step
        return low + step

    def _cross_validate(self, contrasts: Floats, depth: int) -> _Validated:
        stage, rows = self.stage, self._validated_rows
        price = self._price(contrasts, rows, depth)
        folds, weights = self.tuning_folds[rows], stage.weight[rows]
        effects, averages = np.empty((2, len(contrasts), len(rows)))
        for held_out in (folds == fold for fold in np.unique(folds)):
            training = rows[~held_out]
            effects[:, held_out] = self._effects(self._grow(contrasts, training, depth, price), rows[held_out])
            averages[:, held_out] = np.average(contrasts[:, training], 1, stage.weight[training], keepdims=True)

        arms = self._arms(effects, price)
        gains = weights * (arms > 0) * (stage.outcome.direction * contrasts[arms - 1, rows] - self._cost)
        if depth == 0:  # the places of a capacity could then only go to patients at random
            return _Validated(gains * (self.options.capacity or 1), 0.0)
        predicted, seen = effects - averages, contrasts[:, rows] - averages
        spread = max((predicted**2 @ weights).sum(), 1e-12 * (seen**2 @ weights).sum(), 1e-300)
        return _Validated(gains, float(np.clip(((predicted * seen) @ weights).sum() / spread, 0, 1)))
