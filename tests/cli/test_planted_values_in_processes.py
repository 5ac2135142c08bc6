"""After real commands, patients' values are only in the files that were given, in patients/ and in the cache."""

import json

import pandas as pd
import pytest
from planted import Secrets, pictures_in, planted_registry, text_of_file, with_stray_quote
from processes import command

PLAN = {
    "name": "planted",
    "data": {"source": "extract.csv", "id": "patient"},
    "derive": {"age": "years(born, admitted)"},
    "outcome": {"column": "continuous", "type": "continuous", "better": "higher"},
    "treatment": {"column": "drug", "reference": "usual"},
    "modifiers": ["spline(marker)", "ward"],
    "forced": ["ward"],
    "confounders": ["spline(severity, 4)", "dose", "age"],
    "expectations": [
        {"type": "expect_column_values_to_be_between", "column": "dose", "max_value": 5500, "severity": "warning"}
    ],
    "method": {"capacity": 0.2},
    "inference": {"bootstrap": 0, "folds": 2, "split": False},
}
DRAWN_FROM_SVG = ".png", ".pdf"


@pytest.mark.slow
@pytest.mark.system
def test_no_value_is_left_outside_the_patients_folder_and_the_cache(tmp_path):
    given, home, temporary, out = (tmp_path / name for name in ("given", "prefect", "tmp", "runs"))
    for folder in (given, home, temporary):
        folder.mkdir()
    registry, new = planted_registry(), planted_registry(60, seed=1)
    registry.to_csv(given / "extract.csv", index=False)
    new.to_csv(given / "new.csv", index=False)
    (given / "faulty.csv").write_text(with_stray_quote(registry))
    (given / "plan.yaml").write_text(json.dumps(PLAN))

    def blipflow(*arguments, fails=False):
        done = command("blipflow", *arguments, cwd=tmp_path, PREFECT_HOME=str(home), TMPDIR=str(temporary))
        assert bool(done.returncode) == fails, done.stderr
        with (tmp_path / "terminal.log").open("a") as log:
            log.write(done.stdout + done.stderr)
        return done.stdout + done.stderr

    assert "expectation_failed" in blipflow("run", given / "plan.yaml", "--out", out)
    assert "is not closed" in blipflow(
        "run", given / "plan.yaml", "--out", out, "--data", given / "faulty.csv", fails=True
    )
    assert "unseen category" in blipflow("predict", out / "planted", given / "new.csv", "--out", given / "advice.csv")
    blipflow("export", out / "planted", "--out", tmp_path / "paper")

    (patients,) = out.glob("planted/*/patients")
    benefits = pd.read_parquet(patients / "recommendations.parquet")[["benefit"]]
    secrets = Secrets(registry, new, benefits)
    files = [path for path in tmp_path.rglob("*") if path.is_file() and path.suffix not in DRAWN_FROM_SVG]
    texts = {path: text_of_file(path) for path in files if not path.is_relative_to(out / ".cache")}
    found = {path: leaks for path, text in texts.items() if (leaks := secrets.found_in(text))}
    private = {path for path in texts if path.parent == patients or (path.parent == given and path.suffix == ".csv")}
    assert {path: leaks for path, leaks in found.items() if path not in private} == {}
    assert set(found) == {path for path in private if path.suffix != ".json"}  # those hold the exact rule, and counts

    # All that was meant to be searched was there, and could be read.
    database = texts[home / "prefect.db"]
    assert all(part in database for part in ('INSERT INTO "log"', "The data were refused", "spline(marker)"))
    assert pictures_in(database)
    assert "marker" in texts[tmp_path / "paper" / "manuscript.docx"]
    assert {".html", ".json", ".yaml", ".parquet", ".svg", ".csv", ".txt"} <= {
        path.suffix for path in texts.keys() - private
    }
