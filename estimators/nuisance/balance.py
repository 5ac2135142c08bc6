"""Balance beyond means. Weights from a logistic model balance its own terms almost whether or not it is right."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..core.arrays import Floats, effective_sample_size
from ..core.steps import Record
from ..data.stage_design import StageDesign
from ..spec.inference import Population
from .propensity import as_divisor

IMBALANCED = 0.1  # the usual bound on a standardised difference
_LEVEL = 0.05  # at which an imbalance is beyond chance, over all the terms
_TESTS_PER_STEP = 5  # the worst of a column's steps stands for about this many
_LEAST_SHARE = 0.05  # of the patients, on each side of a step


@dataclass(frozen=True)
class Imbalance(Record):
    """One function of one covariate: an arm's standardised difference from the reference."""

    arm: int
    term: str
    kind: str  # "mean", "square" or "step"
    unweighted: float
    weighted: float
    serious: bool  # the weighted difference is large, and beyond chance
    covariate: str  # that the term is a function of
    cut: float | None  # of a step


def tilt(propensity: Floats, population: Population) -> Floats:
    """What each patient counts for in a population. In the overlap's, with two arms, that is p (1 - p)."""
    if population == "everybody":
        return np.ones(propensity.shape[1])
    weights = 1 / (1 / np.maximum(propensity, 1e-12)).sum(axis=0)
    return weights / weights.mean()


def inverse_propensity(propensity: Floats, stage: StageDesign, population: Population) -> Floats:
    """The weights that take each arm to the population: shape (arms, rows)."""
    return tilt(propensity, population) / as_divisor(propensity, stage)


def assess_balance(stage: StageDesign, propensity: Floats, population: Population) -> tuple[Imbalance, ...]:
    """Each term's mean, and each number's square and least balanced step."""
    data = stage.data
    names = data.covariates.names
    if not names:
        return ()
    copies = stage.sampling.n_imputations
    numeric = [k for k, column in enumerate(data.sources.encoding.columns) if column.can_bend]
    cuts, rows = data.covariates.cuts(numeric, copies)
    observed = (stage.received * stage.weight)[:, rows]
    weighted = observed * inverse_propensity(propensity, stage, population)[:, rows]
    if not observed.any(axis=1).all():
        return ()
    shares = np.vstack([observed, weighted])
    shares /= shares.sum(axis=1, keepdims=True)

    values = data.covariates.take(rows).values
    means, mean_squares, fourth_moments = _moments(values, shares)
    steps = np.array([cuts.sums(share).above[0] for share in shares])  # (weightings and arms, columns, points)
    usable = cuts.valid & (np.abs(steps[: stage.n_arms].mean(axis=0) - 0.5) < 0.5 - _LEAST_SHARE)
    n_tests = (stage.n_arms - 1) * (len(names) + (1 + _TESTS_PER_STEP) * len(cuts.columns))
    critical = -ndtri(_LEVEL / n_tests / 2)

    sampling = stage.sampling.take(rows)
    of_arm = max(sampling.intraclass_correlation(in_arm.astype(float)) for in_arm in stage.received[:, rows])
    of_columns = [sampling.intraclass_correlation(column) if of_arm else 0 for column in values.T]
    design_effects = np.array([sampling.design_effect(of_arm * each) for each in of_columns])

    lines = []
    for arm in range(1, stage.n_arms):
        variances = design_effects * sum(copies / effective_sample_size(weighted[k]) for k in (0, arm))
        bounds = np.maximum(IMBALANCED, critical * np.sqrt(variances))
        of_means = _differences(means, mean_squares, arm)
        of_squares = _differences(mean_squares, fourth_moments, arm)[:, cuts.columns]
        of_steps = _differences(steps, steps, arm) * usable
        found = [(column, name, "mean", None, of_means[:, column]) for column, name in enumerate(names)]
        for j, column in enumerate(cuts.columns):
            found.append((column, f"{names[column]}^2", "square", None, of_squares[:, j]))
            if usable[j].any():
                worst = np.abs(of_steps[1, j]).argmax()
                cut = float(cuts.points[j, worst])
                found.append((column, f"above({names[column]}, {cut:.12g})", "step", cut, of_steps[:, j, worst]))
        for column, term, kind, cut, (before, after) in found:
            serious = bool(abs(after) > bounds[column])
            lines.append(Imbalance(arm, term, kind, float(before), float(after), serious, names[column], cut))
    return tuple(lines)


def _moments(values: Floats, shares: Floats) -> tuple[Floats, Floats, Floats]:
    """Each column's first, second and fourth moments about its plain mean, under each row of `shares`."""
    powers = values - values.mean(axis=0)
    first = shares @ powers
    second = shares @ np.square(powers, out=powers)
    return first, second, shares @ np.square(powers, out=powers)


def _differences(means: Floats, mean_squares: Floats, arm: int) -> Floats:
    """The unweighted and the weighted difference. Both inputs hold each arm unweighted, and then each arm weighted."""
    n_arms = len(means) // 2
    variance = (mean_squares - means**2)[[0, arm]].mean(axis=0)
    sd = np.sqrt(np.maximum(variance, 1e-12 * mean_squares[[0, arm]].mean(axis=0) + 1e-300))
    return np.array([means[arm] - means[0], means[n_arms + arm] - means[n_arms]]) / sd
