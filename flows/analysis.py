"""The main job: a plan and a registry file in, a run folder out."""

from pathlib import Path

from ..estimators.enhancement import subgroup_validation
from ..estimators.preparation import needs_preparing
from ..estimators.steps import STEPS
from ..estimators.threads import one_thread
from ..schemas import Plan, Summary, load_plan
from ..tasks import fitting
from ..tasks.announcing import announce, announcing_refusals
from ..tasks.caching import Run, call
from ..tasks.data import Patients, ingest, prepare, validate
from ..tasks.publishing import publish
from ..tasks.reading import Wanted
from ..tasks.reporting import report
from ..tasks.serving_flow import SelfServingFlow
from ..tasks.source import open_source
from ..tasks.store import Files

_REPLICATES_PER_TASK = 50


def _analyze(plan: Plan | Path, data: Path | str | None = None, out: Path | None = None) -> Summary:
    """Estimate a treatment rule and write its report.

    Args:
        plan: The plan, or the path of its file.
        data: A data file to use in place of the plan's.
        out: The folder for runs and their cache. Default: `runs`, beside the plan file.
    """
    out = Path(out or (Path() if isinstance(plan, Plan) else Path(plan).parent) / "runs").expanduser().absolute()
    plan = load_plan(plan, data)
    specification = plan.specification
    with announcing_refusals(plan.name, out), open_source(plan.data) as source:
        run = Run(out)
        extract = run.step("ingest", ingest, source, Wanted.by(plan))
        cohort = run.step("validate", validate, extract, specification, plan.expectations)

    with one_thread():
        if needs_preparing(specification):
            cohort = run.step("prepare", prepare, cohort, specification, plan.seed)
        patients = Patients.of(cohort, plan)
        stages: list[Files] = []
        for stage in reversed(range(len(specification.stages))):
            stages.insert(0, _fit_stage(run, patients, plan, stage, stages[0] if stages else {}))
        if plan.missing.covariates == "impute":
            pooled = run.step("pool", fitting.pool, patients, plan.method, plan.seed, stages, plan.inference.sandwich)
            stages = [stage | {"sandwich": pooled[str(k)]} for k, stage in enumerate(stages)]
        assessments = _assess(run, cohort, plan, stages)
        shown = plan if plan.data.connection else plan.with_source(source.path.name)
        files = run.step("report", report, shown, source.sha256, cohort, stages, assessments)
    summary = call(publish, run, plan, source, files).result()
    call(announce, summary).result()
    return summary


def _fit_stage(run: Run, patients: Patients, plan: Plan, stage: int, later: Files) -> Files:
    prefix = f"stage {stage + 1} " if len(patients.specification.stages) > 1 else ""
    overlap = run.step(f"{prefix}overlap", fitting.overlap, patients, stage, plan.seed)
    done: Files = {}
    for step in STEPS:
        settings = patients, stage, plan.method.as_of(step), plan.seed
        done = done | run.step(prefix + step, fitting.fit_step, step, *settings, done, later.get("refit"))
    settings, kind = (patients, stage, plan.method, plan.seed), plan.inference.sandwich
    return overlap | done | run.step(f"{prefix}sandwich", fitting.sandwich, *settings, done, later, kind)


def _assess(run: Run, cohort: Files, plan: Plan, stages: list[Files]) -> list[Files]:
    """The steps that repeat the whole fit."""
    inference, patients, results = plan.inference, Patients.of(cohort, plan), []
    settings, scoring = (patients, plan.method, plan.seed), (inference.folds, inference.learner)
    if plan.method.splits(inference):
        results.append(run.step("split", fitting.split, *settings, inference.sandwich))
    if inference.bootstrap and plan.method.learns:
        adapt_to = [stage["sandwich"] for stage in stages[1:] if inference.adaptive]
        results += run.chunks(
            "bootstrap", fitting.replicates, inference.bootstrap, _REPLICATES_PER_TASK, *settings, adapt_to
        )
    if inference.folds:
        results.append(run.step("value", fitting.value, *settings, *scoring))
    if how := subgroup_validation(plan.method, inference, len(stages)):
        results.append(run.step("subgroups", fitting.enhancement, *settings, stages[0], how, inference.repeats))
    for other in plan.compare:
        theirs = Patients.of(cohort, plan, other), other, plan.seed
        results.append(run.step(f"compare {other.label}", fitting.comparison, *theirs, *scoring))
    return results


analyze = SelfServingFlow(_analyze, name="blipflow", persist_result=False)
