"""Values of policies and effects in subgroups, all as means of held-out scores."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..arrays import Flags, Floats, Ints
from ..cohort import Cohort, StageData
from ..labels import text
from ..results import Results, StageResults
from ..sandwich import FEWEST_CLUSTERS, covariance, critical_value
from .columns import table

SMALLEST_SUBGROUP = 20


def value_table(results: Results) -> pd.DataFrame:
    """Mean outcomes, then gains. A positive gain favours the rule, whichever direction is better."""
    held, cohort, level = results.held_out, results.cohort, results.inference.level
    if held is None:
        return table("value", [])
    # The folds' rules share training data, so their errors do not average out where they disagree.
    between_folds = covariance(held.disagreement[:, None], cohort.cluster).item() / (4 * len(cohort) ** 2)
    others = {"observed": held.observed}
    for arms, scores in zip(held.fixed_arms, held.fixed, strict=True):
        names = (text(stage.arms[arm]) for stage, arm in zip(cohort.stages, arms, strict=True))
        others[f"always {' then '.join(names)}"] = scores
    rows = [{"policy": "rule", "kind": "value"} | _mean(held.rule, cohort.cluster, level, between_folds)]
    for policy, scores in others.items():
        rows.append({"policy": policy, "kind": "value"} | _mean(scores, cohort.cluster, level))
    for policy, scores in others.items():
        gain = _mean(cohort.direction * (held.rule - scores), cohort.cluster, level, between_folds)
        rows.append({"policy": f"gain over {policy}", "kind": "gain"} | gain)
    return table("value", rows)


def subgroup_table(results: Results) -> pd.DataFrame:
    """Each arm's mean outcome minus the reference's, by held-out recommendation and by leading modifier."""
    held, rows = results.held_out, []
    for index, stage_results in enumerate(results.stages if held else ()):
        assert held is not None
        decision, scores = results.decision(index), held.arm_scores[index]
        stage = decision.stage
        used = _leading_modifiers(stage_results)
        for by, group, members in _subgroups(stage, held.choices[index], used):
            for arm in range(1, decision.arms):
                if effect := _subgroup_mean(scores[arm] - scores[0], members, decision.cohort, results.inference.level):
                    rows.append({"stage": index + 1, "by": by, "group": group, "arm": text(stage.arms[arm])} | effect)
    return table("subgroups", rows)


def calibration_table(results: Results) -> pd.DataFrame:
    """By fifth of held-out predicted benefit: the benefit that was really seen, on the outcome's scale."""
    held, cohort, parts = results.held_out, results.cohort, []
    if held is None:
        return table("calibration", [])
    rows, scores = np.arange(len(cohort)), held.arm_scores[0]
    seen = cohort.direction * (scores[held.rival, rows] - scores[0])
    cuts = np.unique(np.quantile(held.benefit, [0.2, 0.4, 0.6, 0.8]))
    # Where the folds' rules are constant, their differences are noise and not a ranking.
    for group in range(len(cuts) + 1) if len(np.unique(held.benefit)) > results.inference.folds else ():
        members = cuts.searchsorted(held.benefit) == group
        if (mean := _subgroup_mean(seen, members, cohort, results.inference.level)) is not None:
            parts.append({"group": len(parts) + 1, "predicted": held.benefit[members].mean()} | mean)
    return table("calibration", parts)


def _subgroup_mean(scores: Floats, members: Flags, cohort: Cohort, level: float) -> dict[str, float] | None:
    clusters = None if cohort.cluster is None else cohort.cluster[members]
    if members.sum() < SMALLEST_SUBGROUP or (clusters is not None and len(np.unique(clusters)) < FEWEST_CLUSTERS):
        return None
    return {"rows": int(members.sum())} | _mean(scores[members], clusters, level)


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


def _mean(scores: Floats, cluster: Ints | None, level: float, extra_variance: float = 0) -> dict[str, float]:
    estimate = float(scores.mean())
    variance = covariance((scores - estimate)[:, None] / len(scores), cluster).item()
    se = float(np.sqrt(variance + extra_variance))
    reach = critical_value(level, cluster) * se
    return {"estimate": estimate, "low": estimate - reach, "high": estimate + reach, "se": se}
