"""A blip of any form, on a grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...core.rounding import COUNT_STEP, on_grid, round_step, rounded_moments, step_in_errors, two_digits, without_noise
from ...numerics.lattice import Lattice
from ...numerics.round_numbers import MANY
from ...rules.blip import Blip
from ...rules.curves import Curve, RandomFourierFeatures, Splines, StepsAndBends, TermsAndTrees, Trees
from ...rules.tree import DecisionTree
from ..tables.columns import INTERCEPT
from .expectation import round_centres, with_arms
from .precision import StagePatients


@dataclass(frozen=True)
class BlipGrid:
    """The grid of one stage's blip. `noise` is the outcome's residual SD, on the blip's scale."""

    blip: Blip
    patients: StagePatients
    noise: float
    fewest: int  # patients, whose number must not follow from a mean

    @property
    def thin_terms(self) -> tuple[str, ...]:
        """The terms with a coefficient that rests on under a handful of patients in an arm."""
        if self.blip.coef is None:
            return ()
        names = self.patients.design.data.encoding.with_thresholds(self.blip.thresholds).names
        of_each = np.tile([INTERCEPT, *(names[k] for k in self._used)], len(self._coef))
        return tuple(dict.fromkeys(of_each[self._is_free][self._lattice.is_thin].tolist()))

    def without_thin_terms(self) -> Blip:
        """The blip, with such coefficients set to zero."""
        return self._with_coefficients(self._lattice.without_thin)

    def rounded(self, fineness: float = 1) -> Blip:
        """That, with steps so many times smaller than usual."""
        blip, noise = self.blip, self.noise / fineness
        if blip.coef is not None:
            blip = self._with_coefficients(lambda coef: self._lattice.rounded(coef, noise, self.patients.informative))
        if blip.curve is None or isinstance(blip.curve, StepsAndBends):
            return blip
        return replace(blip, curve=self._rounded_curve(blip.curve, fineness))

    # The sum of terms

    @cached_property
    def _coef(self) -> Floats:
        """The coefficients of the intercept, the modifiers, and then any steps and bends."""
        coef = self.blip.with_thresholds_as_terms().coef
        assert coef is not None
        return coef

    @cached_property
    def _used(self) -> Ints:
        return np.flatnonzero(self._coef[:, 1:].any(axis=0))

    def _terms(self, covariates: Floats) -> Floats:
        n_modifiers = len(self.patients.design.data.forced)
        plain = covariates[:, self._used[self._used < n_modifiers]]
        added = [self.blip.thresholds[k - n_modifiers].of(covariates) for k in self._used if k >= n_modifiers]
        return np.column_stack([plain, *added])

    @cached_property
    def _centre(self) -> Floats:
        terms = self._terms(self.patients.design.data.modifiers)
        return round_centres(terms.mean(axis=0), terms.std(axis=0))

    @cached_property
    def _is_free(self) -> Flags:
        """Which of the used terms, after the intercept, each arm has."""
        return np.c_[np.ones(len(self._coef), bool), self._coef[:, 1 + self._used] != 0].ravel()

    @cached_property
    def _lattice(self) -> Lattice:
        def columns_of(covariates: Floats, arm: Ints) -> Floats:
            terms = np.column_stack([np.ones(len(arm)), self._terms(covariates) - self._centre])
            kept = np.r_[np.ones(terms.shape[1], bool), self._is_free]
            return with_arms(terms, terms, arm, 1 + len(self._coef))[:, kept]

        return self.patients.lattice(columns_of).last(self._is_free.sum())

    def _with_coefficients(self, change: Callable[[Floats], Floats]) -> Blip:
        blip, columns = self.blip, np.r_[0, 1 + self._used]
        centred = self._coef[:, columns]
        centred[:, 0] += centred[:, 1:] @ self._centre
        changed = centred.ravel()
        changed[self._is_free] = change(changed[self._is_free])
        coef = np.zeros(self._coef.shape)
        coef[:, columns] = changed.reshape(centred.shape)
        coef[:, 0] = without_noise(coef[:, 0] - coef[:, columns[1:]] @ self._centre)
        if not isinstance(blip.curve, StepsAndBends):
            return replace(blip, coef=coef)
        plain, added = np.hsplit(coef, [-len(blip.thresholds)])
        return replace(blip, coef=plain, curve=replace(blip.curve, coef=added))

    # Curves

    def _step(self, patients: Floats | float) -> Floats:
        """That of a difference between two arms, which share so many patients."""
        share = np.divide(patients, len(self.patients))
        in_errors = np.minimum(step_in_errors(share * self.patients.informative), 1)
        return 2 * self.noise / np.sqrt(np.maximum(patients, 1)) * in_errors

    def _rounded_curve(self, curve: Curve, fineness: float) -> Curve:
        modifiers = self.patients.design.data.modifiers[self.patients.rows]
        if isinstance(curve, DecisionTree):  # it standardises nothing, and its thresholds are round
            sizes = np.zeros(len(curve.effects))
            sizes[curve.leaves] = np.bincount(curve.leaf_of(modifiers), minlength=len(curve.leaves))
            steps = self._step(sizes * len(self.patients) / len(modifiers))[:, None] / fineness
            return replace(curve, effects=on_grid(curve.effects, steps, null=0), risks=two_digits(curve.risks))

        axes = _Axes(curve, modifiers[:, curve.columns], self.patients, self.fewest, fineness)
        curve = replace(curve, mean=axes.mean, sd=axes.sd)
        step = self._step(len(self.patients)) / fineness
        match curve:
            case Splines():
                knots = [axes.placed(knots, np.full(len(knots), k)) for k, knots in enumerate(curve.knots)]
                return replace(curve, knots=np.array(knots), coef=on_grid(curve.coef, 2 * step))
            case RandomFourierFeatures():
                return replace(curve, coef=on_grid(curve.coef, 2 * step))
            case Trees():
                threshold = axes.placed(curve.threshold, np.where(_is_leaf(curve), -1, curve.column))
                return replace(curve, threshold=threshold, value=_rounded_leaves(curve, step))
            case TermsAndTrees():
                columns = np.arange(len(curve.columns))
                curve = replace(
                    curve,
                    low=axes.placed(curve.low, columns),
                    high=axes.placed(curve.high, columns),
                    cuts=axes.placed(curve.cuts, np.where(curve.shapes < 0, -1, curve.first - 1)),
                    threshold=axes.placed(curve.threshold, np.where(_is_leaf(curve), -1, curve.column - 1)),
                    value=_rounded_leaves(curve, step),
                )
                return self._with_rounded_terms(curve, fineness)
        return curve

    def _with_rounded_terms(self, curve: TermsAndTrees, fineness: float) -> TermsAndTrees:
        lattice = self.patients.lattice(lambda covariates, _: curve.terms(curve.standardised(covariates)))
        most = self.patients.informative
        coef = lattice.rounded(curve.coef.T, 2 * self.noise / fineness, most).T
        if not len(curve.log_risk):
            return replace(curve, coef=coef)
        risk = curve.risk(curve.standardised(self.patients.design.data.modifiers))
        assert risk is not None
        per_risk = on_grid(curve.per_risk, self._step(len(self.patients)) / risk.mean() / fineness)
        log_risk = lattice.rounded(curve.log_risk, self.noise / risk.mean() / fineness, most)
        return replace(curve, coef=coef, per_risk=per_risk, log_risk=log_risk)


class _Axes:
    """A curve's columns with rounded means and SDs, and its knots and thresholds on those."""

    def __init__(self, curve: Curve, values: Floats, patients: StagePatients, fewest: int, fineness: float) -> None:
        self._curve, self._values = curve, values
        n_patients = len(patients)
        self._step = round_step(float(step_in_errors(n_patients)) / np.sqrt(n_patients) / fineness)
        median = np.quantile(values, 0.5, axis=0, method="lower")
        differing = np.count_nonzero(values != median, axis=0) * n_patients / len(values)
        mean, sd = rounded_moments(curve.mean, curve.sd, n_patients * fineness**2, differing)
        # The moments of a column in which few differ would count them, and give their values.
        is_sparse = differing < fewest
        width = np.array([*map(round_step, np.ptp(values, axis=0))])
        self.mean = np.where(is_sparse, median, mean)
        self.sd = np.where(is_sparse, two_digits(width * np.sqrt(COUNT_STEP / n_patients)), sd)

    def placed(self, points: Floats, columns: Ints) -> Floats:
        """Points on the standardised columns at these positions, or 0 for the position -1.

        Each goes to the nearest step that leaves every value which many patients share on the same side of it.
        """
        curve, placed = self._curve, np.zeros(len(points))
        for k in np.unique(columns[columns >= 0]):
            distinct, counts = np.unique(self._values[:, k], return_counts=True)
            common, own = distinct[counts >= MANY], points[columns == k]
            side = ((common - curve.mean[k]) / curve.sd[k]).searchsorted(own, "right")
            ends = np.r_[-np.inf, (common - self.mean[k]) / self.sd[k] / self._step, np.inf]
            moved = (curve.mean[k] + curve.sd[k] * own - self.mean[k]) / self.sd[k] / self._step
            multiples = np.round(moved).clip(np.ceil(ends[side] + 0.01), np.floor(ends[side + 1] - 0.01))
            placed[columns == k] = without_noise(multiples * self._step)
        return placed


def _is_leaf(trees: Trees | TermsAndTrees) -> Flags:
    return trees.children.reshape(-1, 2)[:, 0] == np.arange(len(trees.value))


def _rounded_leaves(trees: Trees | TermsAndTrees, step: Floats) -> Floats:
    """The trees' errors add up to about one step. A large value is most often a small leaf's, and has a larger step."""
    steps = np.maximum(3 * step / np.sqrt(max(len(trees.roots), 1)), abs(trees.value) / 4)
    return on_grid(trees.value * _is_leaf(trees), steps)
