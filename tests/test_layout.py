import ast
import re
import shutil
import subprocess
import sys
import zipfile
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from helpers import ROOT

from blipflow import estimators

TOP = ["cli", "flows", "tasks", "schemas", "estimators"]
ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text()
# The page's diagram is the rule: one layer a line, and each may import only from those below it.
LAYERS = re.findall(r"(?m)^  ([a-z_]+(?:/[a-z_]+)?)/ ", ARCHITECTURE.partition("## The layers")[2].split("```")[1])
SOURCES = [path.relative_to(ROOT) for package in TOP for path in (ROOT / package).rglob("*.py")]


def imported_files(path):
    """Our own files that a file imports, late imports and those for type checkers included."""
    package = path.parts[:-1]
    for node in ast.walk(ast.parse((ROOT / path).read_text())):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("blipflow") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level or not node.module.startswith("blipflow")
            if node.level:
                module = Path(*package[: len(package) + 1 - node.level], *(node.module or "").split("."))
                yield from (file_of(module / alias.name) or file_of(module) for alias in node.names)


def file_of(module):
    return next((path for path in (module.with_suffix(".py"), module / "__init__.py") if path in SOURCES), None)


def layer_of(path):
    """A package's own __init__.py stands with its highest layer."""
    folder = "/".join(path.parts[:-1][:2])
    return next(
        k for k, layer in enumerate(LAYERS) if layer in (folder, path.parts[0]) or layer.startswith(f"{folder}/")
    )


@pytest.fixture(scope="module")
def graph():
    return {path: set(imported_files(path)) for path in SOURCES}


def test_imports_point_down(graph):
    # These only switch off telemetry, and name the folder whose code is hashed.
    imports = [(path, used) for path in graph for used in graph[path] - {Path("tasks/__init__.py")}]
    assert len(imports) > 500
    assert [(str(path), str(used)) for path, used in imports if layer_of(used) < layer_of(path)] == []


def test_no_import_is_part_of_a_cycle(graph):
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_every_file_is_in_the_subpackage_of_its_job():
    for package in ("estimators", "tasks"):
        assert [path.name for path in (ROOT / package).glob("*.py")] == ["__init__.py"]
    assert [layer for layer in LAYERS if not (ROOT / layer / "__init__.py").exists()] == []


def test_the_tests_mirror_the_packages():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").glob("*/**/test_*.py")}
    assert {str(folder) for folder in folders if not (ROOT / folder).is_dir()} <= {"compatibility", "real_data"}


@pytest.mark.slow
@pytest.mark.system
@pytest.mark.parametrize(
    ("module", "absent"),
    [
        ("blipflow.estimators", ["prefect", "great_expectations", "matplotlib"]),
        ("blipflow.flows", ["great_expectations", "matplotlib"]),
        ("blipflow.cli", ["prefect", "numpy", "pandas"]),
    ],
)
def test_heavy_libraries_load_only_when_needed(module, absent):
    script = f"import sys, {module}; print(*[name for name in {absent} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


@pytest.mark.slow
@pytest.mark.system
def test_importing_the_flow_switches_telemetry_off(tmp_path):
    script = "import blipflow.flows, prefect.settings as s; print(s.get_current_settings().server.analytics_enabled)"
    environment = {
        "PREFECT_SERVER_ANALYTICS_ENABLED": "true",
        "DO_NOT_TRACK": "1",
        "PREFECT_HOME": str(tmp_path),
    }
    assert subprocess.check_output([sys.executable, "-c", script], text=True, env=environment).strip() == "False"


@pytest.mark.slow
@pytest.mark.system
def test_the_wheel_holds_every_file_under_one_namespace(tmp_path):
    for layer in TOP:
        shutil.copytree(ROOT / layer, tmp_path / layer, ignore=shutil.ignore_patterns("__pycache__"))
    expected = {f"blipflow/{path.relative_to(tmp_path).as_posix()}" for path in tmp_path.rglob("*.*")}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation"],
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == expected


# Tests of the estimators go through `blipflow.estimators`. Beside it they may import only the designs that they draw
# data from, and these self-contained routines, which an outside reference or a slow rewrite cannot otherwise reach.
REACHABLE = "simulations", "numerics"
OF_THEIR_OWN_PARTS = "core", "derive", "terms", "columns"  # folders of tests whose subject is such a part


def test_the_estimators_are_tested_through_public_names():
    tests = ROOT / "tests"
    paths = [path for folder in ("estimators", "real_data", "support") for path in (tests / folder).rglob("*.py")]
    paths = [path for path in paths if path.parent.name not in OF_THEIR_OWN_PARTS and path.name != "without_flow.py"]
    assert len(paths) > 50
    for path in paths:
        text = path.read_text()
        assert set(re.findall(r"blipflow\.estimators\.(\w+)", text)) <= set(REACHABLE), path
        assert not re.search(r"\._results\b", text), path
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom) and node.module == "blipflow.estimators":
                assert {alias.name for alias in node.names} <= {*estimators.__all__, *REACHABLE}, path
