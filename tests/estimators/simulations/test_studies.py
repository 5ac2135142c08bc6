"""The simulation studies."""

import pytest

from blipflow.estimators.simulations import STUDIES, study_cells
from blipflow.estimators.simulations.study import as_markdown, run_cell, summarise


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in STUDIES if name != "looks"])
def test_every_study_gives_a_figure_for_each_published_one(name):
    for cell in study_cells(name)[::5]:
        table = summarise(cell, run_cell(cell, range(2)))
        assert set(table.dropna().figure) >= set(cell.published)
        assert len(table) > 0
        assert cell.design in as_markdown(table)


@pytest.mark.slow
@pytest.mark.system  # one replicate is 36 whole fits
def test_the_study_of_looks_finds_a_real_gain():
    (figures,) = run_cell(study_cells("looks")[1], range(1)).to_dict("records")
    assert figures["gain above 0, always-valid %"] == figures["gain above 0, usual %"] == 100
