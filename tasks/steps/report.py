"""The step that makes every file of a run folder that follows from the data and the plan."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ...estimators.core.labels import text
from ...estimators.data.build import COPY
from ...estimators.inference.bootstrap import gather
from ...estimators.inference.policy_value import gather_folds
from ...estimators.inference.sample_splitting import gather_halves
from ...estimators.results.fit import Fit
from ...estimators.results.results import Results, StageResults
from ...estimators.results.tables.columns import COLUMNS
from ...schemas.plan import Plan
from ...schemas.run import Findings, Gain
from ..storage.store import Files, Store
from .fitting import load_fit
from .patients import Patients, load_cohort


def report(
    store: Store, plan: Plan, input_sha256: str, cohort: Files, stages: list[Files], assessments: list[Files]
) -> Files:
    from ..report.page import (
        Page,  # brings matplotlib, which a cached run never needs
        render_report,  # brings matplotlib, which a cached run never needs
    )

    def every(name: str) -> list[Any]:
        return [store.record(files[name]) for files in assessments if name in files]

    patients = load_cohort(store, Patients.of(cohort, plan))
    results = Results(
        plan.method,
        plan.inference,
        patients,
        tuple(
            StageResults(store.record(done["overlap"]), load_fit(store, done), store.record(done["sandwich"]))
            for done in stages
        ),
        gather(chunks) if (chunks := every("replicates")) else None,
        gather_folds(chunks, patients, plan.method.capacity) if (chunks := every("folds")) else None,
        next(iter(every("enhancement")), None),
        gather_halves(halves) if (halves := every("half")) else None,
        tuple(every("compared")),
        plan.disclosure,
    )
    fit = Fit(results, plan.specification, store.record(cohort["notes"]).notes)
    say, notes = fit._statements(plan.labels), fit.warnings
    findings = Findings(
        name=plan.name,
        method=plan.method.name,
        variant=plan.method.variant_name,
        n_rows=fit.n_rows,
        selected=fit.selected,
        rule=[say.rule_sentence(stage + 1) for stage in range(len(stages))],
        gain=fit.verdict.gain and Gain(**asdict(fit.verdict.gain)),
        verdict=fit.verdict.name,
        conclusion=[say.gain_sentence(), f"{say.verdict_sentence()}."],
        warnings=list(map(str, notes)),
    )
    flow = plan.disclosure.in_flow(store.frame(cohort["cohort"]))
    checks = plan.disclosure.in_checks(store.frame(cohort["validation"]))
    rule = fit.rule.model_copy(update={"missing_values": plan.data.missing_values or None})
    page = Page(plan, results, fit, say, notes, flow, checks, input_sha256)
    keys = [key for key in (plan.data.id, plan.data.time, COPY if patients.copies > 1 else None) if key]
    nuisance, recommendations = _patient_tables(results, store.frame(cohort["data"], keys))
    return {
        "findings": store.put_text(findings.model_dump_json(), ".json"),
        "report.html": store.put_text(render_report(page), ".html"),
        "rule.json": store.put_text(rule.model_dump_json(indent=2, exclude_none=True), ".json"),
        "tables/cohort.parquet": store.put_frame(flow),
        "tables/validation.parquet": store.put_frame(checks),
        **{f"tables/{name}.parquet": store.put_frame(getattr(fit, name)) for name in COLUMNS},
        "patients/data.parquet": cohort["data"],
        "patients/nuisance.parquet": store.put_frame(nuisance),
        "patients/recommendations.parquet": store.put_frame(recommendations),
    }


def _patient_tables(results: Results, keys: pd.DataFrame) -> tuple[pd.DataFrame, ...]:
    nuisance, recommendations = [], []
    for index, stage_results in enumerate(results.stages):
        stage = results.decision(index).stage
        arms = np.array([text(arm) for arm in stage.arms])
        rows = results.cohort.facing(index)
        who = {str(name): column.array[rows] for name, column in keys.items()}
        who |= {"file_row": keys.index.to_numpy()[rows], "stage": index + 1}
        chances = {f"propensity[{arm}]": p for arm, p in zip(arms, stage_results.overlap.propensity, strict=True)}
        nuisance.append(pd.DataFrame(who | chances | {"weight": stage_results.fit.initial.weights}))
        effects = results.cohort.direction * results.effects(index)
        advice = {"benefit": effects[1:].max(axis=0), "recommended": arms[results.recommended(index)]}
        if (effect := stage_results.fit.refit.effect) is not None:
            advice["effect"] = effect
        recommendations.append(pd.DataFrame(who | advice | {"received": arms[stage.arm]}))
    return pd.concat(nuisance, ignore_index=True), pd.concat(recommendations, ignore_index=True)
