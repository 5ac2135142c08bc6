"""Scoring a file of new patients with a stored rule."""

import io
import os
from pathlib import Path

import pandas as pd

from ...estimators.core import labels
from ...estimators.core.errors import PlanError
from ...estimators.core.notes import Note
from ...estimators.rules.rule import Rule
from ...schemas.data import Data
from ..reading import Wanted
from ..reading.wanted import folded
from ..runs.folder import RunFolder, read_json
from ..sources.source import open_source

_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r])"


def score_file(rule_path: Path, data: Data, stage: int) -> tuple[pd.DataFrame, tuple[Note, ...]]:
    """One row per row of the file, in its order, after the columns that identify it."""
    rule = RunFolder.named(rule_path).rule if rule_path.is_dir() else read_json(rule_path, Rule)
    encoding = rule.stage(stage).encoding
    keys = list(filter(None, (data.id or rule.id, rule.time)))
    lagged = [lag.source for lag in rule.lags if lag.name in encoding.sources]
    used = (*keys, *encoding.sources, *lagged)
    # The rule knows its categories, so `NA` is one of them or is reported as unseen.
    words = [name for name, levels in encoding.levels.items() if any(level.upper() == "NA" for level in levels)]
    codes = {
        name: own for name, own in (rule.missing_values or {}).items() if folded(name) in map(folded, ("*", *used))
    }
    codes |= {name: (*codes.get(name, ()), *own) for name, own in data.missing_values.items()}
    wanted = Wanted(
        identifiers=tuple(filter(None, [data.id or rule.id])),
        others=used,
        reading=data.reading.model_copy(update={"as_written": (*data.as_written, *words), "missing_values": codes}),
    )
    with open_source(data) as source:
        extract = source.read(wanted)
    if data.id and data.id not in extract.frame:
        raise PlanError(f"The data have no column '{data.id}' to use as the id.")
    frame = extract.frame
    first = frame[[key for key in keys if key in frame]].assign(file_row=range(1, len(frame) + 1))
    return pd.concat([first, rule.predict(frame, stage)], axis=1), extract.notes


def write_scores(scores: pd.DataFrame, path: Path) -> None:
    """Readable by its owner only, and never over another file."""
    content = io.BytesIO()
    if path.suffix.lower() == ".parquet":
        scores.to_parquet(content, index=False)
    elif path.suffix.lower() == ".csv":
        header = _defused(scores.columns.to_series()).tolist()
        scores.apply(_defused).to_csv(content, index=False, header=header, encoding="utf-8-sig")
    else:
        raise PlanError(f"Cannot write {path}: the name must end in .csv or .parquet.")
    try:
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(content.getbuffer())
    except FileExistsError:
        raise PlanError(f"{path} exists already. Choose another name.") from None


def _defused(column: pd.Series) -> pd.Series:
    """A spreadsheet would run text that starts like a formula."""
    if labels.is_numeric(column) or column.dtype.kind == "M":
        return column
    return column.astype("str").str.replace(_FORMULA, r"'\1", regex=True)
