"""A simulation study, in cached chunks."""

import warnings
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd
from prefect.runtime import flow_run
from pydantic import PositiveInt

from ..estimators import BlipflowWarning
from ..estimators.core.steps import Job
from ..estimators.simulations import study_cells
from ..estimators.simulations.study import summarise
from ..tasks.runs.journal import run_title
from ..tasks.runtime.caching import cached_task
from ..tasks.runtime.run import Run, SelfServingFlow
from ..tasks.steps.simulate import simulate

_REPLICATES_PER_TASK = 50
_SIMULATE = cached_task("simulate", simulate, returns=pd.DataFrame)


def _study(
    name: str,
    replicates: int | None = None,
    out: Path = Path("blipflow-studies"),
    seed: int = 1,
    cores: PositiveInt | None = None,
    dask: str | None = None,
) -> pd.DataFrame:
    """Rerun a study's designs, and return each figure with its Monte Carlo error beside the published one.

    Args:
        name: The study.
        replicates: Simulated data sets for each design and method. Default: the study's own.
        out: The folder for the cache and the table.
        seed: Seeds every data set.
        cores: How many cores to use. Default: all.
        dask: Run on Dask: `local`, or a scheduler's address.
    """
    cells = study_cells(name)
    rows = []
    with Run([_SIMULATE], Path(out).absolute(), cores, dask) as run, warnings.catch_warnings():
        # Threads share their filters, so one that finishes must not be able to switch these back on for the others.
        warnings.simplefilter("ignore", BlipflowWarning)
        for index, cell in enumerate(cells):
            job = Job.repeated(replicates or cell.replicates, _REPLICATES_PER_TASK, simulate, name, index, seed)
            job.label = f"{cell.design}: {cell.method}"
            run.side_by_side([job], cells=0)
            rows.append(summarise(cell, pd.concat(chunk.load() for chunk in job.results)))
    table = pd.concat(rows, ignore_index=True)
    table.to_parquet(run.out / f"{name}.parquet")
    return table


def _title() -> str:
    return run_title(flow_run.get_parameters()["name"], datetime.now(UTC))


study = SelfServingFlow(_study, name="blipflow-study", flow_run_name=_title, persist_result=False)
