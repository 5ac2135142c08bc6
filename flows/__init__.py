"""Prefect flows: an analysis, its recomputation, and a simulation study."""

from .. import tasks as _tasks  # noqa: F401  (switches telemetry off, before Prefect is imported)
from .analysis import analyze
from .study import study

__all__ = ["analyze", "study"]
