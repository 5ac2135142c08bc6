"""The main job: a plan and a registry file in, a run folder out."""

import time
from pathlib import Path

from ..estimators.enhancement import subgroup_validation
from ..estimators.steps import STEPS
from ..estimators.threads import one_thread
from ..schemas import Plan, Summary, load_plan
from ..tasks import fitting
from ..tasks.caching import Run, call
from ..tasks.data import Patients, ingest, validate
from ..tasks.publishing import publish
from ..tasks.reading import Wanted
from ..tasks.reporting import report
from ..tasks.serving_flow import SelfServingFlow
from ..tasks.source import Source
from ..tasks.store import Files

_REPLICATES_PER_TASK = 50


def _analyze(plan: Plan | Path, data: Path | None = None, out: Path | None = None) -> Summary:
    """Estimate a treatment rule and write its report.

    Args:
        plan: The plan, or the path of its file.
        data: A data file to use in place of the plan's.
        out: The folder for runs and their cache. Default: `runs`, beside the plan file.
    """
    out = Path(out or (Path() if isinstance(plan, Plan) else Path(plan).parent) / "runs")
    plan = load_plan(plan, data)
    source, specification, method, seed = Source.of(plan), plan.specification, plan.method, plan.seed
    run = Run(out.expanduser().absolute())

    with one_thread():
        extract = run.step("ingest", ingest, source, Wanted.by(specification))
        cohort = run.step("validate", validate, extract, specification, plan.missing)
        patients = Patients.of(cohort, plan)
        stages: list[Files] = []
        for stage in reversed(range(len(specification.stages))):
            stages.insert(0, _fit_stage(run, patients, plan, stage, stages[0] if stages else {}))

        whole: Files = {}
        if plan.inference.bootstrap:
            whole |= _bootstrap(run, patients, plan, stages)
        if plan.inference.folds:
            whole |= run.step("value", fitting.value, patients, method, seed, plan.inference.folds)
        if how := subgroup_validation(method, plan.inference, len(stages)):
            settings = patients, method, seed, stages[0], how, plan.inference.repeats
            whole |= run.step("subgroups", fitting.enhancement, *settings)
        shown = plan.with_source(source.path.name)
        files = run.step("report", report, shown, source.sha256, cohort, stages, whole)
    return call(publish, run, plan, source, files).result()


def _fit_stage(run: Run, patients: Patients, plan: Plan, stage: int, later: Files) -> Files:
    prefix = f"stage {stage + 1} " if len(patients.specification.stages) > 1 else ""
    overlap = run.step(f"{prefix}overlap", fitting.overlap, patients, stage, plan.seed)
    done: Files = {}
    for step in STEPS:
        settings = patients, stage, plan.method.as_of(step), plan.seed
        done = done | run.step(prefix + step, fitting.fit_step, step, *settings, done, later.get("refit"))
    settings, kind = (patients, stage, plan.method, plan.seed), plan.inference.sandwich
    return overlap | done | run.step(f"{prefix}sandwich", fitting.sandwich, *settings, done, later, kind)


def _bootstrap(run: Run, patients: Patients, plan: Plan, stages: list[Files]) -> Files:
    """In chunks, so that asking for more replicates reuses the ones already drawn."""
    began, total, chunks = time.perf_counter(), plan.inference.bootstrap, []
    adapt_to = [stage["sandwich"] for stage in stages[1:] if plan.inference.adaptive]
    for start in range(0, total, _REPLICATES_PER_TASK):
        stop = min(start + _REPLICATES_PER_TASK, total)
        name = f"bootstrap {start + 1}-{stop}"
        chunks.append(run.part(name, fitting.replicates, patients, plan.method, plan.seed, start, stop, adapt_to))
    files, cached = run.part("bootstrap", fitting.bootstrap, [files for files, _ in chunks])
    run.finish("bootstrap", cached and all(hit for _, hit in chunks), began)
    return files


analyze = SelfServingFlow(_analyze, name="blipflow", persist_result=False)
