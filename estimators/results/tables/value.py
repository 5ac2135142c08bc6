"""Values of policies and effects in subgroups, all as means of held-out scores."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...core.arrays import Flags, Floats, Ints
from ...core.labels import text
from ...data.cohort import Cohort, StageData
from ...inference.policy_value import HeldOut
from ..results import Results, StageResults
from .columns import table
from .means import mean_of, subgroup_mean


def policies(held: HeldOut, cohort: Cohort) -> dict[str, Floats]:
    """The scores of each policy that gives everybody the same arms."""
    names = (
        " then ".join(text(s.arms[arm]) for s, arm in zip(cohort.stages, arms, strict=True)) for arms in held.fixed_arms
    )
    fixed = dict(zip(names, held.fixed, strict=True))
    if held.capacity is None:
        return {f"always {name}": scores for name, scores in fixed.items()}
    # Only so many can leave the reference arm, so the fair rival gives those places out at random.
    (reference, usual), *others = fixed.items()
    return {f"always {reference}": usual} | {
        f"random {name}": usual + held.capacity * (scores - usual) for name, scores in others
    }


def value_table(results: Results) -> pd.DataFrame:
    held = results.held_out
    return policy_table(held, results.cohort, results.inference.level) if held else table("value", [])


def policy_table(held: HeldOut, cohort: Cohort, level: float) -> pd.DataFrame:
    """Mean outcomes, then gains. A positive gain favours the rule, whichever direction is better."""
    others = {"observed": held.observed} | policies(held, cohort)
    rows = [{"policy": "rule", "kind": "value"} | mean_of(held.rule, cohort, level, None, held.disagreement)]
    rows += [{"policy": policy, "kind": "value"} | mean_of(scores, cohort, level) for policy, scores in others.items()]
    for policy, scores in others.items():
        gain = mean_of(cohort.outcome.direction * (held.rule - scores), cohort, level, None, held.disagreement)
        rows.append({"policy": f"gain over {policy}", "kind": "gain"} | gain)
    return table("value", rows)


def subgroup_table(results: Results) -> pd.DataFrame:
    """Each arm's mean outcome minus the reference's, by held-out recommendation and by leading modifier."""
    held, rows = results.held_out, []
    for index, stage_results in enumerate(results.stages if held else ()):
        assert held is not None
        decision, scores = results.design(index), held.arm_scores[index]
        stage = decision.data
        used = _leading_modifiers(stage_results)
        for by, group, members in _subgroups(stage, held.choices[index], used):
            for arm in range(1, decision.n_arms):
                if effect := subgroup_mean(scores[arm] - scores[0], decision.cohort, results.inference.level, members):
                    rows.append({"stage": index + 1, "by": by, "group": group, "arm": text(stage.arms[arm])} | effect)
    return table("subgroups", rows)


def calibration_table(results: Results) -> pd.DataFrame:
    """By fifth of held-out predicted benefit: the benefit that was really seen, on the outcome's scale."""
    cohort, parts = results.cohort, []
    for predicted, seen in _ranking(results):
        cuts = np.unique(
            np.quantile(predicted, [0.2, 0.4, 0.6, 0.8], weights=cohort.sampling.weights, method="inverted_cdf")
        )
        for members in (cuts.searchsorted(predicted) == group for group in range(len(cuts) + 1)):
            if mean := subgroup_mean(seen, cohort, results.inference.level, members):
                average = np.average(predicted[members], weights=cohort.sampling.weights[members])
                parts.append({"group": len(parts) + 1, "predicted": average} | mean)
    return table("calibration", parts)


def targeting_table(results: Results) -> pd.DataFrame:
    """The gain over the reference arm for everybody, if only those with the most predicted benefit leave it."""
    cohort, parts = results.cohort, []
    for predicted, seen in _ranking(results):
        cuts = np.quantile(predicted, np.linspace(0, 0.95, 20), weights=cohort.sampling.weights, method="inverted_cdf")
        for members in (predicted >= cut for cut in np.unique(cuts)[::-1]):
            gain = mean_of(seen * members, cohort, results.inference.level)
            parts.append({"share": np.average(members, weights=cohort.sampling.weights)} | gain)
    return table("targeting", parts)


def _ranking(results: Results) -> Iterator[tuple[Floats, Floats]]:
    """Each patient's held-out predicted benefit at the first stage, and its score; nothing if there is no ranking."""
    held = results.held_out
    # Where the folds' rules are constant, their differences are noise.
    if held and len(np.unique(held.benefit)) > results.inference.folds:
        scores = held.arm_scores[0]
        yield (
            held.benefit,
            results.cohort.outcome.direction
            * (scores[held.best_other_arm, np.arange(len(held.best_other_arm))] - scores[0]),
        )


def _leading_modifiers(stage: StageResults) -> Ints:
    """The selected modifiers; if there are none, the three with the strongest evidence."""
    selected = stage.fit.refit.selected
    if selected[:, 1:].any():
        return np.flatnonzero(selected[:, 1:].any(axis=0))
    z = np.abs(stage.sandwich.full) / np.sqrt(stage.sandwich.full_covariance.diagonal())
    strength = np.nan_to_num(z).reshape(selected.shape)[:, 1:].max(axis=0)
    return np.argsort(-strength)[: min(3, np.count_nonzero(strength))]


def _subgroups(stage: StageData, choices: Ints, modifiers: Ints) -> Iterator[tuple[str, str, Flags]]:
    yield "everybody", "everybody", np.ones(len(choices), bool)
    for arm, label in enumerate(stage.arms):
        if not (choices == arm).all():
            yield "recommended", text(label), choices == arm
    for column in modifiers:
        name, values = stage.encoding.names[column], stage.modifiers[:, column]
        spec = stage.encoding.columns[column]
        if spec.indicator:
            level, titles = spec.parts[0].level if len(spec.parts) == 1 else None, ("0", "1")
            if level is not None:
                name = spec.sources[0]
                reference, *others = stage.encoding.levels[name]
                titles = reference if len(others) == 1 else f"not {level}", level
            yield name, titles[0], values == 0
            yield name, titles[1], values == 1
            continue
        digits = 1 - int(np.floor(np.log10(values.std()))) if values.std() > 0 else 0
        cuts = np.unique(np.quantile(values, [1 / 3, 2 / 3]).round(digits))
        edges = [f"{cut:.12g}" for cut in cuts]
        middle = [f"over {edges[0]} to {edges[-1]}"] * (len(cuts) - 1)
        titles = [f"up to {edges[0]}", *middle, f"over {edges[-1]}"]
        for third, title in enumerate(titles):
            yield name, title, cuts.searchsorted(values) == third
