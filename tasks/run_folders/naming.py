"""Where a plan's runs go, and what one is called in Prefect's UI. Neither needs the plan to be free of faults."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from ...estimators.core.errors import PlanError
from ...schemas.plan import Plan, as_folder_name
from ...schemas.plan_file import load_plan, stated_name
from .journal import name_last_run_from

AnyPlan = Plan | Path | str | dict[str, Any]  # Prefect keeps one from the UI's form as a dictionary


def runs_folder(plan: AnyPlan, out: Path | str | None, served_as: str | None = None) -> Path:
    """`OUT/NAME`. `served_as` is the name of the plan's deployment, if it has one."""
    is_file = isinstance(plan, Path | str)
    out = Path(out or (Path(plan).parent if is_file else Path()) / "runs").expanduser().absolute()
    names = _names_of_file(Path(plan), out, served_as) if is_file else [dict(plan).get("name")]
    for name in filter(None, names):
        with suppress(ValueError):
            return out / as_folder_name(str(name))
    return out / "plan"


def _names_of_file(plan: Path, out: Path, served_as: str | None) -> Iterator[str | None]:
    """What it may be called, the likeliest first. A failure must be told under the name that automations listen for."""
    yield stated_name(plan)
    earlier = name_last_run_from(plan, out) or served_as
    if earlier and earlier != plan.stem and not _is_sound(plan):
        yield earlier
    yield plan.stem


def _is_sound(plan: Path) -> bool:
    with suppress(PlanError), warnings.catch_warnings(action="ignore"):
        return bool(load_plan(plan, "any data"))
    return False


def run_title(name: str, when: datetime) -> str:
    """The plan and the date, by this machine's clock."""
    return f"{name} {when.astimezone():%Y-%m-%d %H:%M}"
