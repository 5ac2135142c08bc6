"""A step's result as a Parquet table of one row: a list column per array, and the rest as JSON metadata."""

import json
from dataclasses import fields
from typing import Any

import numpy as np
import pyarrow as pa

from ...estimators.core.records import Record

_KEY = b"blipflow"


def record_to_table(record: Record) -> pa.Table:
    columns: dict[str, pa.Array] = {}

    def describe(value: Any, name: str) -> Any:
        if isinstance(value, Record):
            parts = {f.name: describe(getattr(value, f.name), f"{name}.{f.name}") for f in fields(value)}
            return {"record": type(value).__name__, "fields": parts}
        if isinstance(value, np.ndarray):
            columns[name] = pa.LargeListArray.from_arrays([0, value.size], pa.array(value.ravel()))
            return {"array": name, "shape": value.shape}
        if isinstance(value, dict):
            return {"dict": {key: describe(item, f"{name}.{key}") for key, item in value.items()}}
        if isinstance(value, tuple):
            return [describe(item, f"{name}.{k}") for k, item in enumerate(value)]
        return value.item() if isinstance(value, np.generic) else value

    layout = json.dumps(describe(record, type(record).__name__))
    return pa.table(columns or {"empty": pa.nulls(1)}, metadata={_KEY: layout})


def record_from_table(table: pa.Table) -> Record:
    def rebuild(layout: Any) -> Any:
        if isinstance(layout, list):
            return tuple(map(rebuild, layout))
        if not isinstance(layout, dict):
            return layout
        if "dict" in layout:
            return {key: rebuild(item) for key, item in layout["dict"].items()}
        if "array" in layout:
            values = table[layout["array"]][0].values.to_numpy(zero_copy_only=False, writable=True)
            return values.reshape(layout["shape"])
        return Record.classes[layout["record"]](**{k: rebuild(v) for k, v in layout["fields"].items()})

    return rebuild(json.loads(table.schema.metadata[_KEY]))
