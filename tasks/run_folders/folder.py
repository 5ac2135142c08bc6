"""Opening a stored run, and checking that it is as it was written."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self, TypeVar

import pandas as pd
from pydantic import BaseModel, ValidationError

from ...estimators.core.errors import DataError, PlanError
from ...estimators.rules.rule import Rule
from ...schemas import Plan, load_plan
from ...schemas.run import Manifest, Previous, Summary
from ..storage.store import file_sha256, read_frame

Model = TypeVar("Model", bound=BaseModel)
MANIFEST = "manifest.json"
REFUSED = "-refused.txt"  # ends the name of the file that a refused run leaves


def read_json(path: Path, model: type[Model]) -> Model:
    """Read one of a run's JSON files, or raise a `DataError` that says why not."""
    try:
        return model.model_validate_json(path.read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Name a run's folder, OUT/NAME/RUN_ID.") from None
    except (ValidationError, PlanError):
        raise DataError(f"{path} is damaged, or a newer blipflow wrote it. Restore it, or upgrade blipflow.") from None


@dataclass(frozen=True)
class RunFolder:
    """The folder of one finished run. Each of its files is read when first needed."""

    path: Path

    @classmethod
    def every(cls, runs: Path) -> list[Self]:
        """A plan's runs, oldest first."""
        return [cls(manifest.parent) for manifest in sorted(runs.glob(f"*/{MANIFEST}"))]

    @classmethod
    def latest(cls, runs: Path) -> Self | None:
        """A plan's latest run, if it has any."""
        every = cls.every(runs)
        return every[-1] if every else None

    @classmethod
    def named(cls, path: Path) -> Self:
        """A run's folder, or a plan's folder of runs for its latest."""
        latest = cls.latest(path)
        if latest:
            return latest
        refusal = max(path.glob(f"*{REFUSED}"), default=None)
        if refusal:
            raise DataError(f"No run in {path} has finished. Mend the faults listed in {refusal.name}, and run again.")
        return cls(path)

    @classmethod
    def draft(cls, path: Path, manifest: Manifest, summary: Summary) -> Self:
        """A folder whose manifest and summary are not written yet."""
        folder = cls(path)
        vars(folder).update(manifest=manifest, summary=summary)  # fills the cached properties
        return folder

    @cached_property
    def manifest(self) -> Manifest:
        """The record of the run's input, code, steps and files."""
        return read_json(self.path / MANIFEST, Manifest)

    @cached_property
    def summary(self) -> Summary:
        """The run's findings."""
        return read_json(self.path / "summary.json", Summary)

    @cached_property
    def rule(self) -> Rule:
        """The fitted rule."""
        return read_json(self.path / "rule.json", Rule)

    @cached_property
    def plan(self) -> Plan:
        """The plan as it was run."""
        return load_plan(self.path / "plan.yaml")

    @property
    def estimand(self) -> tuple[object, ...]:
        """The outcome, the scale, and each stage's treatment and reference arm.

        Coefficients can be compared only between runs that share these.
        """
        rule = self.rule
        references = [(stage.treatment, stage.arms[0]) for stage in rule.stages]
        return rule.outcome.column, rule.scale, references

    @property
    def link(self) -> Previous:
        """What the next run records of this one."""
        return Previous(run_id=self.path.name, manifest_sha256=file_sha256(self.path / MANIFEST))

    def table(self, name: str, columns: list[str] | None = None) -> pd.DataFrame:
        """Read a stored table by its path without the ending, such as `tables/coefficients`."""
        try:
            return read_frame(self.path / f"{name}.parquet", columns)
        except (OSError, ValueError):
            raise DataError(f"{name}.parquet in {self.path} is missing or damaged. Restore it.") from None

    def verified(self) -> Self:
        """This folder, if it is as the run wrote it. Otherwise a `DataError` lists the alterations."""
        alterations = self.alterations()
        if alterations:
            listing = "".join(f"\n- {line}" for line in alterations)
            raise DataError(f"{self.path} is not as the run wrote it:{listing}")
        return self

    def alterations(self) -> list[str]:
        """Every way in which the folder differs from its manifest, or its manifest from what its neighbours record."""
        return self._altered_files() + self._broken_links()

    def _altered_files(self) -> list[str]:
        """A sentence for each file that is missing, altered or added."""
        recorded = self.manifest.artifacts
        paths = [path for path in self.path.rglob("*") if path.is_file()]
        files = {path.relative_to(self.path).as_posix(): path for path in paths}
        sentences = [f"{name} is missing." for name in recorded if name not in files]
        for name, path in sorted(files.items()):
            if name in recorded:
                if file_sha256(path) != recorded[name]:
                    sentences.append(f"{name} has been altered.")
            elif name != MANIFEST:
                sentences.append(f"{name} has been added.")
        return sentences

    def _broken_links(self) -> list[str]:
        """A sentence for each link, to or from this run, whose manifest is not the one recorded.

        A manifest cannot vouch for itself; the next run's does.
        """
        run_id = self.manifest.run_id
        runs = {run.path.name: run for run in RunFolder.every(self.path.resolve().parent)}
        sentences = []
        for name, run in sorted(runs.items()):
            try:
                previous = run.manifest.previous
            except DataError:
                continue
            if previous is None or previous.run_id not in runs:  # runs that were moved away are no fault
                continue
            involves_this_run = run_id in (name, previous.run_id)
            if involves_this_run and runs[previous.run_id].link != previous:
                sentences.append(f"{MANIFEST} of {previous.run_id} is not the one that run {name} recorded.")
        return sentences
