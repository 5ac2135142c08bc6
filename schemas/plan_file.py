"""Reading a plan's file, however an editor saved it."""

import re
import warnings
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError

from ..estimators.core.errors import BlipflowWarning, PlanError
from .plan import Plan
from .text import encoding_of

_LARGEST, _DEEPEST, _MOST_VALUES = 2**20, 20, 100_000


def load_plan(plan: Plan | Path | str, data: Path | str | None = None) -> Plan:
    """Read a plan, and make its paths absolute. `data` replaces its source."""
    folder = Path()
    if not isinstance(plan, Plan):
        folder, plan = Path(plan).parent, _read(Path(plan))
    expectations = tuple(item for entry in plan.expectations for item in entry.spelled_out(folder))
    settings = plan.data.model_copy(update={"catalog": plan.data.catalog and _locate(folder, plan.data.catalog)})
    plan = plan.model_copy(update={"data": settings, "expectations": expectations})
    if data is not None:
        return plan.with_source(_locate(Path(), str(data)))
    if plan.data.connection:
        return plan
    if plan.data.source is None:
        raise PlanError("The plan names no data. Set `data.source`, or give a file with --data.")
    return plan.with_source(_locate(folder, plan.data.source))


def _locate(folder: Path, source: str) -> str:
    if "://" in source:
        return source
    if not (folder / source).exists():
        source = source.replace("\\", "/")  # a plan written on Windows
    return str((folder / Path(source).expanduser()).absolute())


def _read(path: Path) -> Plan:
    try:
        if path.stat().st_size > _LARGEST:
            raise PlanError(f"{path} is over 1 MB, too large for a plan. Is it the data file?")
        content = path.read_bytes()
    except OSError as error:
        raise PlanError(f"Cannot read the plan {path}: {error.strerror}.") from None
    if (encoding := encoding_of(content)) is None:
        message = f"{path} is not Unicode, and was read as Windows-1252. If its letters look wrong, save it as UTF-8."
        warnings.warn(message, BlipflowWarning, stacklevel=3)
    text = content.decode(encoding or "cp1252", "replace").lstrip("\ufeff").rstrip("\x1a")
    # YAML forbids tabs as indentation, and would take a pasted no-break space for part of a key.
    text = "\n".join(text.replace("\xa0", " ").splitlines())
    level = min(map(len, re.findall(r"(?m)^( +)[^\s#]", text)), default=4)
    text = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(level), text)
    try:
        # YAML 1.2, in which an arm called No stays text and a repeated key is an error.
        given = YAML(typ="safe", pure=True).load(re.sub(r"(?m)[ \t]+$", "", text) + "\n")
    except (YAMLError, RecursionError, ValueError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", "it cannot be read")
        hint = " Write a path with backslashes without double quotes." * ("escape" in str(problem))
        where = f" at line {mark.line + 1}" if mark else ""
        raise PlanError(f"{path} is not valid YAML{where}: {str(problem).partition(' with value')[0]}.{hint}") from None
    if not isinstance(given, dict):
        raise PlanError(f"{path} is not a plan. A plan has keys such as `data`, `outcome` and `treatment`.")
    _require_modest(given)
    try:
        return Plan.parse({"name": path.stem} | given)
    except PlanError as error:
        raise PlanError(f"The plan {path} has faults:\n" + re.sub("(?m)^", "- ", str(error))) from None


def _require_modest(given: Any) -> None:
    """A few lines of YAML aliases can stand for billions of values."""
    waiting, seen = [(given, 1)], 1
    while waiting:
        value, depth = waiting.pop()
        inner = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
        seen += len(inner)
        if depth > _DEEPEST or seen > _MOST_VALUES:
            raise PlanError(f"A plan may nest {_DEEPEST} deep and hold {_MOST_VALUES:,} values. This one is larger.")
        waiting += [(item, depth + 1) for item in inner]
