import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import PLAN, read_table, registry, results_of, simulate, write_study
from hypothesis import given
from hypothesis import strategies as st

from blipflow.estimators import PDWOLS, DataError, Fit
from blipflow.estimators.core.errors import FewerThan, Rows, joined
from blipflow.estimators.core.notes import Note
from blipflow.estimators.core.warning_text import WARNINGS
from blipflow.estimators.data.dataset import CohortFlow, Exclusion
from blipflow.estimators.spec.disclosure import Disclosure
from blipflow.flows import analyze
from blipflow.flows.audit import recompute
from blipflow.schemas import load_plan
from blipflow.tasks.commands.check import check_plan

TEN = Disclosure(threshold=10)


@pytest.mark.parametrize(
    ("rows", "plain", "shown"),
    [
        (Rows(3, row_numbers=(4, 8, 15)), "3 rows (4, 8, 15)", "fewer than 10 rows"),
        (Rows(1, share=0.002), "1 row (0.2%)", "fewer than 10 rows"),
        (Rows(9, noun="patient"), "9 patients", "fewer than 10 patients"),
        (Rows(1003), "1,003 rows", "1,003 rows"),
        (Rows(10, row_numbers=(1, 2)), "10 rows (1, 2, ...)", "10 rows (1, 2, ...)"),
        (Rows(0), "0 rows", "0 rows"),
    ],
)
def test_small_counts_in_messages(rows, plain, shown):
    parts = DataError("Categories of 5 rows, in ", rows).parts
    assert joined(TEN.suppressed(parts)) == f"Categories of 5 rows, in {shown}"
    assert joined(Disclosure().suppressed(parts)) == f"Categories of 5 rows, in {plain}"


def test_a_suppressed_note_holds_no_small_count_however_it_is_worded(monkeypatch):
    monkeypatch.setitem(WARNINGS, "trimmed", "Trimmed (n = {rows}).")
    note = TEN.suppressed(Note("trimmed", rows=Rows(3, share=0.01), bound=0.1, stage=2))
    assert note.facts == {"rows": FewerThan(10), "bound": 0.1}
    assert note.message == "Stage 2: Trimmed (n = fewer than 10 rows)."


def test_counts_inside_lists_and_quoted_errors_are_suppressed():
    dropped = Note("missing_dropped", exclusions={"missing 'a'": Rows(40), "missing '3 rows'": Rows(2)})
    assert "40 rows missing 'a'; fewer than 10 rows missing '3 rows'" in TEN.suppressed(dropped).message
    failed = Note("split_unavailable", error=DataError("No events among the ", Rows(7), ".").parts)
    assert TEN.suppressed(failed).message.endswith("No events among the fewer than 10 rows.")


@given(st.lists(st.integers(0, 30), min_size=2, max_size=5))
def test_no_small_number_is_shown_or_follows_from_the_total(counts):
    shown = np.array(counts)[~TEN.hidden(pd.Series(counts), sum(counts))]
    assert not any(0 < count < 10 for count in shown)
    assert not 0 < sum(counts) - shown.sum() < 10 or sum(counts) < 10


def test_a_small_exclusion_does_not_follow_from_the_totals():
    flow = CohortFlow(500, (Exclusion("young", 50), Exclusion("abroad", 3), Exclusion("missing", 20)), (425,))
    shown = flow.table(TEN).fillna({"excluded": -1, "rows": -1})
    assert list(shown.excluded) == [0, 50, -1, 20, 0, -1]
    assert list(shown.rows) == [-1, -1, 447, 427, 427, -1]


def test_a_run_shows_no_small_count(server, tmp_path):
    from prefect import get_client
    from prefect.client.schemas.filters import ArtifactFilter

    frame = registry(503).assign(rare=lambda f: (f.index % 80 == 7).astype(int))
    frame.loc[:2, "age"] = None
    changes = {
        "missing": "drop",
        "confounders": [*PLAN["confounders"], "rare"],
        "expectations": [
            {"type": "expect_column_values_to_be_between", "column": "rare", "max_value": 0, "severity": "warning"}
        ],
    }
    plain = analyze(write_study(tmp_path, frame, **changes))
    threshold = int(read_table(plain, "allocation").rows.min()) + 1
    changes["disclosure"] = {"threshold": threshold}
    summary = analyze(write_study(tmp_path, frame, **changes))
    assert any("3 rows" in warning for warning in plain.warnings)
    pd.testing.assert_frame_equal(read_table(summary, "coefficients"), read_table(plain, "coefficients"))

    for path in summary.run_dir.glob("tables/*"):
        counts = pd.read_parquet(path).filter(["rows", "excluded", "failing_rows"]).astype(float)
        assert not ((counts > 0) & (counts < threshold)).any(axis=None), path.name
    assert read_table(summary, "allocation").rows.isna().all()
    assert read_table(summary, "profile").query("term == 'rare'")["mean"].isna().all()
    report = re.sub(r'src="[^"]*"|<code>.*?</code>|\d+T[\d.]+Z-\w+', "", summary.report.read_text())
    texts = [report, *summary.warnings, *read_table(summary, "validation").message]
    assert not [text for text in texts if re.search(r"\b([37] rows|503)\b", text)]
    assert report.count("suppressed") >= 4
    assert recompute(summary.run_dir) == []

    frame.loc[[4, 5], "visits"] = -1
    with pytest.raises(DataError, match=f"negative in fewer than {threshold} rows. A count"):
        analyze(write_study(tmp_path, frame, name="guarded", **changes))
    with get_client(sync_client=True) as client:  # the server is shared, and lists only so many at a time
        markdown = ArtifactFilter(type={"any_": ["markdown"]})
        shown = [str(artifact.data) for artifact in client.read_artifacts(artifact_filter=markdown)]
    assert any(f"negative in fewer than {threshold}" in text for text in shown), [text[:200] for text in shown]
    assert not any("negative in 2 rows" in text for text in shown)


@pytest.mark.parametrize(("column", "fault"), [("visits", "no events"), ("cost", "undefined")])
def test_an_error_counts_patients_and_not_their_imputed_copies(tmp_path, column, fault):
    frame = registry(200).assign(drug=np.repeat(["new", "usual"], [7, 193]))
    frame.loc[50:70, "age"] = np.nan
    frame.loc[:6, column] = 0
    with pytest.raises(DataError, match=f"{fault} .* 7 rows") as refusal:
        check_plan(load_plan(write_study(tmp_path, frame, missing={"covariates": "impute"})))
    assert FewerThan(10, "row") in Disclosure(threshold=10).suppressed(refusal.value.parts)


def test_a_small_recommended_group_does_not_follow_from_the_others():
    y, a, x = simulate("continuous", 400, slope=-2)
    fit = PDWOLS(better="higher").fit(y, a, x, inference={"bootstrap": 0, "split": False})
    sizes = fit.subgroups.query("by == 'recommended'").rows
    guarded = Fit(replace(results_of(fit), disclosure=Disclosure(threshold=int(sizes.min()) + 1)))
    assert guarded.subgroups.query("by == 'recommended'").rows.isna().tolist() == [True]
    assert guarded.subgroups.query("by == 'everybody'").rows.tolist() == [400]
    assert guarded.sensitivity.rows.isna().tolist() == [True]
