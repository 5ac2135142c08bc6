"""The R-learner's steps: the residuals, the members' weights, and their stack.

Among the patients of one arm and the reference, let e be the chance of that arm and m the mean outcome, given the
covariates. Then y - m is (a - e) times the effect, plus noise. So the effect is the regression of (y - m) / (a - e)
on the modifiers, with weights (a - e)². As m is made from e and each arm's expected outcome, either may be wrong.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from ...columns.labels import text
from ...core.arrays import Flags, Floats, Ints
from ...core.scale import Scale
from ...history.decision import Decision
from ...history.resampling import Resampler, step_rng
from ...history.sample import Sample
from ...nuisance.auto.additive import AdditiveFit, Feature
from ...nuisance.learners import Regression
from ...nuisance.outcome import doubly_robust_scores
from ...nuisance.propensity import LEAST_PROPENSITY
from ...numerics.cuts import SHAPES, Cuts
from ...numerics.families import GAUSSIAN, POISSON
from ...numerics.kernel import Design, Glm
from ...numerics.round_numbers import round_near, round_splits
from ...rules.blip import Blip
from ...rules.curves import TermsAndTrees
from ...spec.outcome import Outcome
from ..method import Capabilities
from ..options import MethodOptions
from ..scores import ArmPredictions, DifferenceSteps, ScoreMethod, Tuning, describe_outcome_model
from ..step_results import FittedRule, StageFit
from ..steps import Steps
from .members import MEMBERS, FittedStack, Members, additive_fit, terms_of

_MOST_ROWS = 250_000  # that are learned from
_MOST_SPLITS = 60  # per modifier; the trees' library takes up to 63 bands as they are
_LEAST_RESIDUAL = 1e-6  # of the treatment


class RLearnerOptions(MethodOptions):
    """A flexible rule, from a stack of a constant, a linear, an additive and a boosted model of the effect."""

    name: Literal["r_learner"] = "r_learner"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: ClassVar[str] = "default"  # pyright: ignore[reportIncompatibleVariableOverride]

    def scale(self, outcome: Outcome) -> Scale:
        """A difference in means, risks or rates."""
        return outcome.difference_scale


class RLearnerMethod(ScoreMethod[RLearnerOptions]):
    """A flexible rule, for any outcome and any number of arms."""

    title = "R-learner"
    options_class = RLearnerOptions

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            several_stages=False,
            readable=False,
            selects_terms=False,
            has_treatment_free_model=False,
            usual_replicates=0,
        )

    def steps(self, decision: Decision, seed: int) -> Steps:
        return RLearnerSteps(self.options, decision, seed)

    def describe(self, sample: Sample, fits: Sequence[StageFit]) -> str:
        """The loss and the stack, in sentences fit for a manuscript."""
        rows = f", on a random {_MOST_ROWS:,} records at most" if len(sample.history) > _MOST_ROWS else ""
        proportional = "" if self.outcome.type == "continuous" else "a multiple of baseline risk, "
        return (
            "Each arm's effect against the reference was estimated by the R-learner (Nie and Wager 2021), which "
            f"regresses the outcome's residual on the treatment's{rows}. {describe_outcome_model(sample)} "
            f"A constant, {proportional}a lasso, an additive model and gradient-boosted trees were stacked by their "
            "cross-validated loss. The effect was taken to be flat beyond the outer few patients of each modifier."
        )


@dataclass(frozen=True, kw_only=True)
class StackWeights(Tuning):
    """What cross-validation chose for each arm after the reference."""

    weights: Floats  # (arms - 1, members)
    n_trees: Ints


class RLearnerSteps(DifferenceSteps[RLearnerOptions, StackWeights]):
    """The R-learner on one decision."""

    def __init__(self, options: RLearnerOptions, decision: Decision, seed: int) -> None:
        super().__init__(options, decision, seed)
        self._every_column = tuple(range(1, self.layout.n_blip))
        self._log_risks: dict[tuple[int, ...], AdditiveFit] = {}

    def tune(self, predictions: ArmPredictions) -> StackWeights:
        """Each arm's weights for the members of its stack, and its number of trees."""
        chosen = [self._members(predictions, arm).cross_validate() for arm in range(1, self.decision.n_arms)]
        weights, n_trees = map(np.array, zip(*chosen, strict=True))
        return StackWeights(weights=weights, n_trees=n_trees)

    def learn(self, predictions: ArmPredictions, tuning: StackWeights) -> FittedRule:
        """The stacks, fitted on every fold at once."""
        chosen = enumerate(zip(tuning.weights, tuning.n_trees.tolist(), strict=True), 1)
        stacks = [self._members(predictions, arm).fit(weights, n_trees) for arm, (weights, n_trees) in chosen]
        used = tuple(sorted(set().union(*(stack.columns for stack in stacks))))
        if any(stack.per_risk for stack in stacks):
            used = self._every_column
        if not used:
            return self.constant_rule(np.array([stack.terms.get(Feature(0), 0.0) for stack in stacks]))
        curve = self._as_curve(stacks, np.array([0, *used]), self._log_risk(predictions, used))
        return self.rule_without_solution(Blip(None, curve))

    def tuning_details(self, tuning: StackWeights, rule: FittedRule) -> dict[str, float]:
        """The weight of each member that has any, in each stack."""
        arms = self.decision.period.arms[1:]
        details = {}
        for arm, weights in zip(arms, tuning.weights.tolist(), strict=True):
            of_arm = f" of {text(arm)}" if len(arms) > 1 else ""
            by_member = zip(MEMBERS, weights, strict=True)
            details |= {f"weight of the {name} effect{of_arm}": weight for name, weight in by_member if weight}
        return details

    @cached_property
    def _rows(self) -> Ints:
        if self.decision.n_rows <= _MOST_ROWS:
            return np.arange(self.decision.n_rows)
        return Resampler(self.decision.history).shuffled(step_rng(self.seed, "learners"))[:_MOST_ROWS]

    @cached_property
    def _limits_and_splits(self) -> tuple[Floats, list[Floats]]:
        """Each standardised modifier's limits among its outer ten patients, shape (2, modifiers); and its splits."""
        copies = self.decision.sampling.n_imputations
        limits, splits = [], []
        for z in self.decision.blip_columns[self._rows, 1:].T:
            ordered = np.sort(z)
            ends = ordered[[0, -1]]
            is_flag = np.isin(ordered, ends).all()
            limits.append(ends if is_flag else np.array([round_near(end, ordered, copies=copies) for end in ends]))
            splits.append(round_splits(ordered.clip(*limits[-1]), _MOST_SPLITS, copies))
        return np.array(limits).reshape(-1, 2).T, splits

    def _members(self, predictions: ArmPredictions, arm: int) -> Members:
        """The regression for one arm, on its own patients and the reference's, and all who cannot have the latter."""
        decision = self.decision
        lacks_reference = self._lacks_reference(arm)
        is_paired = np.isin(decision.arm, (0, arm)) & (decision.outcome_weight > 0)
        rows = self._rows[(is_paired | lacks_reference)[self._rows]]
        of_reference, of_arm = predictions.propensity[[0, arm]][:, rows]
        chance = (of_arm / (of_reference + of_arm)).clip(_LEAST_RESIDUAL, 1 - _LEAST_RESIDUAL)
        mean = (1 - chance) * predictions.expected[0, rows] + chance * predictions.expected[arm, rows]
        surprise = decision.received[arm, rows] - chance
        effect, weights = (decision.y[rows] - mean) / surprise, decision.outcome_weight[rows] * surprise**2
        if (alone := lacks_reference[rows]).any():
            # The reference's outcome is extrapolated there, but alike for every arm, so it cancels between them.
            scores = doubly_robust_scores(decision, predictions.propensity, predictions.expected)
            effect = np.where(alone, (scores[arm] - predictions.expected[0])[rows], effect)
            weights = np.where(alone, decision.weight[rows] * of_arm, weights)

        design, cuts = self._design(rows, self._every_column)
        weights = weights * self._to_everybody(predictions.propensity, arm)[rows]
        log_risk = self._log_risk(predictions, self._every_column) if self._every_column else None
        return Members(
            glm=Glm(GAUSSIAN, design, effect, weights / weights.mean()),
            folds=np.unique(self.tuning_folds[rows], return_inverse=True)[1],
            free=self.layout.free[: self.layout.n_blip],
            splits=self._limits_and_splits[1],
            cuts=cuts,
            copies=decision.sampling.n_imputations,
            risk=None if log_risk is None else np.exp(log_risk(design)),
        )

    def _lacks_reference(self, arm: int) -> Flags:
        """The rows to which an arm is open, and is compared with others, but the reference is not."""
        is_open = self.decision.open_arms
        return is_open[arm] & ~is_open[0]

    def _design(self, rows: Ints, columns: tuple[int, ...]) -> tuple[Design, Cuts]:
        """Some rows' modifiers within their limits, zero but in these columns; and where they may step or bend."""
        z = self.decision.blip_columns[rows]
        z[:, 1:] = z[:, 1:].clip(*self._limits_and_splits[0]) * np.isin(self._every_column, columns)
        copies = self.decision.sampling.n_imputations
        cuts = Cuts.of(z, range(1, z.shape[1]), lambda ordered, most: round_splits(ordered, most, copies), copies)
        return Design.plain(z), cuts

    def _to_everybody(self, propensity: Floats, arm: int) -> Floats:
        """Weights under which patients with the same modifiers count alike, whatever else decided their arm.

        Left alone, the loss would favour those who could have had either arm, and a confounder may change the effect.
        """
        decision = self.decision
        terms = (decision.period.propensity_covariates or decision.period.covariates).names
        weights = np.ones(decision.n_rows)
        if decision.period.known_propensity is None and set(terms) <= set(decision.period.encoding.names):
            return weights
        of_reference, of_arm = np.maximum(propensity[[0, arm]], LEAST_PROPENSITY)
        overlap = np.where(self._lacks_reference(arm), of_arm, of_reference * of_arm / (of_reference + of_arm))
        if self._every_column and np.ptp(overlap) > 0:  # any function of the modifiers would do; this is the steadiest
            design, _ = self._design(self._rows, self._every_column)
            weights[self._rows] = np.exp(self._log_linear(overlap, self._every_column, 1.0)(design))
        return weights / overlap

    def _log_risk(self, predictions: ArmPredictions, columns: tuple[int, ...]) -> AdditiveFit | None:
        """A model of the rows' `risks`, in some of the design's columns. It serves every arm and fold."""
        risks = self.risks(predictions)
        if risks is None:
            return None
        if columns not in self._log_risks:
            # A step or a bend enters only if it would show in as many events as there are.
            dispersion = self.decision.n_rows / self.decision.outcome.n_informative
            self._log_risks[columns] = self._log_linear(risks, columns, dispersion)
        return self._log_risks[columns]

    def _log_linear(self, values: Floats, columns: tuple[int, ...], dispersion: float) -> AdditiveFit:
        """An additive model of the logarithm of some positive values' mean."""
        decision, rows = self.decision, self._rows
        design, cuts = self._design(rows, columns)
        copies = decision.sampling.n_imputations
        glm = Glm(POISSON, design, values[rows] / values.mean(), decision.weight[rows] / decision.weight[rows].mean())
        fit = additive_fit(Regression(glm, np.ones(design.width), None, cuts, copies, dispersion * copies))
        return replace(fit, coef=np.r_[fit.coef[0] + np.log(values.mean()), fit.coef[1:]])

    def _as_curve(self, stacks: Sequence[FittedStack], used: Ints, risk_model: AdditiveFit | None) -> TermsAndTrees:
        """Every arm's stack as one curve, which reads these columns of the design."""
        log_risk = {} if risk_model is None else terms_of(risk_model)
        features = list(dict.fromkeys([Feature(0), *log_risk, *(each for stack in stacks for each in stack.terms)]))
        first, second = np.array([(feature.column, feature.times) for feature in features]).T
        forests = [(arm, stack.roots, stack.nodes) for arm, stack in enumerate(stacks) if stack.nodes]
        starts = np.cumsum([0, *(len(nodes.value) for _, _, nodes in forests)])

        def joined(parts: Sequence[np.ndarray], dtype: type = np.int64) -> np.ndarray:
            return np.concatenate(parts) if parts else np.empty(0, dtype)

        column = joined([nodes.column for _, _, nodes in forests])
        low, high = self._limits_and_splits[0][:, used[1:] - 1]
        return TermsAndTrees(
            *self.decision.basis.curve_inputs(used[1:]),
            low=low,
            high=high,
            first=used.searchsorted(first),
            second=used.searchsorted(second),
            shapes=np.array([SHAPES.index(feature.shape) if feature.shape else -1 for feature in features]),
            cuts=np.array([feature.cut for feature in features]),
            coef=np.array([[stack.terms.get(feature, 0.0) for feature in features] for stack in stacks]),
            log_risk=np.array([log_risk.get(feature, 0.0) for feature in features if log_risk]),
            per_risk=np.array([stack.per_risk for stack in stacks]),
            roots=joined([roots + starts[k] for k, (_, roots, _) in enumerate(forests)]),
            arms=joined([np.full(len(roots), arm) for arm, roots, _ in forests]),
            column=used.searchsorted(column),
            threshold=joined([nodes.threshold for _, _, nodes in forests], float),
            children=joined([nodes.children + starts[k] for k, (_, _, nodes) in enumerate(forests)]),
            value=joined([nodes.value for _, _, nodes in forests], float),
        )
