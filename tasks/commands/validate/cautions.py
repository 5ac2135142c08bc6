"""What a reader of a validation must know beside its verdict: who was left out, and where the rule was stretched."""

from collections.abc import Iterator

import numpy as np

from ....estimators.core.counts import Rows
from ....estimators.core.errors import quoted
from ....estimators.results.external.results import ExternalResults
from ...run_folders.folder import RunFolder
from .selecting import OTHER_IDS, SAME_ID, SAME_VALUES, UNSCORED, Selection

_NOTABLE_SHARE = 0.05  # of the rows


def cautions_about(selection: Selection, results: ExternalResults, run: RunFolder) -> Iterator[str]:
    """A sentence or two for each. Small counts are suppressed."""
    sampling = results.cohort.sampling

    def rows(count: int) -> str:
        return str(results.disclosure.suppressed(Rows(count)))

    if selection.n_unchecked:
        yield (
            "Some patients may be the run's own, which would flatter the rule: with no ids to compare, and values too "
            "plain to tell patients apart, that could not be checked."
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
    if np.isnan(results.advice.benefit).any():
        yield "Calibration leaves out the patients whose confounders the rule's model of outcomes cannot read."
    capacity, taken = run.plan.method.capacity, results.method.options.capacity
    if capacity and taken and round(taken, 2) > capacity:
        yield (
            f"The rule takes {taken:.0%} of these patients off the reference arm, which is over its capacity of "
            f"{capacity:.0%}. It is compared with giving as many places at random."
        )
