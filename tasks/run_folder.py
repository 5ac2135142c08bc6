"""Opening a stored run, and checking that it is as it was written."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self, TypeVar

import pandas as pd
from pydantic import BaseModel, ValidationError

from ..estimators.errors import DataError, PlanError
from ..estimators.rule import Rule
from ..schemas import Plan, load_plan
from ..schemas.run import Manifest, Previous, Summary
from .store import file_sha256, read_frame

Model = TypeVar("Model", bound=BaseModel)
MANIFEST = "manifest.json"
REFUSED = "-refused.txt"  # ends the name of the file that a refused run leaves


def read_json(path: Path, model: type[Model]) -> Model:
    try:
        return model.model_validate_json(path.read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Name a run's folder, OUT/NAME/RUN_ID.") from None
    except (ValidationError, PlanError):
        raise DataError(f"{path} is damaged, or a newer blipflow wrote it. Restore it, or upgrade blipflow.") from None


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def every(cls, runs: Path) -> list[Self]:
        """A plan's runs, oldest first."""
        return [cls(manifest.parent) for manifest in sorted(runs.glob(f"*/{MANIFEST}"))]

    @classmethod
    def latest(cls, runs: Path) -> Self | None:
        return next(reversed(cls.every(runs)), None)

    @classmethod
    def named(cls, path: Path) -> Self:
        """A run's folder, or a plan's folder of runs for its latest."""
        latest = cls.latest(path)
        if latest is None and (refusal := max(path.glob(f"*{REFUSED}"), default=None)):
            raise DataError(f"No run in {path} has finished. Mend the faults listed in {refusal.name}, and run again.")
        return latest or cls(path)

    @classmethod
    def draft(cls, path: Path, manifest: Manifest, summary: Summary) -> Self:
        """A folder whose manifest and summary are not written yet."""
        vars(folder := cls(path)).update(manifest=manifest, summary=summary)
        return folder

    @cached_property
    def manifest(self) -> Manifest:
        return read_json(self.path / MANIFEST, Manifest)

    @cached_property
    def summary(self) -> Summary:
        return read_json(self.path / "summary.json", Summary)

    @cached_property
    def rule(self) -> Rule:
        return read_json(self.path / "rule.json", Rule)

    @cached_property
    def plan(self) -> Plan:
        return load_plan(self.path / "plan.yaml")

    @property
    def estimand(self) -> tuple[object, ...]:
        """Coefficients can be compared only between runs that share this."""
        rule = self.rule
        return rule.outcome.column, rule.scale, [(stage.treatment, stage.arms[0]) for stage in rule.stages]

    @property
    def link(self) -> Previous:
        """What the next run records of this one."""
        return Previous(run_id=self.path.name, manifest_sha256=file_sha256(self.path / MANIFEST))

    def table(self, name: str, columns: list[str] | None = None) -> pd.DataFrame:
        try:
            return read_frame(self.path / f"{name}.parquet", columns)
        except (OSError, ValueError):
            raise DataError(f"{name}.parquet in {self.path} is missing or damaged. Restore it.") from None

    def verified(self) -> Self:
        if found := self.alterations():
            raise DataError(f"{self.path} is not as the run wrote it:" + "".join(f"\n- {line}" for line in found))
        return self

    def alterations(self) -> list[str]:
        """Every way in which the folder differs from its manifest, or its manifest from what its neighbours record."""
        manifest = self.manifest
        files = {path.relative_to(self.path).as_posix(): path for path in self.path.rglob("*") if path.is_file()}
        found = [f"{name} is missing." for name in manifest.artifacts if name not in files]
        for name, path in sorted(files.items()):
            if name in manifest.artifacts and file_sha256(path) != manifest.artifacts[name]:
                found.append(f"{name} has been altered.")
            elif name not in (*manifest.artifacts, MANIFEST):
                found.append(f"{name} has been added.")
        # A manifest cannot vouch for itself; the next run's does. Runs that were moved away are no fault.
        runs = {run.path.name: run for run in RunFolder.every(self.path.resolve().parent)}
        for name, run in sorted(runs.items()):
            try:
                link = run.manifest.previous
            except DataError:
                continue
            involved = link and link.run_id in runs and manifest.run_id in (name, link.run_id)
            if link and involved and runs[link.run_id].link != link:
                found.append(f"{MANIFEST} of {link.run_id} is not the one that run {name} recorded.")
        return found
