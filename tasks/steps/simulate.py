"""The task that runs some replicates of one cell of a study."""

from ...estimators.simulations import study_cells
from ...estimators.simulations.study import run_cell
from ..storage.store import Files, Store


def simulate(store: Store, start: int, stop: int, study: str, cell: int, seed: int) -> Files:
    return {"figures": store.put_frame(run_cell(study_cells(study)[cell], range(start, stop), seed))}
