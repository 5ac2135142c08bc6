"""The order of `blipflow validate`, and its folder, which is written whole or not at all."""

import secrets
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ....estimators.core.cores import one_thread
from ....estimators.core.errors import BlipflowError, PlanError
from ....estimators.core.steps import InMemory
from ....estimators.pipeline.external import assess_frozen
from ....estimators.results.external import calibration_by_group, calibration_overall, rounded_tables, values_beside_run
from ....estimators.results.populations import Population
from ....estimators.results.verdict import Gain
from ....schemas import Plan
from ....schemas.run import ValidationSummary
from ...ingest import checks_table
from ...runs.cache import code_sha256, versions
from ...runs.files import file_sha256, filling, require_new_or_empty
from ...runs.folder import MANIFEST, OWNER_ONLY, RunFolder, named_run
from .comparing import cautions_about, cautions_about_meaning, populations_table, shares_table
from .inputs import plan_for, read_new_data, with_shared_formulas, with_the_rules_arms, with_the_rules_events
from .selecting import ValidationPatients, recognise, select_patients

if TYPE_CHECKING:
    from ...report.external import ExternalPage


def validate(
    run: Path | str,
    data: Path | str | None = None,
    *,
    out: Path | str | None = None,
    plan: Plan | Path | str | None = None,
    other_ids: bool = False,
) -> ValidationSummary:
    """Value a run's rule, unchanged, on later patients or another registry, and write a report of its own.

    Args:
        run: The run's folder, or a plan's folder of runs for the latest.
        data: The patients' file or, for a plan that joins tables, a folder of them. Default: the plan's own data.
        out: The folder to write, which must be new or empty. Default: a new one in `validations`, beside the run.
        plan: A plan for these data, if the run's does not suit them.
        other_ids: These data number their patients in their own way, so an id that the run had means nothing.
    """
    stored = named_run(Path(run)).verified()
    folder = folder_for(stored, out)
    used = plan_for(stored, plan, data)
    try:
        with one_thread():
            page, tables, selection = _assess(stored, used, plan is None, other_ids)
    except BlipflowError as error:
        raise type(error)(*used.disclosure.suppressed(error.parts)) from None

    files = {f"tables/{name}.parquet": table for name, table in tables.items()}
    files |= {"patients/rows.parquet": selection.rows, "plan.yaml": used.to_yaml(), "report.html": page.render()}
    with filling(folder) as staging:
        summary = _summary(page, other_ids, folder, write_files(staging, files))
        write_files(staging, {"summary.json": summary.model_dump_json(indent=2)})
    return summary


def _assess(
    run: RunFolder, plan: Plan, is_the_runs_plan: bool, other_ids: bool
) -> "tuple[ExternalPage, dict[str, pd.DataFrame], ValidationPatients]":
    """The report, whose figures are rounded; the exact tables; and who was analysed."""
    from ...report.external import ExternalPage  # brings matplotlib

    rule = with_shared_formulas(run.rule, plan)
    specification = with_the_rules_events(with_the_rules_arms(plan.specification, rule), rule)
    settings = replace(plan.settings, specification=specification)
    fitted = Population(run.table("patients/data"), run.plan.data.weight)
    new = read_new_data(plan, rule, run.codebook, is_the_runs_plan)
    seen = recognise(new.dataset.frame, plan.specification, fitted.frame, run.plan.specification, other_ids)
    selection = select_patients(new, seen, rule, settings)
    results = assess_frozen(selection.advice, run.plan.settings.method, InMemory(selection.dataset), settings)
    patients = Population(selection.dataset.frame, plan.data.weight)
    tables = {
        "value": values_beside_run(results, run.table("tables/value"), run.plan.method.capacity),
        "calibration": calibration_by_group(results),
        "calibration_overall": calibration_overall(results),
        "populations": populations_table(run, fitted, patients, results),
        "shares": shares_table(run, fitted, results),
        "cohort": selection.dataset.flow.table(plan.disclosure),
        "validation": checks_table(new.dataset.checks, plan.disclosure),
    }
    cautions = [*cautions_about(selection, results, run), *cautions_about_meaning(new, plan, fitted.frame, run.plan)]
    results = replace(results, is_shared=True)
    shown = rounded_tables(tables, results, fitted, patients)
    shown["value"] = values_beside_run(results, run.shared_table("value"), run.plan.method.capacity)
    page = ExternalPage(run=run, plan=plan, source=new.source, results=results, tables=shown, of_patients=cautions)
    return page, tables, selection


def _summary(page: "ExternalPage", other_ids: bool, folder: Path, artifacts: dict[str, str]) -> ValidationSummary:
    run = page.run
    return ValidationSummary(
        name=run.summary.name,
        n_rows=page.results.history.n_records,
        verdict=page.results.finding,
        gain=Gain.over_best(page.results.values),
        run_gain=run.summary.gain,
        conclusion=page.conclusion,
        cautions=page.cautions,
        warnings=list(map(str, page.warnings)),
        finished=datetime.now(UTC),
        run_id=run.manifest.run_id,
        run_manifest_sha256=run.link.manifest_sha256,
        rule_sha256=page.rule_sha256,
        input=page.source,
        other_ids=other_ids,
        code_sha256=code_sha256(),
        versions=versions(),
        folder=folder,
        report=folder / "report.html",
        artifacts=artifacts,
    )


def folder_for(run: RunFolder, out: Path | str | None) -> Path:
    """Where a validation will be written. A folder that will not do is refused now, before the work."""
    if out is None:
        name = f"{datetime.now(UTC):%Y%m%dT%H%M%S}Z-{secrets.token_hex(2)}"
        return run.path.resolve().parent / "validations" / name
    folder = Path(out).expanduser().resolve()
    require_new_or_empty(folder)
    if any((parent / MANIFEST).exists() and (parent / "rule.json").exists() for parent in folder.parents):
        raise PlanError("A run's folder must stay as the run wrote it. Choose a folder outside it.")
    return folder


def write_files(staging: Path, files: Mapping[str, pd.DataFrame | str]) -> dict[str, str]:
    """Write tables and texts, and return their hashes."""
    for name in OWNER_ONLY:
        (staging / name).mkdir(mode=0o700, exist_ok=True)
    for name, content in files.items():
        if isinstance(content, str):
            (staging / name).write_bytes(content.encode())
        else:
            content.to_parquet(staging / name, index=False)
    return {name: file_sha256(staging / name) for name in sorted(files)}
