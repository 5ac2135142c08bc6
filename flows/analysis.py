"""The main job: a plan and a registry file in, a run folder out."""

from pathlib import Path

from pydantic import PositiveInt

from ..estimators.pipeline.order import analyse
from ..schemas import Plan, Summary, load_plan
from ..tasks.runtime.run import Run, result_of
from ..tasks.runtime.serving_flow import SelfServingFlow
from ..tasks.steps.announce import announce, announcing_refusals
from ..tasks.steps.fetch import ingest_source
from ..tasks.steps.ingest import validate_and_prepare
from ..tasks.steps.publish import publish
from ..tasks.steps.report import write_report
from .pipeline import PIPELINE


def _analyze(
    plan: Plan | Path,
    data: Path | str | None = None,
    out: Path | None = None,
    cores: PositiveInt | None = None,
    dask: str | None = None,
) -> Summary:
    """Estimate a treatment rule and write its report.

    Args:
        plan: The plan, or the path of its file.
        data: A data file to use in place of the plan's.
        out: The folder for runs and their cache. Default: `runs`, beside the plan file.
        cores: How many cores the bootstrap and the folds may use. Default: all.
        dask: Run those on Dask: `local`, or a scheduler's address.
    """
    beside_plan = Path() if isinstance(plan, Plan) else Path(plan).parent
    out = Path(out or beside_plan / "runs").expanduser().absolute()
    plan = load_plan(plan, data)
    with Run(PIPELINE, out, cores, dask, plan.disclosure) as run, announcing_refusals(plan.name, out):
        source, ingested = ingest_source(run, plan)
        dataset = validate_and_prepare(run, ingested, plan)
        analysis = analyse(run, dataset, plan.settings)  # nuisances, initial, λ path, selection, refit, inference
        shown = plan.model_copy(update={"data": source.without_folders(plan.data)})
        report = run(write_report, shown, source.input.sha256, analysis)
        summary = result_of(publish(run, plan, source.input, report, return_state=True))
    result_of(announce(summary, return_state=True))
    return summary


analyze = SelfServingFlow(_analyze, name="blipflow", persist_result=False)
