import pandas as pd
import pytest
from helpers import PLAN, registry

from blipflow.estimators import DataError
from blipflow.schemas import Plan
from blipflow.tasks.reading import Wanted, read_table

WANTED = Wanted.by(Plan.parse(PLAN).specification)
WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "bom.CSV": lambda frame, path: frame.to_csv(
        path, index=False, sep=";", encoding="utf-8-sig", lineterminator="\r\n"
    ),
    "a.tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "a.txt": lambda frame, path: frame.to_csv(path, index=False, sep=" "),
    "a.parquet": lambda frame, path: frame.set_index("patient").to_parquet(path),
    "a.dta": lambda frame, path: frame.astype({"drug": "category"}).to_stata(path, write_index=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_table_of_the_used_columns(tmp_path, name):
    WRITERS[name](registry().assign(unused=1), tmp_path / name)
    frame, header = read_table(tmp_path / name, WANTED)
    assert "unused" in header
    pd.testing.assert_frame_equal(frame.astype(object), registry().astype(object), check_like=True)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"age,drug\n1,SECRET,3\n", "3 fields under a header of 2"),
        ("a.csv", b"age,age\n1,2\n", "more than one column called 'age'"),
        ("a.csv", b"age,drug\n", "no rows"),
        ("a.csv", b"", "none of the plan's columns"),
        ("a.parquet", b"SECRET", "damaged"),
        ("a.dta", b"SECRET" * 100, "damaged"),
        ("a.doc", b"", "must end in"),
    ],
)
def test_unreadable_files(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(DataError, match=message) as caught:
        read_table(tmp_path / name, WANTED)
    assert "SECRET" not in str(caught.value)
