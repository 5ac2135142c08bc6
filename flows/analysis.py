"""The main job: a plan and a registry file in, a run folder out."""

from pathlib import Path

from pydantic import PositiveInt

from ..estimators.pipeline.preparation import needs_preparing
from ..schemas import Plan, Summary, load_plan
from ..tasks.runtime.caching import call
from ..tasks.runtime.run import Run
from ..tasks.runtime.serving_flow import SelfServingFlow
from ..tasks.steps.announce import announce, announcing_refusals
from ..tasks.steps.ingest import prepare, validate
from ..tasks.steps.ingesting import ingest_source
from ..tasks.steps.publish import publish
from .steps import analyse_cohort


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
    out = Path(out or (Path() if isinstance(plan, Plan) else Path(plan).parent) / "runs").expanduser().absolute()
    plan = load_plan(plan, data)
    with Run(out, cores, dask, plan.disclosure) as run, announcing_refusals(plan.name, out):
        source, extract = ingest_source(run, plan)
        cohort = run.step("validate", validate, extract, plan.specification, plan.expectations)
        plan.require_labelled_columns(run.store.json(extract["header"]))
        if needs_preparing(plan.specification):
            cohort = run.step("prepare", prepare, cohort, plan.specification, plan.seed)
        shown = plan if plan.data.connection else plan.with_source(source.path.name)
        summary = call(publish, run, plan, source, analyse_cohort(run, shown, source.sha256, cohort)).result()
    call(announce, summary).result()
    return summary


analyze = SelfServingFlow(_analyze, name="blipflow", persist_result=False)
