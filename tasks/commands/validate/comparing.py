"""A validation's patients beside the run's own: the tables that compare them, and the cautions that follow."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ....estimators.columns import labels
from ....estimators.columns.labels import text
from ....estimators.core.errors import Rows, quoted
from ....estimators.nuisance.propensity import LEAST_PROPENSITY
from ....estimators.results.external import ExternalResults
from ....estimators.results.populations import Population, compare_populations, shares_of
from ....schemas.plan import Plan
from ...runs.folder import RunFolder
from .inputs import NewData
from .selecting import OTHER_IDS, SAME_ID, SAME_VALUES, UNSCORED, ValidationPatients

_SHARES = {"stage": "int64", "measure": "str", "arm": "str", "run_share": "float64", "share": "float64"}


def populations_table(run: RunFolder, fitted: Population, new: Population, results: ExternalResults) -> pd.DataFrame:
    """Each of the run's covariates that these data have too."""
    columns = [name for name in run.plan.specification.covariates(fitted.frame.columns) if name in new.frame]
    categories = {name for period in results.history.periods for name in period.sources.encoding.levels}
    return compare_populations(fitted, new, columns, categories, results.disclosure)


def shares_table(run: RunFolder, fitted: Population, results: ExternalResults) -> pd.DataFrame:
    """By stage, the share of each population's rows that had each arm, were advised it, or give cause for doubt."""
    advice, propensities = run.table("patients/recommendations"), run.table("patients/nuisance")
    lines = []
    for index, stage in enumerate(run.rule.stages):
        arms = [text(arm) for arm in stage.arms]
        in_run = _of_the_run(advice[advice["stage"] == index + 1], propensities[propensities["stage"] == index + 1])
        for measure, values in _of_the_new(results, index, np.array(arms)).items():
            before = _shares(in_run.get(measure), arms, fitted.n_copies, results)
            now = _shares(values, arms, results.history.sampling.n_imputations, results)
            line = {"stage": index + 1, "measure": measure}
            lines += [line | {"arm": arm or None, "run_share": before.get(arm), "share": now[arm]} for arm in now]
    return pd.DataFrame(lines, columns=list(_SHARES)).astype(_SHARES)


def _of_the_run(advice: pd.DataFrame, propensities: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each row's arm, or flag, by measure. An earlier release did not look for unsupported regions."""
    measures = {name: advice[name].to_numpy() for name in ("received", "recommended", "unsupported") if name in advice}
    least = propensities.filter(regex=r"^propensity\[").min(axis=1).to_numpy()
    return measures | {"outside_range": np.zeros(len(advice), bool), "poor_overlap": least < LEAST_PROPENSITY}


def _of_the_new(results: ExternalResults, index: int, arms: np.ndarray) -> dict[str, np.ndarray]:
    rows = results.history.periods[index].patient
    return {
        "received": arms[results.history.periods[index].arm],
        "recommended": arms[results.recommended(index)],
        "outside_range": results.advice.outside[index, rows],
        "unsupported": results.advice.unsupported[index, rows],
        "poor_overlap": results.overlaps[index].propensity.min(axis=0) < LEAST_PROPENSITY,
    }


def _shares(values: np.ndarray | None, arms: list[str], n_copies: int, results: ExternalResults) -> dict[str, float]:
    """By arm or, for a flag, under the empty name."""
    if values is None:
        return {}
    counts = {"": values.sum()} if values.dtype == bool else {arm: np.sum(values == arm) for arm in arms}
    by_name = {name: float(count / n_copies) for name, count in counts.items()}
    return shares_of(by_name, len(values) / n_copies, results.disclosure)


_NOTABLE_SHARE = 0.05  # of the rows
_NOTABLE_RATIO = 2  # pounds for kilograms just pass it


def cautions_about(selection: ValidationPatients, results: ExternalResults, run: RunFolder) -> Iterator[str]:
    """A sentence or two for each. Small counts are suppressed."""
    sampling = results.history.sampling

    def rows(count: int) -> str:
        return str(results.disclosure.suppressed(Rows(count)))

    if selection.n_unchecked:
        yield (
            "Some patients may be the run's own, which would flatter the rule. Their values are too plain to tell "
            "patients apart and the two files share no id, so that is ruled out only if both use the same ids."
        )
    if count := selection.left_out(SAME_ID):
        yield f"Left out, as the rule was fitted on patients with those ids: {rows(count)}. {OTHER_IDS}"
    if count := selection.left_out(SAME_VALUES):
        yield (
            f"Left out, as the rule was fitted on patients with just those values: {rows(count)}. "
            "A few may be alike by chance."
        )
    if count := selection.left_out(UNSCORED):
        yield f"Left out, as the rule cannot score their {quoted(selection.columns_at_fault)}: {rows(count)}."

    outside = results.advice.outside.any(axis=0)
    if outside.mean() > _NOTABLE_SHARE:
        count = sampling.counted(int(outside.sum())).count
        how_many = "nearly all" if results.disclosure.small(results.history.n_records - count) else rows(count)
        yield f"Beyond the range that the rule was fitted on: {how_many}. Check that the units are the same."
    by_stage = enumerate(results.scores.choices)
    if count := sum(int((valued != results.recommended(index)).sum()) for index, valued in by_stage):
        yield (
            "Advised an arm that such patients almost never received in these data, and so valued on another: "
            f"{rows(sampling.counted(count).count)}. That part of the rule is not validated."
        )
    if np.isnan(results.advice.benefit[~results.advice.unsupported[0]]).any():
        yield "Calibration leaves out the patients whose confounders the rule's model of outcomes cannot read."
    capacity, taken = run.plan.method.capacity, results.method.options.capacity
    if capacity and taken and round(taken, 2) > capacity:
        yield (
            f"The rule takes {taken:.0%} of these patients off the reference arm, which is over its capacity of "
            f"{capacity:.0%}. It is compared with giving as many places at random."
        )
    used = float(np.average(results.advice.arms[0] > 0, weights=sampling.weights))
    if capacity and used < capacity - _NOTABLE_SHARE:
        yield (
            f"The rule takes only {used:.0%} of these patients off the reference arm, and its capacity is "
            f"{capacity:.0%}. It is compared with filling every place at random, and can lose for that reason alone."
        )


def cautions_about_meaning(new: NewData, plan: Plan, fitted: pd.DataFrame, of_run: Plan) -> Iterator[str]:
    """A sentence for each sign that a column may not mean here what it did in the run, whose rows are `fitted`."""
    if new.unmatched:
        yield (
            f"The run kept no labels for {quoted(new.unmatched)} to set beside this file's. Check that any code that "
            "the plan names means the same here."
        )
    here, there = plan.outcome, of_run.outcome
    if here.column != there.column:
        yield f"The outcome is this plan's '{here.column}', which is shown under the run's name, '{there.column}'."
    if bool(here.competing_values) != bool(there.competing_values):
        yield "Only one of the two plans has competing events, so their risks may not be comparable."
    columns = new.dataset.frame[here.column], fitted[there.column]
    if all(map(labels.is_numeric, columns)):
        smaller, larger = sorted(np.sqrt(np.nanmean(labels.as_floats(column) ** 2)) for column in columns)
        if larger > _NOTABLE_RATIO * smaller:
            yield (
                f"The values of '{here.column}' differ in size from the run's by a factor of over {_NOTABLE_RATIO}. "
                "Check that its units and its coding are the same."
            )
