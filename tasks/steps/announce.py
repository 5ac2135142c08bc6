"""What a run tells Prefect: artifacts for the UI, and events that an automation can notify on."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from prefect import task
from prefect.artifacts import create_image_artifact, create_markdown_artifact, create_table_artifact
from prefect.cache_policies import NO_CACHE
from prefect.events import emit_event

from ...estimators.core.errors import DataError
from ...schemas.run import Summary
from ..run_folders.folder import REFUSED, RunFolder

_FIGURE = re.compile(r'<img src="(data:image/[^"]+)" alt="([^"]+)">')  # users' own text is escaped there
_TABLES = {
    "coefficients": ["stage", "arm", "term", "selected", "estimate", "full_low", "full_high", "selection_rate"],
    "value": ["policy", "estimate", "low", "high"],
    "validation": ["column", "check", "passed", "failing_rows"],
}


@task(name="announce", task_run_name="announce", cache_policy=NO_CACHE, persist_result=False)
def announce(summary: Summary) -> None:
    """Show the rule, its tables and its figures in Prefect's UI, and emit an event if the rule changed."""
    sections = {
        "Rule": [*summary.rule, *summary.conclusion],
        "Since the last run": summary.changes,
        "Warnings": summary.warnings,
        "Report": [str(summary.report)],
    }
    create_markdown_artifact(_markdown(sections), description="rule")
    for name, columns in _TABLES.items():
        table = RunFolder(summary.run_dir).table(f"tables/{name}")
        if len(table):
            rows = json.loads(table[columns].to_json(orient="records", double_precision=6))
            create_table_artifact(rows, description=name)
    for image, title in _FIGURE.findall(summary.report.read_text(encoding="utf-8")):
        create_image_artifact(image, description=title)
    if summary.rule_changed:
        _emit("rule.changed", summary.name, {"rule": summary.rule, "changes": summary.changes})


@contextmanager
def announcing_refusals(name: str, out: Path) -> Iterator[None]:
    """Nobody watches a scheduled run, so data that are refused leave an event, an artifact and a file."""
    try:
        yield
    except DataError as error:
        lines = [line.removeprefix("- ") for line in str(error).splitlines()]
        create_markdown_artifact(_markdown({"The data were refused": lines}), description="validation")
        folder = out / name
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{datetime.now(UTC):%Y%m%dT%H%M%S.%f}Z{REFUSED}").write_text(f"{error}\n", encoding="utf-8")
        _emit("validation.failed", name, {"message": str(error)})
        raise


def _emit(event: str, name: str, payload: dict[str, object]) -> None:
    emit_event(f"blipflow.{event}", {"prefect.resource.id": f"blipflow.plan.{name}"}, payload=payload)


def _markdown(sections: dict[str, list[str]]) -> str:
    def as_text(line: str) -> str:
        return re.sub(r"[!-/:-@\[-`{-~]", r"\\\g<0>", " ".join(line.split()))

    return "\n\n".join(
        f"### {title}\n\n" + "\n".join(f"- {as_text(line)}" for line in lines)
        for title, lines in sections.items()
        if lines
    )
