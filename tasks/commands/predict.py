"""Applying a stored rule to a file of new patients."""

import io
import os
from pathlib import Path

import pandas as pd

from ...estimators.core.errors import PlanError
from ...estimators.core.notes import Note
from ...estimators.rules.rule import Rule
from ...schemas.data import Data
from ..reading import Wanted
from ..reading.wanted import folded
from ..run_folders.folder import RunFolder, read_json
from ..sources.source import open_source
from .spreadsheets import as_csv

_OWNER_ONLY = 0o600


def predict_file(rule_path: Path, data: Data, stage: int) -> tuple[pd.DataFrame, tuple[Note, ...]]:
    """The rule's recommendations for a file's patients, and the warnings from reading the file.

    The table has one row per row of the file, in its order, and starts with the columns that identify it.
    """
    if rule_path.is_dir():
        run = RunFolder.named(rule_path)
        rule = run.rule.model_copy(update={"verdict": run.summary.verdict})  # an older rule.json lacks it
    else:
        rule = read_json(rule_path, Rule)
    key_columns = [name for name in (data.id or rule.id, rule.time) if name]
    wanted = _wanted_by_rule(rule, stage, data, key_columns)
    with open_source(data) as source:
        extract = source.read(wanted)
    patients = extract.frame
    if data.id and data.id not in patients:
        raise PlanError(f"The data have no column '{data.id}' to use as the id.")
    keys = patients[[name for name in key_columns if name in patients]]
    keys = keys.assign(file_row=range(1, len(patients) + 1))
    return pd.concat([keys, rule.predict(patients, stage)], axis=1), extract.notes


def _wanted_by_rule(rule: Rule, stage: int, data: Data, key_columns: list[str]) -> Wanted:
    """The columns that one stage of a rule needs, and how to read them."""
    expectation = rule.stage(stage).expectation
    encoding = rule.stage(stage).encoding if expectation is None else expectation.encoding  # which has the rule's too
    lagged = [lag.source for lag in rule.lags if lag.name in encoding.sources]
    # A file need not have the columns that only mark advice as unsupported, or give expected outcomes.
    of_regions = [part.column for region in rule.stage(stage).unsupported or () for part in region.conditions]
    columns = (*key_columns, *encoding.sources, *lagged, *of_regions)

    # The rule knows its categories, so `NA` is one of them or is reported as unseen.
    as_written = list(data.as_written)
    for name, levels in encoding.levels.items():
        if any(level.upper() == "NA" for level in levels):
            as_written.append(name)

    # The plan's missing codes for these columns, and then those given now.
    relevant = {folded(name) for name in ("*", *columns)}
    plan_codes = rule.missing_values or {}
    missing_values = {name: codes for name, codes in plan_codes.items() if folded(name) in relevant}
    for name, codes in data.missing_values.items():
        missing_values[name] = (*missing_values.get(name, ()), *codes)

    id_column = data.id or rule.id
    settings = {"as_written": tuple(as_written), "missing_values": missing_values}
    return Wanted(
        identifiers=(id_column,) if id_column else (),
        others=columns,
        reading=data.reading.model_copy(update=settings),
    )


def write_predictions(scores: pd.DataFrame, path: Path) -> None:
    """Write recommendations as CSV or Parquet, readable by their owner only, and never over another file."""
    content = io.BytesIO()
    if path.suffix.lower() == ".parquet":
        scores.to_parquet(content, index=False)
    elif path.suffix.lower() == ".csv":
        content.write(as_csv(scores))
    else:
        raise PlanError(f"Cannot write {path}: the name must end in .csv or .parquet.")
    try:
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, _OWNER_ONLY)) as file:
            file.write(content.getbuffer())
    except FileExistsError:
        raise PlanError(f"{path} exists already. Choose another name.") from None
