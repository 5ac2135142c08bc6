"""Recomputing a stored run."""

from pathlib import Path

from prefect.runtime import flow_run
from pydantic import PositiveInt

from ..estimators.core.errors import DataError
from ..estimators.pipeline.describing import describe
from ..estimators.pipeline.order import analyse
from ..tasks.runs.files import temporary_folder
from ..tasks.runs.folder import RunFolder
from ..tasks.runtime.run import Run, SelfServingFlow
from ..tasks.steps.recompute import differences, stored_dataset
from ..tasks.steps.report import write_report
from .pipeline import PIPELINE


def _recompute(run_dir: Path, cores: PositiveInt | None = None, dask: str | None = None) -> list[str]:
    """Analyse a run's own plan and data again, with an empty cache, and return what came out differently.

    Args:
        run_dir: The run's folder, which is only read.
        cores: How many cores the bootstrap and the folds may use. Default: all.
        dask: Run those on Dask: `local`, or a scheduler's address.
    """
    stored = RunFolder(Path(run_dir)).verified()
    if stored.withdrawals:
        raise DataError("A patient was removed from this run, so it cannot be recomputed. Use a later run.")
    plan = stored.plan
    with temporary_folder() as out, Run(PIPELINE, out, cores, dask, plan.disclosure) as run:
        dataset = stored_dataset(run.store, stored)
        described = describe(run, analyse(run, dataset, plan.settings))
        report = run(write_report, plan, stored.manifest.input.sha256, dataset, described).load()
        return list(differences(stored, report.files, report.findings))


def _title() -> str:
    folder = Path(flow_run.get_parameters()["run_dir"])
    return f"{folder.parent.name} {folder.name}, recomputed"


recompute = SelfServingFlow(_recompute, name="blipflow-recompute", flow_run_name=_title, persist_result=False)
