"""Reading the columns that a plan uses from a registry file, as people really save them."""

from .extract import Extract
from .table import read_table
from .wanted import Wanted

__all__ = ["Extract", "Wanted", "read_table"]
