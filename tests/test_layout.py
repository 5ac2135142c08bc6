import ast
import shutil
import subprocess
import sys
import zipfile

import pytest
from helpers import ROOT

LAYERS = ["cli", "flows", "tasks", "schemas", "estimators"]


def imports(path):
    package = ["blipflow", *path.relative_to(ROOT).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            yield from ([*base, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    used = {parts[1] for path in (ROOT / layer).rglob("*.py") for parts in imports(path) if parts[0] == "blipflow"}
    assert layer in used
    assert used <= set(LAYERS[LAYERS.index(layer) :])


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


def test_importing_the_flow_switches_telemetry_off(tmp_path):
    script = "import blipflow.flows, prefect.settings as s; print(s.get_current_settings().server.analytics_enabled)"
    environment = {
        "PREFECT_SERVER_ANALYTICS_ENABLED": "true",
        "DO_NOT_TRACK": "1",
        "PREFECT_HOME": str(tmp_path),
    }
    assert subprocess.check_output([sys.executable, "-c", script], text=True, env=environment).strip() == "False"


def test_the_wheel_holds_every_file_under_one_namespace(tmp_path):
    for layer in LAYERS:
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
