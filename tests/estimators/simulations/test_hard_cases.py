"""Each hard case has its right figure, to within three Monte Carlo errors of a short run."""

import numpy as np
import pytest

from blipflow.estimators.simulations import study_cells
from blipflow.estimators.simulations.study import run_cell

pytestmark = pytest.mark.slow
CELLS = {cell.design: cell for name in ("confounding", "selection", "follow_up") for cell in study_cells(name)}


def figures(design, replicates):
    table = run_cell(CELLS[design], range(replicates))
    assert not table.failed.any()
    return table


@pytest.mark.parametrize(("design", "replicates"), [("threshold", 6), ("mild threshold", 2)])
def test_a_useless_drug_is_not_worth_tailoring(design, replicates):
    assert figures(design, replicates)["tailoring helps %"].sum() == 0


@pytest.mark.parametrize(("design", "target"), [("category", 70), ("one modifier", 70), ("five correlated", 65)])
def test_the_gain_is_kept(design, target):
    kept = figures(design, 40)["gain kept %"]
    assert kept.mean() > target - 3 * kept.sem() > 45


@pytest.mark.parametrize("design", ["dropout between stages", "remitters and dropouts", "fatal admissions"])
def test_follow_up_leaves_no_bias(design):
    table = figures(design, 8)
    assert abs(np.mean(table.estimate - table.truth)) < 3 * table.estimate.sem() < 0.1


def test_carry_over_is_warned_of_only_where_there_is_some():
    assert figures("carry-over", 10)["warned %"].mean() == 100
    assert figures("no carry-over", 30)["warned %"].mean() < 10
