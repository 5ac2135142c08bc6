"""The simulation studies."""

import pytest

from blipflow.estimators import DataError
from blipflow.estimators.simulations import STUDIES, study_cells
from blipflow.estimators.simulations.study import Cell, as_markdown, run_cell, summarise


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in STUDIES if name != "looks"])
def test_every_study_gives_a_figure_for_each_published_one(name):
    cell = study_cells(name)[0]
    table = summarise(cell, run_cell(cell, range(1)))
    assert set(table.dropna(subset="ours").figure) >= set(cell.published)
    assert len(table) > 0
    assert cell.design in as_markdown(table)


def test_a_summary_has_each_figures_mean_and_its_error_and_counts_failures():
    draws = iter([1.0, None, 3.0])

    def simulate(_):
        if (draw := next(draws)) is None:
            raise DataError("Too few.")
        return {"bias": draw}

    cell = Cell("a design", "a method", simulate, {"bias": 1.5})
    table = as_markdown(summarise(cell, run_cell(cell, range(3))))
    assert table.endswith("| a design | a method | 2.000 (1.000) / 1.5 | 2, and 1 failed |")


@pytest.mark.slow
@pytest.mark.system  # one replicate is 36 whole fits
def test_the_study_of_looks_finds_a_real_gain():
    (figures,) = run_cell(study_cells("looks")[1], range(1)).to_dict("records")
    assert figures["gain above 0, always-valid %"] == figures["gain above 0, usual %"] == 100
