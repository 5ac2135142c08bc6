"""The cache's files, and the hash of the code that made them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from blipflow import estimators, schemas, tasks
from blipflow.estimators import Note
from blipflow.estimators.core.errors import Rows
from blipflow.estimators.core.steps import InMemory
from blipflow.estimators.history.dataset import CohortFlow, Dataset, Exclusion
from blipflow.estimators.nuisance.propensity import TreatmentFit
from blipflow.tasks.runs import cache
from blipflow.tasks.runs.store import Store, Stored


@pytest.fixture
def store(tmp_path):
    store = Store.under(tmp_path)
    store.create()
    return store


def test_a_record_comes_back_with_its_arrays_and_its_notes_facts(store):
    notes = (Note("imputed", imputations=3, missing={"file": Rows(2), "b.c": Rows(7, 0.1, (1, 2))}, stage=1),)
    (name,) = store.put(TreatmentFit(logits=np.arange(6.0).reshape(2, 3), notes=notes))
    loaded = store.load(name)
    assert loaded.logits.tolist() == [[0, 1, 2], [3, 4, 5]]
    assert loaded.notes == notes


def test_a_table_inside_a_record_is_a_file_of_its_own(store):
    frame = pd.DataFrame({"age": [61.0, 70.0]}, pd.Index([3, 8], name="file_row"))
    flows = CohortFlow(2), CohortFlow(9, (Exclusion("too young", 7),))
    first, second = (store.put(Dataset(table=InMemory(frame), flow=flow)) for flow in flows)
    assert first[0] != second[0]
    assert first[1:] == second[1:]  # so fits stay cached when only the excluded rows change
    loaded = store.load(second[0])
    assert (loaded.table, loaded.flow) == (Stored(store, first[1]), flows[1])
    pd.testing.assert_frame_equal(loaded.frame, frame)


def test_the_codes_hash_covers_every_file_that_a_step_can_run(monkeypatch):
    read, real = set(), Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read.add(path) or real(path))
    unedited = cache.code_sha256.__wrapped__()
    folders = [Path(package.__file__).parent for package in (estimators, schemas, tasks)]
    shipped = {path for folder in folders for path in folder.rglob("*.*") if "__pycache__" not in path.parts}
    assert read == {path for path in shipped if path.name != "py.typed"}
    monkeypatch.setattr(Path, "read_bytes", lambda path: real(path) + b"#" * (path.name == "cleaning.py"))
    assert cache.code_sha256.__wrapped__() != unedited
