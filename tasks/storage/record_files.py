"""A step's result as a Parquet table of one row: a list column per array, and the rest as JSON metadata."""

import json
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import pyarrow as pa

from ...estimators.core.steps import Record, Ref

RECORD_KEY = b"blipflow"  # of the metadata


def record_to_table(record: Record, store_apart: Callable[[Ref[Any]], str]) -> pa.Table:
    """`store_apart` gives the name of the file that holds what a reference inside the record points to."""
    columns: dict[str, pa.Array] = {}

    def describe(value: Any, name: str) -> Any:
        if isinstance(value, Record):
            parts = {part.name: describe(getattr(value, part.name), f"{name}.{part.name}") for part in fields(value)}
            return {"record": type(value).__name__, "fields": parts}
        if isinstance(value, Ref):
            return {"file": store_apart(value)}
        if isinstance(value, np.ndarray):
            columns[name] = pa.LargeListArray.from_arrays([0, value.size], pa.array(value.ravel()))
            return {"array": name, "shape": value.shape}
        if isinstance(value, dict):
            return {"dict": {key: describe(item, f"{name}.{key}") for key, item in value.items()}}
        if isinstance(value, tuple):
            return [describe(item, f"{name}.{position}") for position, item in enumerate(value)]
        return value.item() if isinstance(value, np.generic) else value

    description = json.dumps(describe(record, type(record).__name__))
    return pa.table(columns or {"empty": pa.nulls(1)}, metadata={RECORD_KEY: description})


def record_from_table(table: pa.Table, refer_to: Callable[[str], Ref[Any]]) -> Record:
    """The inverse of `record_to_table`. `refer_to` makes a reference from a file's name."""

    def rebuild(description: Any) -> Any:
        match description:
            case list():
                return tuple(map(rebuild, description))
            case {"record": name, "fields": parts}:
                return Record.classes[name](**{key: rebuild(part) for key, part in parts.items()})
            case {"file": name}:
                return refer_to(name)
            case {"array": name, "shape": shape}:
                return table[name][0].values.to_numpy(zero_copy_only=False, writable=True).reshape(shape)
            case {"dict": items}:
                return {key: rebuild(item) for key, item in items.items()}
        return description

    return rebuild(json.loads(table.schema.metadata[RECORD_KEY]))
