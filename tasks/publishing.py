"""Writing a run folder: whole or not at all, never over another, and independent of the cache."""

import secrets
import shutil
from datetime import UTC, datetime
from pathlib import Path

from markupsafe import Markup
from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run

from ..estimators.errors import DataError
from ..schemas.plan import Plan
from ..schemas.run import Input, Manifest, Summary
from .caching import Run
from .changes import describe_changes
from .run_folder import MANIFEST, RunFolder
from .source import Source
from .store import Files, file_sha256
from .versions import code_sha256, versions

RUN_STAMP, CHANGES = "<!--run-->", "<!--changes-->"  # where the cached report takes what is this run's own


@task(task_run_name="publish", cache_policy=NO_CACHE, persist_result=False)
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
        _write(staging / "plan.yaml", plan.to_yaml())
        _write(staging / "summary.json", summary.model_dump_json(indent=2))
        last = RunFolder.latest(run_dir.parent)
        manifest = Manifest(
            run_id=run_id,
            started=run.started,
            finished=datetime.now(UTC),
            prefect_flow_run=flow_run.id,
            previous=last.link if last else None,
            input=Input(source=source.origin, sha256=source.sha256, catalog_sha256=source.catalog_sha256),
            plan_sha256=file_sha256(staging / "plan.yaml"),
            code_sha256=code_sha256(),
            seed=plan.seed,
            versions=versions(),
            steps=run.steps,
            artifacts={},
        )
        _write(staging / MANIFEST, manifest.model_dump_json())  # the comparison reads it; the hashes follow
        if last:
            summary.changes, summary.rule_changed = _compare(last, RunFolder(staging))
            _write(staging / "summary.json", summary.model_dump_json(indent=2))
        stamp = f"Run {run_id}, on {run.started:%d %B %Y at %H:%M} UTC."
        report = run.store.text(files["report.html"]).replace(RUN_STAMP, stamp)
        _write(staging / "report.html", report.replace(CHANGES, _as_html(last, summary.changes) if last else ""))
        paths = sorted(path for path in staging.rglob("*") if path.is_file() and path.name != MANIFEST)
        manifest.artifacts = {path.relative_to(staging).as_posix(): file_sha256(path) for path in paths}
        _write(staging / MANIFEST, manifest.model_dump_json(indent=2))
        run_dir.parent.mkdir(exist_ok=True)
        staging.rename(run_dir)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    return summary


def _compare(last: RunFolder, new: RunFolder) -> tuple[list[str], bool]:
    try:
        return describe_changes(last.verified(), new), last.summary.rule != new.summary.rule
    except DataError:  # an earlier run's damage must not cost this one
        return ["That run cannot be compared: `blipflow verify` finds fault with it."], True


def _as_html(last: RunFolder, lines: list[str]) -> str:
    page = Markup('<details id="changes" open><summary>Since the last run, {}</summary><ul>{}</ul></details>')
    return str(page.format(last.path.name, Markup().join(Markup("<li>{}</li>").format(line) for line in lines)))


def _write(path: Path, text: str) -> None:
    path.write_bytes(text.encode())
