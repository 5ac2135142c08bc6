"""Prefect flows: the order of the steps, and nothing else."""

from .. import tasks as _tasks  # noqa: F401  (switches telemetry off, before Prefect is imported)
from .analysis import analyze
from .study import study

__all__ = ["analyze", "study"]
