"""The analysed patients as arrays. A cohort only holds data: it fits nothing and remembers nothing."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..columns.labels import Label
from ..core.arrays import Flags, Floats, Ints, column_sd
from ..core.notes import Note
from ..numerics.cuts import Threshold
from ..outcomes import Arms, OutcomeData
from ..spec.specification import LearnerChoice
from ..terms import Encoding
from .covariates import Covariates
from .dropout import Dropout
from .learned import Learned, ObservationWeights
from .sampling import Sampling
from .sites import Sites
from .sources import Sources


@dataclass(frozen=True, kw_only=True)
class StageData:
    """One decision's columns: the treatment, and what was known when it was chosen."""

    treatment: str
    arms: tuple[Label, ...]  # the reference first
    arm: Ints  # each row's position in `arms`
    covariates: Covariates  # the modifiers, then the confounders, then any flags of imputed values
    encoding: Encoding  # of the modifiers
    sources: Sources
    forced: Flags  # per modifier
    propensity_covariates: Covariates | None  # None: the same as `covariates`
    known_propensity: Floats | None  # (arms, rows)
    clip: float | None = None  # the least propensity allowed
    learner: LearnerChoice | None = None  # of the propensity
    notes: tuple[Note, ...] = ()
    reached: Flags | None = None  # None: everybody. For those who finished earlier, the other arrays hold filler
    dropout: Dropout | None = None  # on the way to this stage
    sites: Sites | None = None
    cohort_weights: Floats | None = None  # which average over any confounders that change the effect
    learned: Learned = field(default_factory=Learned)
    unsupported: Flags | None = None  # (arms, rows): whether such patients almost never received the arm; None: never
    unproven: tuple[int, ...] = ()  # rare arms that a rule is to be fitted without advising

    @property
    def modifiers(self) -> Floats:
        """The candidate modifiers in their own units: shape (rows, modifiers)."""
        return self.covariates.values[:, : len(self.forced)]

    @property
    def assignment(self) -> Arms:
        """Who received which arm."""
        return Arms(self.treatment, self.arms, self.arm)

    @property
    def has_flexible_baseline(self) -> bool:
        """Whether a stack's prediction is a column of the treatment-free model."""
        return self.covariates.learned is not None

    @property
    def compares_within_sites(self) -> bool:
        """Whether there are sites, and they gave several arms."""
        return self.sites is not None and self.sites.within

    def with_learned(self, learned: Learned, in_baseline: bool) -> "StageData":
        """The stage with the stacks' predictions for those who reached it, and perhaps with a flexible baseline."""
        if self.reached is not None:
            learned = learned.take(filler_rows(self.reached))
        if learned.links is None or not in_baseline or not self.covariates.names:
            return replace(self, learned=learned)
        # The mean over the arms is the same whichever is the reference, and no effect of treatment is left in it.
        covariates = replace(self.covariates, learned=learned.links.mean(axis=0)[:, None])
        propensity_covariates = self.propensity_covariates or self.covariates
        return replace(self, learned=learned, covariates=covariates, propensity_covariates=propensity_covariates)

    def with_cohort_weights(self, weights: Floats | None) -> "StageData":
        """The stage with those weights, given for the rows that reached it."""
        if weights is not None and self.reached is not None:
            weights = weights[filler_rows(self.reached)]
        return replace(self, cohort_weights=weights)

    def with_unsupported(self, unsupported: Flags) -> "StageData":
        """The stage with the unsupported arms of those who reached it."""
        if self.reached is not None:
            unsupported = unsupported[:, filler_rows(self.reached)] & self.reached
        return replace(self, unsupported=unsupported if unsupported.any() else None)

    def with_modifiers(self, kept: Ints, thresholds: Sequence[Threshold]) -> "StageData":
        """The stage whose modifiers are these of its own, then these steps and bends. The rest become confounders."""
        covariates = self.covariates
        values = covariates.values
        encoding = self.encoding.with_thresholds(thresholds)
        encoding = encoding.subset([*kept, *range(len(self.forced), len(encoding.columns))])
        others = np.setdiff1d(np.arange(values.shape[1]), kept)
        blocks = [values[:, kept], *(threshold.of(values)[:, None] for threshold in thresholds), values[:, others]]
        names = (*encoding.names, *(covariates.names[k] for k in others))
        if covariates.nonlinear:
            blocks.append(covariates.nonlinear.of(values))
            names += covariates.nonlinear.names
        matrix = np.ascontiguousarray(np.hstack(blocks))
        return replace(
            self,
            covariates=Covariates(matrix, names, of_sites=covariates.of_sites, learned=covariates.learned),
            encoding=encoding,
            forced=np.ones(len(encoding.columns), bool),
            propensity_covariates=self.propensity_covariates or covariates,
        )

    def take(self, rows: Ints) -> "StageData":
        """Some rows, perhaps repeated."""
        return replace(
            self,
            arm=self.arm[rows],
            covariates=self.covariates.take(rows),
            propensity_covariates=None if self.propensity_covariates is None else self.propensity_covariates.take(rows),
            known_propensity=None if self.known_propensity is None else self.known_propensity[:, rows],
            reached=None if self.reached is None else self.reached[rows],
            dropout=None if self.dropout is None else self.dropout.take(rows),
            sites=self.sites and self.sites.take(rows),
            cohort_weights=None if self.cohort_weights is None else self.cohort_weights[rows],
            learned=self.learned.take(rows) if self.learned.flexible else self.learned,
            unsupported=None if self.unsupported is None else self.unsupported[:, rows],
        )


def filler_rows(reached: Flags) -> Ints:
    """Each row's position among those who reached a stage. Those who finished earlier get a neighbour's."""
    return np.maximum(reached.cumsum() - 1, 0)


@dataclass(frozen=True, kw_only=True)
class Cohort:
    """Outcomes, decisions and sampling, with one row per patient or visit (and per imputed copy)."""

    outcome: OutcomeData
    stages: tuple[StageData, ...]
    sampling: Sampling
    stacked_weights: ObservationWeights | None = None  # None: logistic models give them, or nothing is missing

    def __len__(self) -> int:
        return self.sampling.n_rows

    @property
    def n_records(self) -> int:
        """The number of the user's own rows, which counts imputed copies once."""
        return len(self) // self.sampling.n_imputations

    @property
    def is_averaged(self) -> bool:
        """Whether some stage's effects are to be averaged over confounders that change them."""
        return any(stage.cohort_weights is not None for stage in self.stages)

    @property
    def cells(self) -> int:
        """The size of the data, which a fit's time and memory follow."""
        return sum(len(self) * (1 + len(stage.covariates.all_names)) for stage in self.stages)

    @cached_property
    def fingerprints(self) -> Floats:
        """A number per row that differs between unlike rows, and survives a change of units, origins or labels."""
        blocks = [self.outcome.direction * self.outcome.recorded[:, None]]
        for stage in self.stages:
            if stage.reached is None:
                size_of_arm = np.bincount(stage.arm)[stage.arm, None].astype(float)
                blocks += [size_of_arm, stage.covariates.values]
        total = np.zeros(len(self))
        for number, block in enumerate(blocks):
            sd = column_sd(block)
            varies = sd > 1e-9 * np.abs(block[0])
            arbitrary = np.sin(1 + number + np.sqrt(2) * np.arange(len(sd)))
            mix = arbitrary * varies / np.where(varies, sd, 1)
            total += block @ mix - block.mean(axis=0) @ mix
        if (sites := self.stages[0].sites) is not None:  # rows that are alike but for their site must differ too
            for site in sites.codes:
                total += np.sqrt(3) * (np.bincount(site, total) / np.maximum(np.bincount(site), 1))[site]
        return total

    @cached_property
    def rows_in_order(self) -> Ints:
        """The rows in an order that follows from their values, and not from their places in the file."""
        return np.argsort(self.fingerprints, kind="stable")

    def reaching(self, index: int) -> Ints:
        """The rows that reached a stage."""
        reached = self.stages[index].reached
        return np.arange(len(self)) if reached is None else np.flatnonzero(reached)

    def at_stage(self, index: int, pseudo_outcome: Floats | None = None) -> "Cohort":
        """One stage alone, for the rows that reached it, and with a pseudo-outcome in place of the outcome if given."""
        stage = self.stages[index]
        if len(self.stages) == 1 and pseudo_outcome is None and stage.reached is None:
            return self  # with what it has worked out
        outcome = self.outcome if pseudo_outcome is None else replace(self.outcome, y=pseudo_outcome)
        alone = Cohort(outcome=outcome, stages=(stage,), sampling=self.sampling)
        return alone if stage.reached is None else alone.take(self.reaching(index))

    def take(self, rows: Ints, cluster: Ints | None = None) -> "Cohort":
        """Some rows, perhaps repeated. `cluster` numbers the units of a resample afresh."""
        return Cohort(
            outcome=self.outcome.take(rows),
            stages=tuple(stage.take(rows) for stage in self.stages),
            sampling=self.sampling.take(rows, cluster),
            stacked_weights=self.stacked_weights and self.stacked_weights.take(rows),
        )
