"""Setting a stored run beside a fresh analysis of its own data."""

import json
import math
import shutil
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..estimators.records import Result
from .run_folder import RunFolder
from .store import Files, Store

TOLERANCE = 1e-6  # relative: another processor rounds differently
_INPUTS = {
    "data": "patients/data.parquet",
    "cohort": "tables/cohort.parquet",
    "validation": "tables/validation.parquet",
}


def stored_cohort(store: Store, stored: RunFolder) -> Files:
    """As validation and preparation left it. The file that it was read from is not needed."""
    files = {
        key: store.put(".parquet", lambda path, name=name: shutil.copyfile(stored.path / name, path))
        for key, name in _INPUTS.items()
    }
    return files | {"notes": store.put_record(Result())}


def differences(stored: RunFolder, store: Store, files: Files) -> Iterator[str]:
    """Whatever the run holds must come out again. A later release may add to it."""
    for name in stored.manifest.artifacts:
        if name.endswith(".parquet") and name not in _INPUTS.values():
            old, new = stored.table(name.removesuffix(".parquet")), store.frame(files[name])
            if len(old) != len(new):
                yield f"{name} has another number of rows."
            elif columns := [str(c) for c in old if c not in new or not _same_column(old[c], new[c])]:
                yield f"{name} differs in {', '.join(columns)}."
    if not _same(json.loads((stored.path / "rule.json").read_bytes()), store.json(files["rule.json"])):
        yield "rule.json differs."
    findings, summary = store.json(files["findings"]), stored.summary.model_dump(mode="json")
    if keys := [key for key in ("n_rows", "selected", "gain", "verdict") if not _same(summary[key], findings[key])]:
        yield f"summary.json differs in {', '.join(keys)}."


def _same_column(old: pd.Series, new: pd.Series) -> bool:
    if old.dtype.kind != "f":
        return old.astype("str").equals(new.astype("str"))
    size = np.abs(old[np.isfinite(old)].to_numpy()).max(initial=0)
    return np.allclose(old, new, rtol=TOLERANCE, atol=1e-3 * TOLERANCE * size, equal_nan=True)


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        return all(_same(value, new.get(key)) for key, value in old.items())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=TOLERANCE, abs_tol=1e-12)
    return old == new
