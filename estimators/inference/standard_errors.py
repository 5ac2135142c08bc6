"""A stage's standard errors, stacked over its treatment model and every later stage.

There are two chains. The rule's follows the later stages' rules. The full model's follows their full models,
so that its intervals owe nothing to any selection.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.arrays import Flags, Floats
from ..core.errors import DataError
from ..core.notes import Note
from ..data.cohort import Cohort
from ..data.stage_design import StageDesign
from ..methods.method import Method
from ..methods.step_results import Carry, Nuisance, Sandwich
from ..methods.steps import StageFit, Steps
from ..numerics.families import GAUSSIAN
from ..numerics.sandwich import FEWEST_CLUSTERS, Influence, covariance, rubin
from ..numerics.solution import Solution

_TIE = 10.83  # chi-squared with one degree of freedom, at 0.001


def infer_stages(method: Method, cohort: Cohort, fits: Sequence[StageFit], hc3: bool, seed: int) -> list[Sandwich]:
    """Every stage's sandwich. With imputations, each copy refits the one selection, and Rubin's rules pool them."""
    by_copy = []
    for rows in cohort.each_copy():
        weight, sandwiches, pseudo_outcome = None if cohort.copies == 1 else rows.astype(float), [], None
        for index, fit in reversed(list(enumerate(fits))):
            if weight is not None:
                steps = method.steps(StageDesign(cohort, index).reweighted(weight, pseudo_outcome), seed)
                initial = steps.initial(nuisance := steps.nuisance())
                refit = steps.refit(nuisance, initial, fit.path, fit.select) if fit.refit.solution.exact else fit.refit
                fit, pseudo_outcome = StageFit(nuisance, initial, fit.path, fit.select, refit), refit.pseudo_outcome
            sandwich = infer(method, cohort, index, fit, sandwiches[0][0] if sandwiches else None, hc3, seed, weight)
            sandwiches.insert(0, (sandwich, fit.refit.blip.coef.ravel()))
        by_copy.append(sandwiches)
    return [_pool(*zip(*stage, strict=True)) for stage in zip(*by_copy, strict=True)]


def _pool(sandwiches: Sequence[Sandwich], rules: Sequence[Floats]) -> Sandwich:
    def each(part: str) -> Floats:
        return np.array([getattr(sandwich, part) for sandwich in sandwiches])

    full, full_covariance = rubin(each("full"), each("full_covariance"))
    refit_covariance = rubin(np.array(rules), each("refit_covariance"))[1]
    pooled = {"full": full, "full_centre": each("full_centre").mean(axis=0), "full_covariance": full_covariance}
    details = sandwiches[0].details if len(rules) == 1 else ()  # one copy's would pass for the whole
    return replace(sandwiches[0], **pooled, refit_covariance=refit_covariance, details=details)


def infer(
    method: Method,
    cohort: Cohort,
    index: int,
    fit: StageFit,
    later: Sandwich | None,
    hc3: bool,
    seed: int,
    weight: Floats | None = None,
) -> Sandwich:
    def steps_after(carry: Carry | None) -> Steps:
        decision = StageDesign(cohort, index, carry and carry.y)
        return method.steps(decision if weight is None else decision.reweighted(weight, decision.whole_y), seed)

    def chain(steps: Steps, solution: Solution | None, carry: Carry | None) -> tuple[Floats, Carry | None]:
        broken = later is not None and carry is None  # a later stage has no standard errors to pass on
        return _covariance(steps, fit.nuisance, None if broken else solution, carry, hc3)

    steps = steps_after(later and later.refit_carry)  # where the chain is broken, only its layout is used
    refit_covariance, refit_carry = chain(steps, fit.refit.solution, later and later.refit_carry)
    full = fit.initial.full
    if later and later.full_carry:
        steps = steps_after(later.full_carry)
        try:
            full = steps.initial(fit.nuisance).full
        except DataError:
            full = None
    repeated = full is fit.refit.solution and not later
    full_covariance, full_carry = (
        (refit_covariance, refit_carry) if repeated else chain(steps, full, later and later.full_carry)
    )
    estimates = np.full((2, len(full_covariance)), np.nan)
    if full:
        centre = full.coef - (steps.bias(fit.nuisance, full) if hc3 else 0)
        estimates = steps.decision.blip(np.array([full.coef, centre])).reshape(2, -1)
    estimates[:, np.isnan(full_covariance.diagonal())] = np.nan
    thin = _in_few_clusters(steps.decision)
    message = f"Too few clusters in an arm hold {steps.decision.names(thin)} for an interval."
    return Sandwich(
        full=estimates[0],
        full_centre=estimates[1],
        full_covariance=full_covariance,
        refit_covariance=refit_covariance,
        details=tuple(steps.details(fit).items()),
        near_ties=_near_ties(steps.decision, fit, refit_covariance) if index else 0.0,
        full_carry=full_carry,
        refit_carry=refit_carry,
        notes=(Note("term_in_few_clusters", message),) if thin.any() else (),
    )


def _covariance(
    steps: Steps, nuisance: Nuisance, solution: Solution | None, later: Carry | None, hc3: bool
) -> tuple[Floats, Carry | None]:
    decision, cluster = steps.decision, steps.decision.whole.cluster
    size = (decision.arms - 1) * (1 + len(decision.stage.forced))
    if solution is None or not solution.exact:
        return np.full((size, size), np.nan), None
    influence = steps.influence(nuisance, solution)
    rows = None
    if later or decision.index:  # stages pass on each row's influence; one alone needs only its products
        assert isinstance(influence, Influence)
        rows = decision.spread(influence.rows(cluster, hc3))
        if later:
            per_link = influence.per_outcome(slice(None)) * (1 if decision.family is GAUSSIAN else decision.y[:, None])
            rows = rows + later.influence @ (later.gradient.T @ decision.spread(per_link))
    units = decision.blip(np.eye(decision.width)[solution.support & decision.is_blip]).reshape(-1, size)
    matrix = units.T @ (influence.covariance(cluster, hc3) if rows is None else covariance(rows, cluster)) @ units
    # Where only the weak ridge holds an estimate finite, an interval would describe the ridge.
    absent = ~decision.blip_terms(solution.support & (solution.ridge == 0) & ~_in_few_clusters(decision)).ravel()
    matrix[absent], matrix[:, absent] = np.nan, np.nan

    gradient = steps.pseudo_outcome_gradient(solution) if decision.index else None
    if gradient is None or rows is None:
        return matrix, None
    gradient = decision.spread(gradient)
    if later:
        gradient, rows = np.hstack([gradient, later.gradient]), np.hstack([rows, later.influence])
    return matrix, Carry(steps.pseudo_outcome(solution), gradient, rows)


def _in_few_clusters(decision: StageDesign) -> Flags:
    """The coefficients of indicators that, within some arm, only a few clusters have or lack."""
    thin, cluster = np.zeros(decision.q, bool), decision.cohort.cluster
    for column in range(1, decision.m):
        if cluster is not None and decision.stage.encoding.columns[decision.basis.source[column - 1]].indicator:
            cell = 2 * decision.arm + (decision.basis.z[:, column] > 0)
            pairs = np.unique(cluster * 2 * decision.arms + cell) % (2 * decision.arms)
            thin[column] = np.bincount(pairs, minlength=2 * decision.arms).min() < FEWEST_CLUSTERS
    return thin[decision.source]


def _near_ties(decision: StageDesign, fit: StageFit, matrix: Floats) -> float:
    """Of the whole cohort. Without standard errors, everybody who reached the stage counts."""
    effects = decision.cohort.direction * fit.refit.blip.effects(decision.stage.modifiers)
    second, first = effects.argsort(axis=0)[-2:]
    gap = np.ptp(np.take_along_axis(effects, np.array([first, second]), axis=0), axis=0)
    arms, x = np.arange(1, decision.arms)[:, None], np.column_stack([np.ones(decision.n), decision.stage.modifiers])
    contrast = np.hstack([x * sign[:, None] for sign in (first == arms).astype(float) - (second == arms)])
    variance = np.inf if np.isnan(matrix).all() else ((contrast @ np.nan_to_num(matrix)) * contrast).sum(axis=1)
    return float(np.sum(gap**2 <= _TIE * variance) / len(decision.whole))
