"""A program written against release 8108770 still finds its names, arguments, options, plan keys and flags."""

import json
import re

import pytest
from helpers import RELEASE
from interface import public_interface

STORED = json.loads((RELEASE / "interface.json").read_text())
# Format 1 keeps these defaults, as the tests of the release's fits and runs show.
MOVED_DEFAULT = re.compile(r"(penalty|baseline|exposure|learner|sandwich) is 'auto'|^Plan: .format_version is 2")


@pytest.fixture(scope="module")
def current():
    return json.loads(json.dumps(public_interface()))


def lost(old, new):
    """What the release had that is now absent or different. Additions are fine."""
    for name, entry in old.items():
        if name not in new:
            yield name
        elif isinstance(entry, dict):
            yield from (f"{name}: {inner}" for inner in lost(entry, new[name]))
        elif entry != new[name]:
            yield f"{name} is {new[name]}, not {entry}"


@pytest.mark.parametrize("kind", STORED)
def test_nothing_of_the_release_is_lost(kind, current):
    assert STORED[kind]
    assert [loss for loss in lost(STORED[kind], current[kind]) if not MOVED_DEFAULT.search(loss)] == []


def test_no_new_argument_is_required(current):
    for kind in ("arguments", "commands"):
        for function, old in STORED[kind].items():
            added = {name: argument for name, argument in current[kind][function].items() if name not in old}
            assert [name for name, argument in added.items() if argument["default"] == "required"] == []
