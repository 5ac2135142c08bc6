"""From a validated cohort to its report: the order of the steps."""

from ..estimators.inference.subgroups import subgroup_validation
from ..estimators.methods.steps import STEPS
from ..schemas import Plan
from ..tasks.runtime.run import Run, Work
from ..tasks.steps import fitting
from ..tasks.steps.patients import Patients
from ..tasks.steps.report import report
from ..tasks.storage.store import Files


def analyse_cohort(run: Run, plan: Plan, input_sha256: str, cohort: Files) -> Files:
    patients, stages = Patients.of(cohort, plan), list[Files]()
    for stage in reversed(range(len(patients.specification.stages))):
        stages.insert(0, _fit_stage(run, patients, plan, stage, stages[0] if stages else {}))
    if plan.missing.covariates == "impute":
        pooled = run.step("pool", fitting.pool, patients, plan.method, plan.seed, stages, plan.inference.sandwich)
        stages = [stage | {"sandwich": pooled[str(k)]} for k, stage in enumerate(stages)]
    return run.step("report", report, plan, input_sha256, cohort, stages, _assess(run, cohort, plan, stages))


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
    inference, patients, steps = plan.inference, Patients.of(cohort, plan), []
    settings, scoring = (patients, plan.method, plan.seed), (inference.folds, inference.learner)
    cells = run.store.json(stages[0]["cells"])
    if plan.method.splits(inference):
        steps.append(Work("split", fitting.split, (*settings, inference.sandwich), 2))
    if (count := inference.replicates_for(cells)) and plan.method.learns:
        adapt_to = [stage["sandwich"] for stage in stages[1:] if inference.adaptive]
        size = max(min(20_000_000 // cells, 25), 1)  # enough to outweigh a task's own cost
        steps.append(Work("bootstrap", fitting.replicates, (*settings, adapt_to), count, size))
    if inference.folds:
        steps.append(Work("value", fitting.folds, (*settings, *scoring), inference.folds))
    if how := subgroup_validation(plan.method, inference, len(stages)):
        steps.append(Work("subgroups", fitting.enhancement, (*settings, stages[0], how, inference.repeats_for(cells))))
    for other in plan.compare:
        theirs = Patients.of(cohort, plan, other), other, plan.seed
        steps.append(Work(f"compare {other.label}", fitting.comparison, (*theirs, *scoring)))
    return run.side_by_side(steps, cells)
