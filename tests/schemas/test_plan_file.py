"""Plans as editors save them, and as `blipflow init` drafts them."""

import json
import unicodedata

import jsonschema
import pytest
from helpers import PLAN, ROOT, registry, write_study
from ruamel.yaml import YAML

from blipflow.cli import main
from blipflow.estimators import BlipflowWarning, PlanError
from blipflow.schemas import load_plan
from blipflow.tasks.commands.check import check_plan

TEXT = """name: Étude
data:
  source: extracts/a.csv
outcome: {column: visits, type: count, better: lower}
treatment: {column: drug}
modifiers: [age]
"""


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n").replace("/", "\\").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.replace("  source", "\tsource").encode(),
        unicodedata.normalize("NFD", TEXT).encode(),
    ],
    ids=["windows", "utf-16", "code page", "tabs", "decomposed accents"],
)
def test_however_a_plan_is_saved_it_means_the_same(tmp_path, content):
    (tmp_path / "clean.yaml").write_text(TEXT, encoding="utf-8")
    (tmp_path / "saved.yaml").write_bytes(content)
    assert load_plan(tmp_path / "saved.yaml") == load_plan(tmp_path / "clean.yaml")


def test_a_code_page_is_not_guessed_in_silence(tmp_path):
    (tmp_path / "plan.yaml").write_bytes(TEXT.replace("Étude", "Опыт").encode("cp1251"))
    with pytest.warns(BlipflowWarning, match="save it as UTF-8"):
        load_plan(tmp_path / "plan.yaml")


@pytest.mark.parametrize("arm", [unicodedata.normalize("NFD", "placébo"), "no\u200cdrug", "usual  care"])
def test_a_label_copied_from_the_file_matches_though_the_file_is_tidied(tmp_path, arm):
    plan = write_study(tmp_path, registry().replace({"usual": arm}), treatment={"column": "drug", "reference": arm})
    assert len(check_plan(load_plan(plan))[0].frame) == 500


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}x]\n" for k in range(12))


@pytest.mark.parametrize(
    "content", ["#" * 2**20 + "\n", "a: " + "[" * 30 + "]" * 30, ALIASES], ids=["long", "deep", "aliases"]
)
def test_an_outsized_plan_is_refused(tmp_path, content):
    (tmp_path / "plan.yaml").write_text(content)
    with pytest.raises(PlanError, match="large"):
        load_plan(tmp_path / "plan.yaml")


def test_a_draft_runs_once_the_analyst_has_said_what_is_better(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = registry().rename(columns={"visits": "admissions", "cost": "cost: #1"})
    frame.to_csv("extract.csv", index=False, sep=";", decimal=",")
    main(["init", "extract.csv", "--out", "plan.yaml"])
    with pytest.raises(PlanError, match="better"):
        load_plan("plan.yaml")
    draft = tmp_path / "plan.yaml"
    draft.write_text(edited := draft.read_text().replace("better: ", "better: lower"))
    plan = load_plan(draft)
    assert (plan.data.id, plan.treatment.column, plan.outcome.type) == ("patient", "drug", "count")
    assert plan.modifiers == ("age", "cost: #1", "region")
    main(["check", "plan.yaml"])
    with pytest.raises(SystemExit, match="2"):
        main(["init", "extract.csv", "--out", "plan.yaml"])
    assert draft.read_text() == edited


def test_the_published_schema_accepts_short_forms_and_refuses_a_misspelt_key():
    schema = json.loads((ROOT / "docs" / "plan.schema.json").read_text())
    short = {
        "missing": "drop",
        "method": {"cutoff": 0.1},
        "compare": ["a_learning"],
        "data": {"source": "a.csv", "missing_values": [-99]},
        "expectations": [{"type": "expect_column_values_to_be_unique", "column": "age"}],
    }
    jsonschema.validate(PLAN | short, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(PLAN | {"modifier": []}, schema)


def test_a_tab_among_spaces_is_one_level(tmp_path):
    (tmp_path / "a.yaml").write_text(
        "data:\n\tsource: a.csv\n  id: patient\n"
        "outcome: {column: y, type: count, better: lower}\ntreatment:\n  column: a"
    )
    assert load_plan(tmp_path / "a.yaml").data.id == "patient"


def test_a_label_for_no_column_is_refused(tmp_path):
    labels = {"cost": "Cost", "log(cost)": "Log cost", "drug[new]": "New", "region[North]": "North"}
    assert len(check_plan(load_plan(write_study(tmp_path, labels=labels)))[0].frame) == 500
    with pytest.raises(PlanError, match=r"`labels` names 'drugs\[new\]'.*Did you mean 'drug'"):
        check_plan(load_plan(write_study(tmp_path, labels={"drugs[new]": "New"})))


def test_a_draft_does_not_choose_among_outcomes_or_offer_them_as_modifiers(tmp_path, capsys):
    frame = registry().assign(death=lambda f: f.visits > 1, days_survived=lambda f: f.visits, record=range(500))
    frame.to_csv(tmp_path / "a.csv", index=False)
    main(["init", str(tmp_path / "a.csv")])
    draft = YAML(typ="safe").load(capsys.readouterr().out)
    assert (draft["outcome"]["column"], draft["modifiers"]) == (None, ["age", "cost", "region", "visits"])
