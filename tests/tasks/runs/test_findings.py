"""When an extract counts as having stopped growing."""

from datetime import timedelta

import pytest
from helpers import FORMAT_1_RUNS

from blipflow.tasks.runs.folder import RunFolder
from blipflow.tasks.runs.notices import notices_of

STORED = RunFolder.latest(FORMAT_1_RUNS)


def nightly(sizes, stalled_after):
    """For each night on which a new notice is due, the night."""
    plan = STORED.plan.model_copy(update={"data": STORED.plan.data.model_copy(update={"stalled_after": stalled_after})})
    runs, due = [], {}
    for night, n_rows in enumerate(sizes):
        time = STORED.manifest.started + timedelta(days=night)
        manifest = STORED.manifest.model_copy(update={"run_id": str(night), "started": time, "finished": time})
        summary = STORED.summary.model_copy(update={"n_rows": n_rows, "rule_changed": False})
        run = RunFolder.draft(STORED.path, manifest, summary)
        vars(run)["plan"] = plan
        for notice in notices_of(run, runs):
            due.setdefault(notice.key, night)
        runs.append(run)
    return list(due.values())


@pytest.mark.parametrize(
    ("sizes", "stalled_after", "nights"),
    [
        ([1, 2, 3], 0, []),
        ([1, 2, 2, 2, 2], 0, [2]),
        ([1, 1, 2, 2], 0, [1, 3]),
        ([5, 4, 3], 0, [1]),
        ([1, 1, 1, 2, 2, 2, 3], 2.5, []),
        ([1, 1, 1, 2, 2, 2, 2, 2], 2.5, [6]),
    ],
)
def test_one_notice_for_each_stall(sizes, stalled_after, nights):
    assert nightly(sizes, stalled_after) == nights
