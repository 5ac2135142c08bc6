"""Where a plan's runs go, and what one is called in Prefect's UI. Neither needs the plan to be free of faults."""

from datetime import datetime
from pathlib import Path
from typing import Any

from ...schemas.plan import Plan
from ...schemas.plan_file import plan_name

AnyPlan = Plan | Path | str | dict[str, Any]  # Prefect keeps one from the UI's form as a dictionary


def runs_folder(plan: AnyPlan, out: Path | str | None, served_as: str | None = None) -> Path:
    """`OUT/NAME`. If the plan's file is gone, the name is that of its deployment."""
    beside_plan = Path(plan).parent if isinstance(plan, Path | str) else Path()
    return Path(out or beside_plan / "runs").expanduser().absolute() / plan_name(plan, served_as)


def run_title(name: str, when: datetime) -> str:
    """The plan and the date, by this machine's clock."""
    return f"{name} {when.astimezone():%Y-%m-%d %H:%M}"
