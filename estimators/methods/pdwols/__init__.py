"""pdWOLS: penalized dynamic weighted least squares for continuous outcomes (Bian et al. 2023)."""

from .method import PDWOLSMethod
from .options import PDWOLSOptions

__all__ = ["PDWOLSMethod", "PDWOLSOptions"]
