"""Limits on a rule: a least worthwhile benefit, or a capacity."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core.errors import PlanError
from ..data.decision import StageDesign
from ..numerics.round_numbers import round_above
from ..rules.blip import Blip, open_arms
from ..spec.specification import Specification
from .options import MethodOptions

_BISECTIONS = 8


def check_cutoff(options: MethodOptions, specification: Specification) -> None:
    """Refuse limits that would mean nothing."""
    limits = options.cost, options.cutoff, options.capacity, options.cutoff_quantile
    if len(specification.stages) > 1 and any(limits):
        raise PlanError("A cut-off or a capacity is for one decision, as is a cost, and there are several. Remove it.")
    if options.cost and (options.cutoff or options.cutoff_quantile):
        raise PlanError("Give `cost` or a cut-off, not both.")
    if options.cost >= 1 and specification.outcome.is_risk:
        raise PlanError("No risk can change by a `cost` of 1 or more. For one event in 100 patients, give 0.01.")
    if options.cutoff and not options.scale(specification.outcome).measures_benefit:
        raise PlanError("This method's score has no scale, so a `cutoff` would mean nothing. Use `capacity`.")
    if options.cutoff_quantile and (options.cutoff or options.capacity):
        raise PlanError("Give `cutoff_quantile` alone, without `cutoff` or `capacity`.")


def with_cutoff(blip: Blip, options: MethodOptions, stage: StageDesign) -> Blip:
    """The blip with the benefit that an arm must exceed to displace the reference."""
    cutoff = options.cutoff or options.cost
    if options.cutoff_quantile is not None:
        cutoff = _benefit_exceeded_by(1 - options.cutoff_quantile, blip, stage)
    elif options.capacity is not None:
        cutoff = max(_benefit_exceeded_by(options.capacity, blip, stage), cutoff)
    return replace(blip, cutoff=cutoff) if cutoff else blip


def _benefit_exceeded_by(share: float, blip: Blip, stage: StageDesign) -> float:
    """A round benefit that at most this share of the patients exceed, by an arm that is open to them."""
    benefits = stage.outcome.direction * blip.deciding_effects(stage.data.modifiers)
    is_open = np.broadcast_to(open_arms(stage.n_arms, stage.unproven, stage.nuisances.unsupported), benefits.shape)
    benefit = np.where(is_open, benefits, -np.inf)[1:].max(axis=0)
    # Those who have no choice take their places first, or take none.
    benefit[~is_open[0] & is_open.any(axis=0)] = np.inf
    benefit = benefit.clip(-2 * np.abs(benefits).max(), benefits[1:].max())
    level = float(np.quantile(benefit, 1 - share, weights=stage.weight, method="inverted_cdf"))
    margin = 1e-9 * (np.ptp(benefit) + abs(level))  # patients tied at the cut-off stay below it, despite rounding
    return round_above(level, np.sort(benefit), float(margin))


def prices_around_capacity(is_too_low: Callable[[float], bool], size: float) -> tuple[float, float]:
    """Two close prices of a place: at the first too many patients would take one, and at the second not.

    Both are 0 if the places suffice for all. `size` is that of a typical benefit.
    """
    low, step = 0.0, size / 8
    if not (size > 0 and is_too_low(low)):
        return 0.0, 0.0
    while is_too_low(low + step):
        low, step = low + step, 2 * step
    for _ in range(_BISECTIONS):
        step /= 2
        if is_too_low(low + step):
            low += step
    return low, low + step
