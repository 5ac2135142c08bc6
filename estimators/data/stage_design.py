"""One decision, ready to fit: the rows that reached it, their weights and their design matrix."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..core.arrays import Flags, Floats, Ints, indicators
from ..numerics.cuts import Threshold
from .basis import build_basis
from .cohort import StageData
from .layout import Layout
from .sample import Sample


class StageDesign:
    """What a method's steps are given. Arrays have one entry per row that reached the stage, unless named `whole`."""

    def __init__(self, sample: Sample, index: int = 0, pseudo_outcome: Floats | None = None) -> None:
        """Before the last stage, `pseudo_outcome` takes the outcome's place. It covers every row of the sample."""
        self.whole = sample.cohort
        self.index = index
        self.whole_y = self.whole.outcome.y if pseudo_outcome is None else pseudo_outcome
        self.cohort = self.whole.at_stage(index, pseudo_outcome)
        self.data: StageData = self.cohort.stages[0]
        self.outcome = self.cohort.outcome
        self.sampling = self.cohort.sampling
        self.outcome.require_information(self.data.assignment, self.sampling.counted)

        self.family = self.outcome.family
        self.y = self.outcome.y
        self.n_rows = len(self.cohort)
        self.weight = self.sampling.weights
        self._reached = slice(None) if self.n_rows == len(self.whole) else self.whole.reaching(index)
        ipcw = sample.ipcw_at(index)
        self.missingness_weights = None if ipcw is None else ipcw[self._reached]
        self._ipcw = self.missingness_weights
        if (follow_up := self.outcome.follow_up_weights) is not None:
            self._ipcw = follow_up if self._ipcw is None else follow_up * self._ipcw

        self._cohort_weights: Floats | None = None

        self.arm = self.data.arm
        self.n_arms = len(self.data.arms)
        self.received = indicators(self.arm, self.n_arms)  # (arms, rows)
        self.arm_sizes = np.bincount(self.arm, minlength=self.n_arms)

        self.basis, self.propensity_basis = sample.standardised.bases(index, self.data, self.outcome.known)
        self.layout = Layout(self.basis, self.n_arms, self.data.forced)
        self.design = self.layout.design(self.basis.z, self.arm)
        self.propensity_start: Floats | None = None  # the bootstrap's hint: coefficients to start the solver from

    def reweighted(self, whole_weight: Floats, pseudo_outcome: Floats | None) -> "StageDesign":
        """The same design, with each row's weight multiplied, and another pseudo-outcome."""
        other = copy(self)
        other.whole_y = self.whole.outcome.y if pseudo_outcome is None else pseudo_outcome
        other.y = other.whole_y[self._reached]
        other.weight = self.weight * whole_weight[self._reached]
        return other

    def with_modifiers(self, kept: Ints, thresholds: Sequence[Threshold]) -> "StageDesign":
        """The same rows and weights, with only these modifiers, and then these steps and bends."""
        other = copy(self)
        other.data = self.data.with_modifiers(kept, thresholds)
        other.basis = build_basis(other.data.covariates, len(other.data.forced), self.arm)
        other.layout = Layout(other.basis, self.n_arms, other.data.forced)
        other.design = other.layout.design(other.basis.z, self.arm)
        return other

    def withholding(self, unproven: tuple[int, ...]) -> "StageDesign":
        """The same design, for a rule that is not to advise these arms."""
        other = copy(self)
        other.data = replace(self.data, unproven=unproven)
        return other

    def without_follow_up_weights(self) -> "StageDesign":
        """The same design, for a method that allows for follow-up time in a way of its own."""
        if self.outcome.follow_up_weights is None:
            return self
        other = copy(self)
        other._ipcw = self.missingness_weights
        return other

    def over_cohort(self, weights: Floats | None) -> "StageDesign":
        """The same design, whose outcomes also have these weights, so that its effects are means over the cohort."""
        other = copy(self)
        other._cohort_weights = weights
        return other

    @property
    def is_averaged(self) -> bool:
        """Whether it has such weights."""
        return self._cohort_weights is not None

    @property
    def is_last(self) -> bool:
        """Whether no decision follows, so that `y` is the outcome itself."""
        return self.index == len(self.whole.stages) - 1

    @property
    def ipcw(self) -> Floats:
        """Inverse probability of censoring or missingness weights, and any others of outcomes: 0 for none."""
        weights = np.ones(self.n_rows) if self._ipcw is None else self._ipcw
        return weights if self._cohort_weights is None else weights * self._cohort_weights

    @property
    def outcome_weight(self) -> Floats:
        """The weights of any equation that has the outcome in it: sampling weights times the IPCW."""
        return self.weight if self._ipcw is None and not self.is_averaged else self.weight * self.ipcw

    @property
    def in_mean(self) -> Floats:
        """Whether each linear predictor is in a row's mean: the treatment-free one always, and its own arm's blip."""
        return np.vstack([np.ones(self.n_rows), self.received[1:]])

    @cached_property
    def open_arms(self) -> Flags:
        """The arms that are compared with each other in patients like each row: shape (arms, rows).

        Those are the supported arms that its site gave. Where fewer than two are, all count, and overlap weights are
        near zero.
        """
        data, is_open = self.data, np.ones((self.n_arms, self.n_rows), bool)
        if self.n_arms > 2 and data.unsupported is not None:
            is_open &= ~data.unsupported
        if self.n_arms > 2 and data.sites and data.sites.within and data.learned.logits is not None:
            is_open &= data.sites.gave(self.arm, self.n_arms)
        return is_open | (is_open.sum(axis=0) < 2)

    @property
    def in_open_arm(self) -> Flags:
        """Whether each row received an arm that was open to it."""
        return self.open_arms[self.arm, np.arange(self.n_rows)]

    @cached_property
    def has_closed_arms(self) -> bool:
        """Whether some patients' arms are compared without one of the others."""
        return not self.open_arms.all()

    @property
    def instruments(self) -> Floats:
        """What multiplies a row's weighted residual in each linear predictor's equations: shape (arms, rows).

        An arm's blip sets it against the reference only in patients to whom both are open. A regression would use all
        the reference's patients, and take the treatment-free model's errors in the rest for an effect. Where the
        reference is closed, an arm is set against the mean of the open ones. If every arm is open to everybody, these
        equations have the regression's root, and so its own are used.
        """
        if not self.has_closed_arms:
            return self.in_mean
        is_open = self.open_arms
        comparator = np.where(is_open[0], self.received[0], 1 / is_open.sum(axis=0))
        return np.vstack([np.ones(self.n_rows), is_open[1:] * (self.received[1:] - comparator)])

    @property
    def blip_columns(self) -> Floats:
        """The intercept and the standardised modifiers."""
        return self.basis.z[:, : self.layout.n_blip]

    @property
    def groups(self) -> list[tuple[int, ...]]:
        """The blip columns that belong together, as a category's levels or a spline's functions do."""
        in_basis = {int(source): k for k, source in enumerate(self.basis.source[: self.layout.n_blip - 1], 1)}
        groups = (tuple(in_basis[k] for k in group if k in in_basis) for group in self.data.encoding.groups)
        return [group for group in groups if group]

    def blocks(self, support: Flags, rows: slice = slice(None)) -> list[Floats]:
        """The supported columns of each linear predictor: the treatment-free one, then each arm's blip."""
        n_main = self.layout.n_main
        masks = [support[:n_main], *support[n_main:].reshape(-1, self.layout.n_blip)]
        z = np.ascontiguousarray(self.basis.z[rows])
        return [z[:, : len(mask)] if mask.all() else z[:, np.flatnonzero(mask)] for mask in masks]

    def effects(self, coef: Floats) -> Floats:
        """Each arm's effect on each row: shape (arms, rows), with zeros for the reference."""
        effects = np.zeros((self.n_arms, self.n_rows))
        effects[1:] = coef[self.layout.n_main :].reshape(-1, self.layout.n_blip) @ self.blip_columns.T
        return effects

    def in_whole(self, values: Floats, others: Floats | None = None) -> Floats:
        """These rows' values placed among the whole cohort's. The rest keep their value in `others`, or else 0."""
        if self.n_rows == len(self.whole):
            return values
        whole = np.zeros((len(self.whole), *values.shape[1:])) if others is None else others.copy()
        whole[self._reached] = values
        return whole
