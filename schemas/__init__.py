"""The plan, and the records that a run leaves."""

from .plan import Plan
from .plan_file import load_plan
from .run import Manifest, Summary

__all__ = ["Manifest", "Plan", "Summary", "load_plan"]
