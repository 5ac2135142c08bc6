"""Cached machine code must not outlive an edit to anything that it was compiled from."""

import json
import os
import subprocess
import sys

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.system]

FUNCTION = """\
from blipflow.estimators.numerics.kernel.jit import compiled
{imports}

@compiled
def value():
    return {expression}
"""

# Each module of a small package: what it imports, and what its one compiled function returns.
MODULES = {
    "callee": ("", "1"),
    "by_name": ("from .callee import value as inner", "inner()"),
    "by_attribute": ("from . import callee", "callee.value()"),
    "by_dotted_path": ("import sample.callee", "sample.callee.value()"),
    "two_files_away": ("from .by_name import value as inner", "inner()"),
    "constant_by_name": ("from .constants import NUMBER", "NUMBER"),
    "constant_by_attribute": ("from . import constants", "constants.NUMBER"),
    "constant_two_files_away": ("from .constant_by_name import value as inner", "inner()"),
    "array_constant": ("from .constants import ARRAY", "ARRAY[1000]"),
    "tuple_constant": ("from .constants import PAIR", "PAIR[1]"),
    "derived_constant": ("from .constants import SETTINGS\nOWN = SETTINGS['number']", "OWN"),
    "unedited_constant": ("from . import constants", "constants.FIXED"),
    "unrelated": ("", "1"),
}
USE_THE_CALLEE = {"callee", "by_name", "by_attribute", "by_dotted_path", "two_files_away"}
USE_THE_NUMBER = set(MODULES) - USE_THE_CALLEE - {"unedited_constant", "unrelated"}

CONSTANTS = """\
import numpy as np

FIXED = 1
NUMBER = {number}
PAIR = (0, NUMBER)
SETTINGS = dict(number=NUMBER)
ARRAY = np.zeros(2000)
ARRAY[1000] = NUMBER
"""

CALL_EACH = """\
import importlib, json, sys

functions = {name: importlib.import_module(f"sample.{name}").value for name in sys.argv[1:]}
values = {name: function() for name, function in functions.items()}
recompiled = [name for name, function in functions.items() if not function.dispatcher.stats.cache_hits]
print(json.dumps([values, recompiled]))
"""


def write_function(package, name, imports, expression):
    (package / f"{name}.py").write_text(FUNCTION.format(imports=imports, expression=expression))


def call_each(package, names=MODULES):
    """Each function's value in a new process, and the modules that were not found in the cache."""
    # Without -B, Python's own bytecode cache could miss an edit made within the same second.
    command = [sys.executable, "-B", "-c", CALL_EACH, *names]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(package.parent / "cache")}
    output = subprocess.check_output(command, cwd=package.parent, env=environment, text=True)
    values, recompiled = json.loads(output)
    return values, set(recompiled)


@pytest.fixture
def package(tmp_path):
    """A package whose functions all return 1, and are all in the cache."""
    folder = tmp_path / "sample"
    folder.mkdir()
    (folder / "__init__.py").touch()
    (folder / "constants.py").write_text(CONSTANTS.format(number=1))
    for name, (imports, expression) in MODULES.items():
        write_function(folder, name, imports, expression)
    assert call_each(folder) == (dict.fromkeys(MODULES, 1), set(MODULES))
    return folder


def test_without_an_edit_the_cache_is_hit_in_any_order_of_imports(package):
    values, recompiled = call_each(package, reversed(MODULES))
    assert values == dict.fromkeys(MODULES, 1)
    assert not recompiled


def test_an_edit_to_a_callee_recompiles_its_callers_and_nothing_else(package):
    write_function(package, "callee", imports="", expression="2")
    values, recompiled = call_each(package)
    assert values == dict.fromkeys(MODULES, 1) | dict.fromkeys(USE_THE_CALLEE, 2)
    assert recompiled == USE_THE_CALLEE


def test_an_edit_to_a_constant_recompiles_its_users_and_nothing_else(package):
    (package / "constants.py").write_text(CONSTANTS.format(number=2))
    values, recompiled = call_each(package)
    assert values == dict.fromkeys(MODULES, 1) | dict.fromkeys(USE_THE_NUMBER, 2)
    assert recompiled == USE_THE_NUMBER


def test_files_that_a_power_cut_emptied_cost_one_compilation(package):
    for pattern in ("callee.*.nbi", "unrelated.*.nbc"):
        (damaged,) = (package.parent / "cache").rglob(pattern)
        damaged.write_bytes(b"")
    assert call_each(package, ["callee", "unrelated"]) == ({"callee": 1, "unrelated": 1}, {"callee", "unrelated"})
    assert call_each(package, ["callee", "unrelated"])[1] == set()
