"""PDR: penalized doubly robust rules for count and binary outcomes (Bian et al. 2023)."""

from .method import PDRMethod
from .options import PDROptions

__all__ = ["PDRMethod", "PDROptions"]
