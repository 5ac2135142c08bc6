import re
import runpy

import pytest
from helpers import ROOT

from blipflow.cli.demos import write_demo
from blipflow.schemas import load_plan
from blipflow.tasks.checking import check_plan

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def test_the_plan_reference_is_current():
    writer = runpy.run_path(ROOT / "docs" / "write_plan_reference.py")
    assert writer["PAGE"].read_text(encoding="utf-8") == writer["text"]()
    assert writer["SCHEMA_FILE"].read_text(encoding="utf-8") == writer["schema_text"]()


def test_every_warning_is_documented():
    source = "".join(path.read_text() for layer in ("estimators", "tasks") for path in (ROOT / layer).rglob("*.py"))
    raised = set(re.findall(r'Note\(\s*"(\w+)"', source))
    documented = set(re.findall(r"(?m)^\| `(\w+)`", (ROOT / "docs" / "warnings.md").read_text()))
    assert raised <= documented
    assert [name for name in documented if f'"{name}"' not in source] == []


def test_links_resolve():
    links = [(page, target) for page in PAGES for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text())]
    assert links
    assert [target for page, target in links if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, server, tmp_path, monkeypatch, capsys):
    write_demo("admissions", tmp_path / "blipflow-demo")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    assert "recommended" in capsys.readouterr().out


def test_the_readmes_plan_fits_the_demos_data(tmp_path):
    write_demo("admissions", tmp_path)
    (tmp_path / "plan.yaml").write_text(blocks(ROOT / "README.md", "yaml")[0])
    assert len(check_plan(load_plan(tmp_path / "plan.yaml"))[0].frame) == 3000
