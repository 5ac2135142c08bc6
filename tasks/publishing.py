"""Writing a run folder: whole or not at all, never over another, and independent of the cache."""

import secrets
import shutil
from datetime import UTC, datetime
from pathlib import Path

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run

from ..schemas.plan import Plan
from ..schemas.run import Input, Manifest, Summary
from .caching import Run
from .source import Source
from .store import Files, file_sha256
from .versions import code_sha256, versions

RUN_STAMP = "<!--run-->"  # where the cached report takes this run's name


@task(cache_policy=NO_CACHE, persist_result=False)
def publish(run: Run, plan: Plan, source: Source, files: Files) -> Summary:
    # Names sort in the order of the runs.
    run_id = f"{run.started:%Y%m%dT%H%M%S}.{run.started.microsecond // 1000:03}Z-{secrets.token_hex(2)}"
    run_dir, staging = run.out / plan.name / run_id, run.store.root / "staging" / run_id
    summary = Summary(
        **run.store.json(files["findings"]),
        run_id=run_id,
        run_dir=run_dir,
        report=run_dir / "report.html",
        steps={name: step.status for name, step in run.steps.items()},
    )
    try:
        (staging / "tables").mkdir(parents=True)
        (staging / "patients").mkdir(mode=0o700)
        for name, ref in files.items():
            if name != "findings":
                shutil.copyfile(run.store.path(ref), staging / name)
        stamp = f"Run {run_id}, on {run.started:%d %B %Y at %H:%M} UTC."
        _write(staging / "report.html", run.store.text(files["report.html"]).replace(RUN_STAMP, stamp))
        _write(staging / "plan.yaml", plan.to_yaml())
        _write(staging / "summary.json", summary.model_dump_json(indent=2))
        paths = sorted(path for path in staging.rglob("*") if path.is_file())
        artifacts = {path.relative_to(staging).as_posix(): file_sha256(path) for path in paths}
        manifest = Manifest(
            run_id=run_id,
            started=run.started,
            finished=datetime.now(UTC),
            prefect_flow_run=flow_run.id,
            input=Input(source=source.origin, sha256=source.sha256),
            plan_sha256=artifacts["plan.yaml"],
            code_sha256=code_sha256(),
            seed=plan.seed,
            versions=versions(),
            steps=run.steps,
            artifacts=artifacts,
        )
        _write(staging / "manifest.json", manifest.model_dump_json(indent=2))
        run_dir.parent.mkdir(exist_ok=True)
        staging.rename(run_dir)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    return summary


def _write(path: Path, text: str) -> None:
    path.write_bytes(text.encode())
