"""Prefect flows: an analysis, its recomputation, and a simulation study; and `validate`, which needs no flow."""

from .. import tasks as _tasks  # noqa: F401  (switches telemetry off, before Prefect is imported)
from ..tasks.commands.validate import validate
from .analysis import analyze
from .study import study

__all__ = ["analyze", "study", "validate"]
