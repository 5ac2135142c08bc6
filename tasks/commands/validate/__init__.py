"""`blipflow validate`: a run's rule, frozen, on later patients or another registry. It needs no Prefect or cache."""

from .command import validate

__all__ = ["validate"]
