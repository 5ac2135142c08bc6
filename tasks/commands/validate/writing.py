"""Writing a validation's folder: whole or not at all, and never inside a run's."""

import secrets
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd

from ....estimators.core.errors import PlanError
from ...runs.files import file_sha256, require_new_or_empty
from ...runs.folder import MANIFEST, OWNER_ONLY, RunFolder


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
