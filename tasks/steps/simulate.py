"""The step of a simulation study."""

import pandas as pd

from ...estimators.simulations import study_cells
from ...estimators.simulations.study import run_cell


def simulate(numbers: range, study: str, cell: int, seed: int) -> pd.DataFrame:
    """Some replicates of one cell of a study: one row of figures each."""
    return run_cell(study_cells(study)[cell], numbers, seed)
