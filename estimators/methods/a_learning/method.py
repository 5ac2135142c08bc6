"""A-learning's options, and its steps for mean differences: G-estimation with the Dantzig selector (Shi et al. 2018).

With every candidate, the blip and the baseline (the treatment-free model) are solved for together.
For selection and the refit, the baseline is fitted in the reference arm alone, and plugged in.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

import numpy as np

from ...core.arrays import Flags, Floats, effective_sample_size
from ...core.errors import ConvergenceError, PlanError
from ...history.decision import Decision, is_wide, require_narrow
from ...history.sample import Sample
from ...nuisance.propensity import TreatmentFit, overlap_weights
from ...numerics.estimating_equations import Equations, block_products
from ...numerics.families import GAUSSIAN
from ...numerics.glm import Solution, regress, scatter, sparse_regress
from ...numerics.kernel import Design, Glm, Grid
from ...numerics.kernel.loops import unaliased_columns
from ...numerics.sandwich import Influence
from ...outcomes import OUTCOME_TYPES
from ...spec.specification import Specification
from ..least_squares import linear_equations
from ..method import ALL_KEPT, Capabilities, describe_selection
from ..options import ExposureMode, From, MethodOptions, Variant
from ..penalized import PenalizedMethod, PenalizedSteps
from ..step_results import FittedRule, Initial, LambdaPath, Selection, StageFit
from ..steps import Steps, no_estimates, wide_note
from . import dantzig
from .ratios import RatioSteps

_GRID = Grid(20, 0.01)
_BUDGETS = np.exp(np.linspace(-3.5, 2, 56))  # the paper's variant tries these in place of a grid
_AIC_PENALTY_PER_DF = 2.0
_ROWS_PER_SELECTED_TERM = 4
_ROWS_PER_BASELINE_TERM = 2  # with fewer in the reference arm, the baseline is a lasso
_LARGEST_CONDITION_NUMBER = 1e13


class ALearningOptions(MethodOptions):
    """A-learning, which for continuous outcomes is G-estimation."""

    name: Literal["a_learning"] = "a_learning"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` poses the Dantzig selector as ITRSelect does, with bounds on the sum of absolute coefficients that
    are in the outcome's units."""

    penalty: Annotated[Literal["dantzig", "none"] | None, From("initial")] = None
    """Default: `dantzig` for continuous outcomes. Counts and binary outcomes keep every modifier."""

    exposure: ExposureMode = "auto"
    """How follow-up time is used. `auto` models rates, weighted by follow-up over its mean in like patients of the arm.
    `rate` weights them equally, which is biased if an event can end follow-up. `offset` puts log follow-up in the
    baseline, which is not doubly robust if follow-up depends on the arm."""

    tuning: Annotated[Literal["criterion", "concordance"] | None, From("select")] = None
    """BIC (the default), or the concordance criterion (the paper's variant), which needs a correct
    propensity model."""

    refit: Annotated[bool, From("rule")] = True
    """Refit the selected modifiers without penalty."""

    @property
    def concordance(self) -> bool:
        """Whether λ is chosen by the concordance criterion, and not by BIC."""
        return self.paper if self.tuning is None else self.tuning == "concordance"


class ALearningMethod(PenalizedMethod[ALearningOptions]):
    """A-learning, which for continuous outcomes is G-estimation."""

    title = "A-learning"
    options_class = ALearningOptions

    @property
    def capabilities(self) -> Capabilities:
        options = self.options
        limit = None
        if self._is_of_ratios:
            limit = f"A-learning of a {self.outcome.type} outcome"
        elif options.penalized and options.concordance:
            limit = "The concordance criterion"
        elif options.penalized and options.paper:
            limit = "The Dantzig selector as published"
        return Capabilities(
            two_arms_only=limit,
            has_path=options.penalized and not self._is_of_ratios,
            gains_from_splitting=options.penalized,
            weights_equal_copies=True,
        )

    def steps(self, decision: Decision, seed: int) -> Steps:
        """The steps for mean differences, or those for rate and odds ratios."""
        if decision.family is GAUSSIAN:
            return GEstimationSteps(self.options, decision, seed)
        return RatioSteps(self.options, decision, seed)

    def check(self, specification: Specification) -> None:
        """Refuse the Dantzig selector for an outcome that is not continuous."""
        super().check(specification)
        if self.options.penalty == "dantzig" and self._is_of_ratios:
            raise PlanError("The Dantzig selector is for continuous outcomes. To select modifiers here, use pdr.")

    def describe(self, sample: Sample, fits: Sequence[StageFit]) -> str:
        """The manuscript's sentences on the estimating equations and the selection."""
        if not self._is_of_ratios:
            selection = describe_selection(
                self.options,
                "the Dantzig selector (Shi et al. 2018)",
                cross_validated=False,
                refitted=self.options.refit,
            )
            return f"Effects were estimated by doubly robust G-estimation (A-learning; Robins 2004). {selection}"
        source = "Robins et al. 1992" if self.outcome.type == "count" else "Tchetgen Tchetgen et al. 2010"
        return (
            f"Effects were estimated by doubly robust A-learning ({source}), with the treatment-free model "
            f"taken from an unweighted regression. {ALL_KEPT}"
        )

    @property
    def _is_of_ratios(self) -> bool:
        return OUTCOME_TYPES[self.outcome.type].family is not GAUSSIAN


@dataclass(frozen=True)
class PlugIn(Solution):
    """A solution whose baseline was fitted in the reference arm alone."""


class _BlipSystem(NamedTuple):
    """The blip's equations given the baseline, as `matrix @ coef = totals`."""

    matrix: Floats
    totals: Floats


class GEstimationSteps(PenalizedSteps[ALearningOptions]):
    """A-learning of a continuous outcome on one decision."""

    # The steps, in order

    def initial(self, nuisance: TreatmentFit) -> Initial:
        """G-estimation with every candidate, unless the data are too wide for that."""
        decision = self.decision
        width = self.layout.width
        propensity = self.treatment_model.propensity(nuisance)
        weights = decision.outcome_weight * self._other_arms_propensity(propensity)
        if not self.options.penalized:
            require_narrow(decision, "Use fewer terms, or a penalty.")
        elif is_wide(decision):
            return Initial(no_estimates(self.layout), None, weights, notes=(wide_note(decision),))

        support = self._estimable(np.ones(width, bool))
        blocks = decision.blocks(support)
        instruments = self._instruments(propensity, plug_in=False)
        y_mean = decision.y.mean()
        contributions = instruments * (decision.y - y_mean)
        totals = np.concatenate([row @ block for row, block in zip(contributions, blocks, strict=True)])
        matrix = block_products(blocks, instruments[:, None] * decision.in_mean, blocks)
        coef = scatter(_solve(matrix, totals), support)
        coef[0] += y_mean
        full = Solution(coef, support, ridge=np.zeros(width))
        return Initial(full, full, weights)

    def path(self, nuisance: TreatmentFit, initial: Initial) -> LambdaPath:
        """The Dantzig selector's estimates. A λ's loss is the largest violation of any equation."""
        n_rows = self.decision.n_rows
        n_main = self.layout.n_main
        matrix, totals = self._blip_system(self.treatment_model.propensity(nuisance))
        if self.options.paper:
            # ITRSelect standardises with n - 1, and its budgets are in the outcome's units.
            is_intercept = self.layout.source[n_main:] == 0
            scale = np.where(is_intercept, 1, np.sqrt(1 - 1 / n_rows))
            scaled_matrix = matrix * np.outer(scale, scale)
            blips = dantzig.within_budgets(scaled_matrix, totals * scale, _BUDGETS) * scale
            lambdas = 1 / _BUDGETS
        else:
            most_terms = max(n_rows // _ROWS_PER_SELECTED_TERM, 2)
            lambdas, blips = dantzig.path(matrix, totals, self.layout.free[n_main:], _GRID, most_terms)
        baselines = np.tile(self._baseline.coef, (len(blips), 1))
        violations = np.abs(totals - blips @ matrix.T)
        return LambdaPath(lambdas, np.hstack([baselines, blips]), violations.max(axis=1))

    def select(self, nuisance: TreatmentFit, initial: Initial, path: LambdaPath) -> Selection:
        """Choose the λ whose modifiers, refitted, have the best BIC or concordance criterion."""
        propensity = self.treatment_model.propensity(nuisance)
        system = self._blip_system(propensity)
        supports = (path.coefs != 0) | self.layout.free
        supports[:, : self.layout.n_main] = self._baseline.support
        # Many λs keep the same terms, and those are refitted only once.
        distinct, position = np.unique(supports, axis=0, return_inverse=True)
        by_support = [self._criterion(system, propensity, support) for support in distinct]
        criterion = np.array(by_support)[position.ravel()]  # numpy 2.0.0 gives it a second axis
        index = int(criterion.argmin())
        return Selection(supports[index], index, criterion)

    def refit(self, nuisance: TreatmentFit, initial: Initial, path: LambdaPath, selection: Selection) -> FittedRule:
        """The rule from G-estimation on the selected modifiers, or from their penalized estimates."""
        if not self.options.refit:
            return self.rule(Solution.penalized(path.coefs[selection.index]))
        system = self._blip_system(self.treatment_model.propensity(nuisance))
        solution = self._plug_in(system, selection.support)
        is_unpenalized = initial.full is not None and self._baseline.is_unpenalized
        return self.rule(replace(solution, is_unpenalized=is_unpenalized))

    # The criteria that `select` minimises

    def _criterion(self, system: _BlipSystem, propensity: Floats, support: Flags) -> float:
        """The criterion of the refit on a support; infinite if that support cannot be chosen."""
        decision = self.decision
        n_terms = int(support[self.layout.n_main :].sum())
        drops_every_modifier = n_terms == 1 and self.layout.n_blip > 1
        if self.options.paper and drops_every_modifier:  # ITRSelect never returns such a rule
            return np.inf
        try:
            coef = self._plug_in(system, support).coef
        except ConvergenceError:
            return np.inf
        n_effective = effective_sample_size(decision.outcome_weight) / decision.sampling.n_imputations
        if self.options.concordance:
            return self._concordance_criterion(coef, propensity, n_terms, n_effective)
        return self._bic(coef, propensity, n_terms, n_effective)

    def _bic(self, coef: Floats, propensity: Floats, n_terms: int, n_effective: float) -> float:
        """The BIC of a fit with `n_terms` blip coefficients, from its weighted residuals."""
        decision = self.decision
        residual = decision.y - decision.design.predict(coef)
        # Where the reference is closed, the baseline is extrapolated. Its errors must not count against a blip.
        if (rows := ~decision.open_arms[0] & (decision.outcome_weight > 0)).any():
            columns = decision.blip_columns[rows]
            residual[rows] -= columns @ np.linalg.lstsq(columns, residual[rows])[0]
        residual *= self._other_arms_propensity(propensity)
        mean_square = np.average(residual**2, weights=decision.outcome_weight)
        # With a floor under the error, perfect fits still differ by their numbers of terms.
        mean_square = max(mean_square, 1e-14 * decision.y.var())
        penalty_per_df = np.log(n_effective * self.layout.n_blip)
        return n_effective * np.log(mean_square) + n_terms * penalty_per_df

    def _concordance_criterion(self, coef: Floats, propensity: Floats, n_terms: int, n_effective: float) -> float:
        """Minus the concordance information criterion, so that less is better. For two arms."""
        decision = self.decision
        treated = decision.received[1]
        p_treated = propensity[1]
        residual = decision.y - decision.basis.z @ self._baseline.coef
        # Its mean, given the covariates, is the effect of treatment.
        gain = (treated - p_treated) * residual / (p_treated * (1 - p_treated))
        concordance = _concordance(
            blip=decision.effects(coef)[1],
            gain=gain * decision.outcome_weight,
            weight=treated / p_treated * decision.weight,
        )
        n_candidates = max(self.layout.n_blip - 1, 1)
        log10_n = np.log10(n_effective)
        penalty_per_df = np.log(n_candidates) * log10_n * np.log(log10_n)
        return (n_terms - 1) * penalty_per_df - n_effective * concordance

    # For standard errors

    def equations(self, nuisance: TreatmentFit, solution: Solution) -> tuple[Equations, Floats]:
        """The baseline's and the blip's equations at a solution, and each row's leverage."""
        decision = self.decision
        propensity = self.treatment_model.propensity(nuisance)
        instruments = self._instruments(propensity, plug_in=isinstance(solution, PlugIn))
        # The baseline's instrument does not depend on the propensity.
        derivatives = np.zeros((decision.n_arms, decision.n_arms - 1, decision.n_rows))
        derivatives[1:] = decision.outcome_weight * self._blip_instruments(propensity)[1]
        return linear_equations(decision, solution, instruments, derivatives)

    def influence(self, nuisance: TreatmentFit, solution: Solution) -> Influence:
        """Each row's influence on the blip, from these equations and the treatment model's."""
        equations, leverage = self.equations(nuisance, solution)
        return self.stack(equations, nuisance, solution, leverage)

    # The equations

    def _estimable(self, support: Flags) -> Flags:
        """A support without the blip coefficients that no comparison of arms informs."""
        decision = self.decision
        compared = decision.outcome_weight * decision.in_open_arm
        return support & decision.design.estimable(self.layout.with_main_effects(support), compared)

    def _other_arms_propensity(self, propensity: Floats) -> Floats:
        """One minus the propensity of the arm that each row received."""
        return 1 - (propensity * self.decision.received).sum(axis=0)

    def _instruments(self, propensity: Floats, *, plug_in: bool) -> Floats:
        """What multiplies the residual in the baseline's and each blip's equations: shape (arms, rows)."""
        decision = self.decision
        of_baseline = decision.received[0] if plug_in else np.ones(decision.n_rows)
        return np.vstack([of_baseline, self._blip_instruments(propensity)[0]]) * decision.outcome_weight

    def _blip_instruments(self, propensity: Floats) -> tuple[Floats, Floats]:
        """Each blip's instrument, of shape (arms - 1, rows), and its derivative in each arm's logit.

        It is the arm's indicator less its propensity, which sets the arm against all the others. If an arm is closed
        to some patients, that would take the others' effects from the wrong patients, so arms are compared in pairs.
        """
        decision = self.decision
        if decision.has_closed_arms and not self.options.paper:
            weights, log_derivatives = overlap_weights(np.log(np.maximum(propensity, 1e-300)), decision)
            instruments = weights * decision.instruments[1:]
            return instruments, instruments[:, None] * log_derivatives[1:]
        others = propensity[1:]
        same_arm = np.eye(decision.n_arms - 1)[:, :, None]
        return decision.received[1:] - others, -others[:, None] * (same_arm - others)

    @cached_property
    def _baseline(self) -> Solution:
        """The regression on the main effects in the reference arm; a lasso if that arm is small."""
        decision = self.decision
        n_main = self.layout.n_main
        in_reference = decision.received[0]
        n_reference = int(in_reference.sum())
        design = Design.plain(decision.basis.z)
        glm = Glm(decision.family, design, decision.y, in_reference * decision.outcome_weight)
        if n_reference < _ROWS_PER_BASELINE_TERM * n_main:
            intercept = np.arange(n_main) == 0
            most_terms = n_reference // _ROWS_PER_SELECTED_TERM
            return Solution.penalized(sparse_regress(glm, intercept, _AIC_PENALTY_PER_DF, most_terms))
        support = unaliased_columns(design.gram(in_reference), np.ones(n_main, bool), jointly=True)
        return regress(glm, decision.basis.contrast, support)

    def _blip_system(self, propensity: Floats) -> _BlipSystem:
        """The blip's equations with the baseline plugged in, as means over the rows."""
        decision = self.decision
        columns = decision.blip_columns
        blocks = [columns for _ in range(decision.n_arms - 1)]
        instruments = self._instruments(propensity, plug_in=True)[1:] / decision.n_rows
        residual = decision.y - decision.basis.z @ self._baseline.coef
        matrix = block_products(blocks, instruments[:, None] * decision.received[1:], blocks)
        totals = (instruments * residual) @ columns
        return _BlipSystem(matrix, totals.ravel())

    def _plug_in(self, system: _BlipSystem, support: Flags) -> PlugIn:
        """The baseline, and the blip that solves the system on a support."""
        support = self._estimable(support)
        kept = support[self.layout.n_main :]
        blip = _solve(system.matrix[np.ix_(kept, kept)], system.totals[kept])
        coef = np.concatenate([self._baseline.coef, scatter(blip, kept)])
        return PlugIn(coef, support, ridge=np.zeros(len(support)))


def _concordance(blip: Floats, gain: Floats, weight: Floats) -> float:
    """How well a blip ranks the rows by their gain from treatment (Fan et al. 2017).

    It sums gain_i weight_j - gain_j weight_i over pairs with blip_i > blip_j, and divides by rows².
    """
    _, rank = np.unique(blip, return_inverse=True)
    gain_by_rank = np.bincount(rank, gain)
    weight_by_rank = np.bincount(rank, weight)
    over_pairs = gain_by_rank @ weight_by_rank.cumsum() - weight_by_rank @ gain_by_rank.cumsum()
    return float(over_pairs) / len(blip) ** 2


def _solve(matrix: Floats, totals: Floats) -> Floats:
    """Solve linear equations, refusing those that are singular to within rounding."""
    if np.linalg.cond(matrix) > _LARGEST_CONDITION_NUMBER:
        raise ConvergenceError("The estimating equations have no unique solution. Use fewer terms.")
    return np.linalg.solve(matrix, totals)
