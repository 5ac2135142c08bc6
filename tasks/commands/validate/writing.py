"""Writing a validation's folder: whole or not at all, and never inside a run's."""

import secrets
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd

from ....estimators.core.errors import PlanError
from ...run_folders.folder import MANIFEST, RunFolder
from ...storage.store import file_sha256


def folder_for(run: RunFolder, out: Path | str | None) -> Path:
    """Where a validation will be written. A folder that will not do is refused now, before the work."""
    if out is None:
        name = f"{datetime.now(UTC):%Y%m%dT%H%M%S}Z-{secrets.token_hex(2)}"
        return run.path.resolve().parent / "validations" / name
    folder = Path(out).expanduser().resolve()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise PlanError(f"{out} exists already. Choose a new or an empty folder.")
    if any((parent / MANIFEST).exists() and (parent / "rule.json").exists() for parent in folder.parents):
        raise PlanError("A run's folder must stay as the run wrote it. Choose a folder outside it.")
    return folder


@contextmanager
def staging_for(folder: Path) -> Iterator[Path]:
    """A private folder beside the real one, whose contents move there if the block ends well."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".blipflow-", dir=folder.parent) as scratch:
        staging = Path(scratch)
        (staging / "tables").mkdir()
        (staging / "patients").mkdir(mode=0o700)
        yield staging
        folder.mkdir(exist_ok=True)
        for part in sorted(staging.iterdir(), key=lambda part: part.name == "summary.json"):  # that one last
            part.rename(folder / part.name)


def write_files(staging: Path, files: Mapping[str, pd.DataFrame | str]) -> dict[str, str]:
    """Write tables and texts, and return their hashes."""
    for name, content in files.items():
        if isinstance(content, str):
            (staging / name).write_bytes(content.encode())
        else:
            content.to_parquet(staging / name, index=False)
    return {name: file_sha256(staging / name) for name in sorted(files)}
