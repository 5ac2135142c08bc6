"""The models of one arm's effect, and their stack. Each is a weighted regression on the modifiers."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...nuisance.auto.additive import AdditiveFit, AdditiveLearner, Feature
from ...nuisance.auto.stack import best_mix
from ...nuisance.boosting import BoostedFit, boost, boost_together
from ...nuisance.learners import Regression
from ...numerics.cuts import Cuts
from ...numerics.glm import regress, scatter
from ...numerics.kernel import Design, Glm
from ...numerics.lasso_cv import cross_validated_lasso
from ...numerics.trees import Nodes, as_bands

MEMBERS = "constant", "proportional", "linear", "additive", "boosted"
_ROWS_PER_TREE_FIT = 100  # on fewer, no tree is grown


class FittedStack(NamedTuple):
    """A fitted stack, as one sum of terms and trees. Columns are those of the design."""

    terms: dict[Feature, float]
    per_risk: float  # multiplies the baseline risk
    roots: Ints
    nodes: Nodes | None

    @property
    def columns(self) -> set[int]:
        """The modifiers that its terms and trees read."""
        of_terms = (column for feature in self.terms for column in (feature.column, feature.times))
        return {*of_terms, *(self.nodes.column.tolist() if self.nodes else ())} - {0}


@dataclass(frozen=True)
class Members:
    """One contrast's regression. The design is an intercept and the standardised modifiers."""

    glm: Glm
    folds: Ints
    free: Flags  # the columns that even the constant member has: the intercept, and forced modifiers
    splits: list[Floats]  # for each modifier, where a tree may split it
    cuts: Cuts  # and where the additive member may step or bend
    copies: int
    # For events: how far one odds or rate ratio would move each row's outcome. Most often that is most of how a
    # difference varies, and no other member could learn it from the few events of a trial.
    risk: Floats | None

    def cross_validate(self) -> tuple[Floats, int]:
        """The members' weights, and the number of trees."""
        glm, folds = self.glm, self.folds
        held_out = np.zeros((len(MEMBERS), len(folds)))
        lassos = cross_validated_lasso(glm, folds, free=self.free).held_out
        splits, additive_fits = [], []
        for fold, lasso in enumerate(lassos):
            rows = np.flatnonzero(folds != fold)
            training, new = glm.rows(rows), glm.rows(folds == fold)
            splits.append((training, new))
            additive_fits.append(self._additive(training, self.cuts.at_rows(rows)))
            held_out[:-1, folds == fold] = [
                new.design.predict(self._constant(training)),
                self._per_risk(rows) * self._risk[folds == fold],
                new.design.predict(lasso),
                additive_fits[-1](new.design),
            ]
        boosted_fits = additive_fits
        if len(folds) >= _ROWS_PER_TREE_FIT * self.copies and any(map(len, self.splits)):
            boosted_fits = boost_together(splits, additive_fits, self.copies, self._bands)
        for fold, (fit, (_, new)) in enumerate(zip(boosted_fits, splits, strict=True)):
            held_out[-1, folds == fold] = fit(new.design)
        n_trees = boosted_fits[0].n_trees if isinstance(boosted_fits[0], BoostedFit) else 0
        is_offered = np.array([True, self.risk is not None, True, True, n_trees > 0])
        return scatter(best_mix(glm, held_out[is_offered]), is_offered), n_trees

    def fit(self, weights: Floats, n_trees: int) -> FittedStack:
        """The members that have weight, fitted on every row and added up."""
        glm = self.glm
        of_constant, of_proportional, of_linear, of_additive, of_boosted = weights
        lines = of_constant * self._constant(glm)
        if of_linear:
            lines += of_linear * cross_validated_lasso(glm, self.folds, free=self.free).coef
        terms = {Feature(column): coef for column, coef in enumerate(lines.tolist())}
        roots, nodes = np.empty(0, np.int64), None
        if of_additive or of_boosted:
            additive = self._additive(glm, self.cuts)
            for feature, coef in terms_of(additive).items():
                terms[feature] = terms.get(feature, 0.0) + (of_additive + of_boosted) * coef  # the trees start from it
            if of_boosted:
                roots, nodes = boost(glm, additive, n_trees, self.copies, self._bands).booster.nodes(self.splits)
                nodes = nodes._replace(column=(1 + nodes.column) * nodes.is_split, value=of_boosted * nodes.value)
        per_risk = of_proportional * self._per_risk(slice(None))
        return FittedStack({feature: coef for feature, coef in terms.items() if coef}, per_risk, roots, nodes)

    @property
    def _risk(self) -> Floats:
        return np.ones(len(self.folds)) if self.risk is None else self.risk

    def _per_risk(self, rows: Ints | slice) -> float:
        weighted = (self.glm.weights * self._risk)[rows]
        return float(weighted @ self.glm.y[rows] / (weighted @ self._risk[rows]))

    def _constant(self, glm: Glm) -> Floats:
        contrast = 2.0 * (glm.design.source > 0)
        return regress(glm, contrast, self.free, ridge=1e-8 * glm.weights.mean() * contrast).coef

    def _additive(self, glm: Glm, cuts: Cuts) -> AdditiveFit:
        return additive_fit(Regression(glm, np.ones(glm.design.width), cuts=cuts, copies=self.copies))

    def _bands(self, design: Design) -> Floats:
        return as_bands(design.z[:, 1:], self.splits)


def additive_fit(regression: Regression) -> AdditiveFit:
    """The additive learner's fit, without its limits. Those are two patients' values, and the modifiers have limits."""
    fit = AdditiveLearner().fit(regression)
    assert isinstance(fit, AdditiveFit)
    return replace(fit, low=-np.inf, high=np.inf)


def terms_of(fit: AdditiveFit) -> dict[Feature, float]:
    """An additive fit's coefficient of each feature and plain column."""
    terms: dict[Feature, float] = {}
    plain = map(Feature, range(1, 1 + len(fit.coef) - len(fit.features)))
    for feature, coef in zip([*fit.features, *plain], fit.coef.tolist(), strict=True):
        terms[feature] = terms.get(feature, 0.0) + coef
    return {feature: coef for feature, coef in terms.items() if coef}
