"""Each hard case has its right figure in a few data sets. The studies give the rates over many."""

import pytest

from blipflow.estimators.simulations import study_cells
from blipflow.estimators.simulations.study import run_cell

CELLS = {cell.design: cell for name in ("confounding", "selection", "follow_up") for cell in study_cells(name)}


def figures(design, replicates):
    table = run_cell(CELLS[design], range(replicates))
    assert not table.failed.any()
    return table


def test_a_useless_drug_is_not_worth_tailoring():
    table = figures("threshold", 2)
    assert table["tailoring helps %"].sum() == table["average effect significant %"].sum() == 0


@pytest.mark.parametrize("design", ["category", "one modifier", "five correlated"])
def test_most_of_the_gain_is_kept(design):
    assert figures(design, 7)["gain kept %"].median() > 65


@pytest.mark.parametrize(
    ("design", "sd"), [("dropout between stages", 0.08), ("remitters and dropouts", 0.05), ("fatal admissions", 0.03)]
)
def test_follow_up_leaves_no_bias(design, sd):
    """`sd` is that of one estimate, from the whole study."""
    table = figures(design, 4)
    assert abs((table.estimate - table.truth).mean()) < 3 * sd / 2


def test_carry_over_is_warned_of_only_where_there_is_some():
    assert figures("carry-over", 3)["warned %"].min() == 100
    assert figures("no carry-over", 3)["warned %"].max() == 0
