"""Writing a run folder: whole or not at all, never over another, and independent of the cache."""

import os
import secrets
import shutil
from datetime import UTC, datetime
from pathlib import Path

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run

from ...schemas.plan import Plan
from ...schemas.run import Input, Manifest, Summary
from ..report.stamping import stamped
from ..runs.changes import compare_with_last
from ..runs.folder import MANIFEST, RunFolder
from ..runs.history import read_history
from ..runtime.run import Run
from ..sources.source import Source
from ..storage.housekeeping import exclusively
from ..storage.store import Files, file_sha256
from ..storage.versions import code_sha256, versions
from .patients import forget_cohort


@task(task_run_name="publish", cache_policy=NO_CACHE, persist_result=False)
def publish(run: Run, plan: Plan, source: Source, files: Files) -> Summary:
    forget_cohort()  # the comparison needs the memory
    staging, runs = run.scratch / "run", run.out / plan.name
    (staging / "tables").mkdir(parents=True)
    (staging / "patients").mkdir(mode=0o700)
    copied = {name: ref for name, ref in files.items() if name not in ("findings", "report.html")}
    for name, ref in copied.items():
        shutil.copyfile(run.store.path(ref), staging / name)
    _write(staging / "plan.yaml", plan.to_yaml())
    # One at a time, and named only now, so that runs that overlap still form one chain in the order of their names.
    with exclusively(run.store):
        now, last = datetime.now(UTC), RunFolder.latest(runs)
        run_id = f"{now:%Y%m%dT%H%M%S}.{now.microsecond // 1000:03}Z-{secrets.token_hex(2)}"
        summary = Summary(
            **run.store.json(files["findings"]),
            run_id=run_id,
            run_dir=runs / run_id,
            report=runs / run_id / "report.html",
            steps={name: step.status for name, step in run.steps.items()},
        )
        manifest = Manifest(
            run_id=run_id,
            started=run.started,
            finished=now,
            prefect_flow_run=flow_run.id,
            previous=last.link if last else None,
            input=Input(source=source.origin, sha256=source.sha256, catalog_sha256=source.catalog_sha256),
            plan_sha256=file_sha256(staging / "plan.yaml"),
            code_sha256=code_sha256(),
            seed=plan.seed,
            versions=versions(),
            steps=run.steps,
            artifacts={name: ref.partition(".")[0] for name, ref in copied.items()},
        )
        draft = RunFolder.draft(staging, manifest, summary)
        if last:
            summary.changes, summary.rule_changed = compare_with_last(last, draft)
        _write(staging / "summary.json", summary.model_dump_json(indent=2))
        _write(staging / "report.html", stamped(run.store.text(files["report.html"]), draft, read_history(runs, draft)))
        own = {name: file_sha256(staging / name) for name in ("plan.yaml", "summary.json", "report.html")}
        manifest.artifacts = dict(sorted((manifest.artifacts | own).items()))
        _write(staging / MANIFEST, manifest.model_dump_json(indent=2))
        _flush(staging)
        runs.mkdir(exist_ok=True)
        staging.rename(summary.run_dir)
    return summary


def _write(path: Path, text: str) -> None:
    path.write_bytes(text.encode())


def _flush(folder: Path) -> None:
    """After a power cut, a folder that has its name must also have its contents."""
    for path in (path for path in folder.rglob("*") if path.is_file()):
        with path.open("r+b") as file:
            os.fsync(file.fileno())
