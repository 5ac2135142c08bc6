"""What a reader of a validation must know beside its verdict: who was left out, and where the rule was stretched."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ....estimators.columns import labels
from ....estimators.core.errors import Rows, quoted
from ....estimators.results.external.results import ExternalResults
from ....schemas.plan import Plan
from ...runs.folder import RunFolder
from .reading import NewData
from .selecting import OTHER_IDS, SAME_ID, SAME_VALUES, UNSCORED, Selection

_NOTABLE_SHARE = 0.05  # of the rows
_NOTABLE_RATIO = 2  # pounds for kilograms just pass it


def cautions_about(selection: Selection, results: ExternalResults, run: RunFolder) -> Iterator[str]:
    """A sentence or two for each. Small counts are suppressed."""
    sampling = results.cohort.sampling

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
        how_many = "nearly all" if results.disclosure.small(results.cohort.n_records - count) else rows(count)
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
